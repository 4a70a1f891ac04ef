// Health: the services, their queues, the dead letters and the latest events.

import { fill, h } from "../dom.js";
import { Wide, bytes, count, counted, text } from "../format.js";
import { bearer } from "../session.js";
import { MS, formatTime, parseTime } from "../time.js";
import { badge, card, checkbox, dialog, empty, muted, operatorButton, page, poll, searchField, table, toast } from "../widgets.js";

const LISTED = 100;
const TROUBLE = /rejected|refused|corrupt|exceeded|unreadable|incomplete|limit_reached|warning|alarm\.raised|disconnected|\.paused/;
const TIMES = ["beg", "begin", "end", "time", "created", "modified", "plan_time"];
const ROUTINE = ["telemetry.stored", "archive.rebuilt", "artifact.recorded"];
const MOST_FIELDS = 5;

function gist(data) {
  if (data === null || typeof data !== "object") return text(data);
  const fields = Object.entries(data).filter(([, value]) => value !== null && (typeof value !== "object" || value instanceof Wide));
  const telling = ["vehicle", "file", "path", "plan", "name", "reason", "cause", "ending", "state"];
  const rank = ([name]) => (telling.includes(name) ? telling.indexOf(name) : telling.length);
  const said = (name, value) => (TIMES.includes(name) && Number.isSafeInteger(value) ? formatTime(value) : String(value).slice(0, 80));
  return fields.sort((a, b) => rank(a) - rank(b)).slice(0, MOST_FIELDS).map(([name, value]) => [muted(`${name} `), `${said(name, value)}\u2003`]);
}

export function show({ api, signal }) {
  const [verdict, parts, letters, feed] = [h("div"), h("div", { class: "halves" }), h("div"), h("div")];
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
      ], { isShort: true }) : empty("The queues cannot be read", "RabbitMQ may be away."), muted(`${counted(queues.length, "queue")}, the fullest first`)));
  });

  async function settle(method, id, action, done) {
    await api.send(method, `/dead-letters/${encodeURIComponent(id)}${action}`);
    toast(done);
    reading.refresh();
  }

  function askToDelete({ id, routing_key: key }) {
    dialog("Delete this dead letter?", h("p", {}, `The message for ${key} cannot be brought back.`), "Delete", () => settle("DELETE", id, "", "Deleted."));
  }

  const reading = poll(signal, 5000, async (running) => {
    const found = await api.get("/dead-letters", { limit: LISTED }, running);
    const listed = found.dead_letters;
    fill(letters, card(found.count ? counted(found.count, "dead letter") : "Dead letters", listed.length ? table(listed, [
      ["Time (UTC)", (each) => formatTime(parseTime(each.time))],
      ["Routing key", (each) => each.routing_key, "wrap"],
      ["Why", (each) => each.reason, "wrap"],
      ["Size", (each) => bytes(each.bytes), "number"],
      ["", (each) => [operatorButton("Retry", () => settle("POST", each.id, "/retry", "Sent again.")), operatorButton("Delete…", () => askToDelete(each))], "end"],
    ], { key: (each) => each.id, isShort: true }) : muted("None. A message that cannot be handled is kept here, with the cause."),
    found.count > listed.length && muted(`${listed.length} are listed`)));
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

  return page("Health", checking.status, [parts, reading.status, letters, following.status,
    card("Events", feed, checkbox("Show routine events", false, (routine) => narrow({ routine })),
      searchField("Type starts with…", "", (type) => narrow({ type })))], verdict);
}
