// Catalog: the products on board in downlink order, and sending them.

import { remember } from "../address.js";
import { showTrace } from "../catalog/trace.js";
import { fill, h } from "../dom.js";
import { bytes, count, counted, percent } from "../format.js";
import { lastingCard, paged } from "../paging.js";
import { formatTime } from "../time.js";
import { readChosen, textOf } from "../uploads.js";
import { badge, button, card, choice, dialog, empty, field, figures, meter, muted, notice, operatorButton, page, poll, searchField, table, toast } from "../widgets.js";

const SHOWN = [["waiting", "Still to send"], ["sent", "Sent"], ["all", "All products"]];
const NONE = { waiting: "Nothing is left to send", sent: "Nothing has been sent", all: "No more products" };
const TONES = { pending: "plain", partial: "warn", "not yet stored": "warn", sending: "busy", sent: "good" };
const PRIORITY = { type: "number", min: 0, max: Number.MAX_SAFE_INTEGER };

export function show({ api, signal, vehicle, parameters }) {
  const base = `/vehicles/${vehicle}/catalog`;
  const filter = { show: parameters.get("show"), contains: parameters.get("contains") ?? "" };
  const [actions, summary, listed, rejects] = [h("div", { class: "row" }), h("div", { class: "stack" }), h("div"), paged()];
  const rejected = lastingCard(rejects.element);
  // The transmission that has been told to stop after its file.
  let stopping = null;
  // The `after` of each page up to the one that is shown.
  let pages = [null];
  if (!SHOWN.some(([each]) => each === filter.show)) filter.show = "waiting";
  const queue = card("Queue", listed,
    searchField("Search files", filter.contains, (contains) => narrow({ contains })),
    choice("Show", SHOWN, filter.show, (which) => narrow({ show: which })));
  queue.hidden = true;

  function narrow(change) {
    remember("catalog", { vehicle, ...Object.assign(filter, change) });
    turnTo([null]);
  }

  function turnTo(wanted) {
    pages = wanted;
    refresh();
  }

  async function command(method, path, json) {
    const answer = await api.send(method, base + path, { json });
    refresh();
    return answer;
  }

  async function build() {
    toast(`The catalog has ${counted((await command("POST", "/build")).products, "product")}.`);
  }

  function askToStart() {
    dialog("Start sending", [
      field("Rate", { name: "rate", placeholder: "As fast as it can" }, "As 2Mbps or 250kB/s."),
      field("At most", { name: "max_bytes", placeholder: "Everything" }, "As 50MB."),
      field("Up to priority", { name: "max_priority", placeholder: "Any", ...PRIORITY }),
    ], "Start", async (form) => {
      const { total_bytes: total } = await command("POST", "/start", Object.fromEntries(Object.entries(form).filter(([, value]) => value.trim())));
      if (total) toast(`Sending ${bytes(total)}.`);
      else toast(form.max_bytes.trim() || form.max_priority ? "Nothing was sent: no pending product is within these limits." : "Nothing was sent: no product is pending.", "warn");
    });
  }

  async function stop(now, sending) {
    stopping = sending?.transmission;
    refresh();
    const { stopped } = await command("POST", "/stop", { now }).finally(() => (stopping = null));
    toast(stopped ? `Stopped after ${counted(stopped.products, "product")}, ${bytes(stopped.bytes)}.` : "Nothing was being sent.");
  }

  function askForList() {
    const file = field("Table", { type: "file", required: true }, "A CSV with the columns file and size, and perhaps priority, id and time.");
    dialog("Load a list", [h("p", {}, "For a vehicle whose directories are not here. It replaces the last list."), file], "Load", async () => {
      const { pending } = await command("PUT", "/list", { table: await textOf(await readChosen(file.querySelector("input"))) });
      toast(`The list has ${counted(pending, "pending product")}.`);
    });
  }

  function askForPriority({ file, directory, priority }, isAmbiguous) {
    const input = field("Priority", { name: "priority", value: priority, required: true, ...PRIORITY }, "The lowest number goes down first.");
    dialog(`Reprioritize ${file}`, input, "Save", async (form) => {
      const name = encodeURIComponent(isAmbiguous ? `${directory}/${file}` : file);
      await command("PATCH", `/products/${name}`, { priority: Number(form.priority) });
      toast(`${file} has priority ${Number(form.priority)}.`);
    });
  }

  function showState(state) {
    const { built, sending, paused, directories, listed: listedAt, products } = state;
    const isStopping = Boolean(sending) && sending.transmission === stopping;
    fill(actions, sending || paused
      ? [sending && operatorButton("Stop after this file", () => stop(false, sending), { key: "after", disabled: isStopping }),
        operatorButton(sending ? "Stop now" : "Stop", () => stop(true), { class: "primary", key: "stop" })]
      : [(Boolean(listedAt) || !products) && operatorButton("Load a list…", askForList, { key: "list" }),
        !listedAt && operatorButton(built ? "Build again" : "Build", build, { class: built ? null : "primary", key: "build" }),
        built && !listedAt && operatorButton("Start…", askToStart, { class: "primary", key: "start" })]);
    fill(summary,
      paused && notice("warn", h("b", {}, "The downlink is paused. "), paused, " Nothing is lost, and it goes on by itself. ", h("a", { href: "#/store" }, "Open Store")),
      isStopping && notice("warn", `Stopping once ${sending.file ?? "this file"} is down.`),
      built ? figures(
        listedAt ? ["On board", "by a list", `of ${formatTime(listedAt)} UTC`] : ["Downlink", paused ? "paused" : sending ? "sending" : "idle", null, paused ? "warn" : sending && "busy"],
        ["Still to send", count(state.pending), bytes(state.pending_bytes)],
        ["Sent", count(state.products - state.pending), `of ${counted(state.products, "product")}`],
        ["Rejected files", count(state.rejected), null, state.rejected && "warn"],
      ) : card(null, empty("The catalog is not built", "Build reads the vehicle's F´ data products", directories.length > 0 && ` from ${directories.join(", ")}`, ", checks them and sorts them.")),
      sending && card(null, [
        h("div", { class: "row" }, h("span", { class: "grow clip" }, sending.file ?? "Waiting for products"),
          muted(`${counted(sending.products, "product")} stored, ${bytes(sending.bytes)} of ${bytes(sending.total_bytes)}`)),
        meter(sending.bytes / sending.total_bytes, paused ? "warn" : "busy", true),
      ]));
  }

  function showQueue({ products, next }, { sending, paused, directories, products: total, listed: listedAt }) {
    function stateOf({ file, state, size, sent_bytes: sent }) {
      if (file === sending?.file && !paused && state !== "sent") return "sending";
      return state === "partial" && sent >= size ? "not yet stored" : state;
    }
    const shareOf = (each) => (each.state === "sent" ? 1 : each.sent_bytes / each.size);
    fill(listed, products.length ? table(products, [
      ["File", (each) => button(each.file, () => showTrace(api, vehicle, each.file), { class: "link", title: "Trace it" }), "wrap"],
      ["Priority", (each) => count(each.priority), "number"],
      ["Container", (each) => String(each.id), "number"],
      ["Time (UTC)", (each) => (listedAt && !each.time ? "–" : formatTime(each.time))],
      ["Size", (each) => bytes(each.size), "number"],
      ["State", (each) => badge(stateOf(each), TONES[stateOf(each)])],
      ["Progress", (each) => [meter(shareOf(each), TONES[stateOf(each)]), muted(percent(shareOf(each)))]],
      ["", (each) => each.state !== "sent" && !listedAt && operatorButton("Reprioritize", () => askForPriority(each, directories.length > 1), { "aria-label": `Reprioritize ${each.file}` }), "end"],
    ], { key: (each) => `${each.directory}/${each.file}` })
      : total ? empty(filter.contains ? "No product matches" : NONE[filter.show], filter.show !== "all" && "Choose All products to see the others.")
      : empty("No product is on board", listedAt ? "The vehicle's list is empty." : `Files that are put into ${directories.join(", ")} appear here.`),
    (next || pages.length > 1) && h("p", { class: "row actions" }, muted(`Page ${count(pages.length)}`),
      button("Previous", () => turnTo(pages.slice(0, -1)), { disabled: pages.length < 2 }),
      button("Next", () => turnTo([...new Set([...pages, next])]), { disabled: !next })));
  }

  const { refresh, status } = poll(signal, 1000, async (running) => {
    const state = await api.get(base, {}, running);
    showState(state);
    if (state.built) showQueue(await api.get(`${base}/queue`, { ...filter, after: pages.at(-1) }, running), state);
    queue.hidden = !state.built;
    const files = state.rejected ? (await api.get(`${base}/rejected`, { limit: 1000 }, running)).rejected : [];
    rejected.title(files.length > 0 && (files.length < state.rejected ? `The first ${count(files.length)} rejected files` : "Rejected files"));
    rejects.show(files, [["File", (each) => each.file, "wrap"], ["Why", (each) => each.reason, "wrap"]]);
    // No event tells how far a file has come.
    return Boolean(state.sending);
  }, { on: ["catalog.*"], vehicle, gapMs: 300 });
  remember("catalog", { vehicle, ...filter });
  return page("Catalog", status, [summary, queue, rejected.element], actions);
}
