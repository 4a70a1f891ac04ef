// Audit: who changed what, and who was refused.

import { remember } from "../address.js";
import { fill, h } from "../dom.js";
import { count, text } from "../format.js";
import { formatDuration, formatTime } from "../time.js";
import { badge, button, card, choice, empty, muted, page, poll, searchField, table } from "../widgets.js";

const TONES = { done: "good", failed: "warn", interrupted: "warn", refused: "bad" };
const OUTCOMES = [["", "Any outcome"], ...Object.keys(TONES).map((each) => [each, each])];
const FORMATS = new Map([["begin", formatTime], ["end", formatTime], ["expires_in", formatDuration]]);

const shown = (name, value) => (Number.isSafeInteger(value) && FORMATS.has(name) ? FORMATS.get(name)(value) : text(value));
const said = (details) => Object.entries(details).map(([name, value]) => [muted(`${name} `), `${shown(name, value)}\u2003`]);

export function show({ api, signal, parameters }) {
  const list = h("div");
  const filter = Object.fromEntries(["name", "contains", "outcome"].map((each) => [each, parameters.get(each) ?? ""]));
  // The `next` of each page before this one.
  let pages = [];

  function turnTo(wanted) {
    pages = wanted;
    refresh();
  }

  function narrow(change) {
    remember("audit", Object.assign(filter, change));
    turnTo([]);
  }

  const { refresh, status } = poll(signal, 5000, async (running) => {
    const { entries, next } = await api.get("/audit", { ...filter, next: pages.at(-1) }, running);
    fill(list, card(null, entries.length ? [table(entries, [
      ["Time (UTC)", (each) => formatTime(each.time)],
      ["Who", (each) => h("span", { title: each.address }, each.name ?? muted(`unknown${each.address ? `, at ${each.address}` : ""}`))],
      ["Outcome", (each) => [badge(each.outcome, TONES[each.outcome]), each.code && muted(` ${each.code}`)]],
      ["Times", (each) => each.count > 1 && h("span", { title: `Until ${formatTime(each.last)}` }, count(each.count)), "number"],
      ["Action", (each) => each.action, "wrap"],
      ["Details", (each) => said(each.details), "wrap"],
    ], { key: (each) => each.id }), (next || pages.length > 0) && h("div", { class: "row actions" },
      button("Newer", () => turnTo(pages.slice(0, -1)), { disabled: !pages.length }),
      button("Older", () => turnTo([...new Set([...pages, next])]), { disabled: !next }))]
      : empty("No such entry", "Every change over HTTP is listed here, and every refusal.")));
  });
  return page("Audit log", status, list,
    choice("Outcome", OUTCOMES, filter.outcome, (outcome) => narrow({ outcome })),
    searchField("Search", filter.contains, (contains) => narrow({ contains })),
    searchField("The token's name", filter.name, (name) => narrow({ name })));
}
