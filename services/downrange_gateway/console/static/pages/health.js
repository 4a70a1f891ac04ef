// Health: the services, their queues, the dead letters and the latest events.

import { fill, h } from "../dom.js";
import { Wide, bytes, count, counted, text } from "../format.js";
import { lastingCard, paged } from "../paging.js";
import { bearer } from "../session.js";
import { MS, formatTime, parseTime } from "../time.js";
import { badge, button, card, checkbox, dialog, empty, muted, notice, operatorButton, page, poll, searchField, table, toast } from "../widgets.js";

const LISTED = 100;
const TROUBLE = /rejected|refused|corrupt|exceeded|unreadable|incomplete|limit_reached|warning|alarm\.raised|disconnected|\.paused/;
const TIMES = ["beg", "begin", "end", "time", "created", "modified", "plan_time"];
const ROUTINE = ["telemetry.stored", "archive.rebuilt", "artifact.recorded"];
const MOST_FIELDS = 5;
const MOST_LETTERS = 1000;
const SHOWN_CHARACTERS = 20_000;

function gist(data) {
  if (data === null || typeof data !== "object") return text(data);
  const fields = Object.entries(data).filter(([, value]) => value !== null && (typeof value !== "object" || value instanceof Wide));
  const telling = ["vehicle", "file", "path", "plan", "name", "reason", "cause", "ending", "state"];
  const rank = ([name]) => (telling.includes(name) ? telling.indexOf(name) : telling.length);
  const said = (name, value) => (TIMES.includes(name) && Number.isSafeInteger(value) ? formatTime(value) : String(value).slice(0, 80));
  return fields.sort((a, b) => rank(a) - rank(b)).slice(0, MOST_FIELDS).map(([name, value]) => [muted(`${name} `), `${said(name, value)}\u2003`]);
}

export function show({ api, signal }) {
  const [verdict, parts, none, feed] = [h("div"), h("div", { class: "halves" }), h("div"), h("div")];
  const letterRows = paged(undefined, 10);
  const letters = lastingCard(letterRows.element, none);
  const filter = { type: "", routine: false, limit: LISTED };

  const checking = poll(signal, 3000, async (running) => {
    const { services, queues, disk } = await api.get("/status", {}, running).catch((error) => {
      // What was well a while ago must not be shown as well now.
      if (!running.aborted) for (const each of [verdict, parts]) fill(each);
      throw error;
    });
    const ill = services.filter((each) => !each.ok).length;
    const trouble = disk?.problem ? "The disk is nearly full" : ill && `${counted(ill, "service")} in trouble`;
    fill(verdict, trouble ? badge(trouble, "bad") : badge("All services answer", "good"));
    fill(parts,
      card("Services", table(services, [
        ["Service", (each) => each.name],
        ["State", (each) => badge(each.ok ? "ok" : "in trouble", each.ok ? "good" : "bad")],
        ["Problems", (each) => each.problems.join(" ") || muted("none"), "wrap"],
      ]), disk && muted(`Disk: ${bytes(disk.free)} free, and writing stops at ${bytes(disk.reserve)}`)),
      !bearer.vehicles && card("Queues", queues.length ? table([...queues].sort((a, b) => b.messages - a.messages), [
        ["Queue", (each) => each.name, "wrap"],
        ["Waiting", (each) => (each.messages ? h("b", {}, count(each.messages)) : muted("0")), "number"],
        ["Readers", (each) => count(each.consumers), "number"],
      ]) : empty("The queues cannot be read", "RabbitMQ may be away."), muted(`${counted(queues.length, "queue")}, the fullest first`)));
  });

  const addressOf = (id) => `/dead-letters/${encodeURIComponent(id)}`;

  async function retry({ id }) {
    const { failed_again: again, reason } = await api.send("POST", `${addressOf(id)}/retry`, { parameters: { watch: true } }).finally(reading.refresh);
    if (again) toast(`It failed again: ${reason}`, "bad");
    else toast("Sent again, and it has not come back.");
  }

  function askToDelete({ id, routing_key: key }) {
    dialog("Delete this dead letter?", h("p", {}, `The message for ${key} cannot be brought back.`), "Delete", async () => {
      await api.send("DELETE", addressOf(id));
      toast("Deleted.");
      reading.refresh();
    });
  }

  async function showLetter({ id }) {
    const letter = await api.get(addressOf(id));
    const hex = () => [...atob(letter.body.slice(0, SHOWN_CHARACTERS))].map((each) => each.charCodeAt(0).toString(16).padStart(2, "0")).join(" ");
    const facts = [["Queue", letter.queue], ["Routing key", letter.routing_key], ["Content type", letter.content_type ?? "none"], ...Object.entries(letter.headers)];
    dialog(`Dead letter ${id}`, [notice("warn", letter.reason), h("div", {}, facts.map(([name, value]) => h("div", {}, muted(`${name}: `), value))),
      h("pre", { class: "body" }, letter.encoding === "base64" ? hex() : letter.body.slice(0, SHOWN_CHARACTERS)),
      letter.body.length > SHOWN_CHARACTERS && muted(`This is the start of its ${bytes(letter.bytes)}. downrange dead-letters show ${id} --output FILE saves it all.`)]);
  }

  const reading = poll(signal, 5000, async (running) => {
    const found = await api.get("/dead-letters", { limit: MOST_LETTERS }, running);
    const listed = found.dead_letters;
    letters.title(found.count ? counted(found.count, "dead letter") : "Dead letters", found.count > listed.length && muted(`The oldest ${count(listed.length)} are listed`));
    fill(none, !listed.length && muted("None. A message that cannot be handled is kept here, with the cause."));
    letterRows.show(listed, [
      ["Time (UTC)", (each) => formatTime(parseTime(each.time))],
      ["Routing key", (each) => each.routing_key, "wrap"],
      ["Why", (each) => each.reason, "wrap"],
      ["Size", (each) => bytes(each.bytes), "number"],
      ["", (each) => [button("Show", () => showLetter(each)), operatorButton("Retry", () => retry(each)), operatorButton("Delete…", () => askToDelete(each))], "end"],
    ], { key: (each) => each.id });
  });

  const following = poll(signal, 2000, async (running) => {
    const { events, since } = await api.get("/events", filter, running);
    fill(feed, events.length ? table(events, [
      ["Received (UTC)", (each) => formatTime(each.received, MS)],
      ["Type", (each) => badge(each.type.slice(0, 60), TROUBLE.test(each.type) ? "warn" : "plain")],
      ["Data", (each) => h("details", {}, h("summary", {}, gist(each.data)), h("pre", {}, JSON.stringify(each.data, null, 2))), "wrap"],
    ], { key: (each) => `${each.type} ${each.id} ${each.received}` }) : empty(filter.type ? "No such event" : "No event yet", `This gateway has listened since ${formatTime(since)} UTC.`));
  }, { on: ["#"], concerns: ({ type }) => type.startsWith(filter.type) && (filter.routine || !ROUTINE.includes(type)), gapMs: 1000 });

  function narrow(change) {
    Object.assign(filter, change);
    following.refresh();
  }

  return page("Health", checking.status, [parts, reading.status, letters.element, following.status,
    card("Events", feed, checkbox("Show routine events", false, (routine) => narrow({ routine })),
      searchField("Type starts with…", "", (type) => narrow({ type })))], verdict);
}
