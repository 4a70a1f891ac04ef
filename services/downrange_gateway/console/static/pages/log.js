// Log: a vehicle's events and notifications, the newest first.

import { integer, remember } from "../address.js";
import { fill, h } from "../dom.js";
import { rangeFields } from "../range.js";
import { runMenu } from "../runs/choosing.js";
import { exactTime } from "../time.js";
import { badge, button, card, choice, empty, muted, page, poll, searchField, table } from "../widgets.js";

const [PAGE, MOST] = [200, 10_000];
const TONES = { fatal: "bad", warning_hi: "bad", error: "bad", warning_lo: "warn", warning: "warn" };
const OF_FPRIME = ["FATAL", "WARNING_HI", "WARNING_LO", "COMMAND", "ACTIVITY_HI", "ACTIVITY_LO", "DIAGNOSTIC"];
const SEVERITIES = [["", "Any severity"], [Object.keys(TONES).join(), "Warnings and worse"],
  ...[...OF_FPRIME, "error", "warning", "info"].map((each) => [each, each])];

const tone = (severity) => (Object.hasOwn(TONES, severity.toLowerCase()) ? TONES[severity.toLowerCase()] : "plain");

export function show({ api, signal, vehicle, parameters }) {
  const [begin, end] = ["begin", "end"].map((name) => integer(parameters.get(name)));
  const view = { vehicle, begin, end, severity: parameters.get("severity") ?? "", contains: parameters.get("contains") ?? "" };
  const list = h("div");
  const range = rangeFields((from, to) => narrow({ begin: from, end: to }), true);
  let limit = PAGE;

  function narrow(change, isStep = true) {
    remember("log", Object.assign(view, change), isStep);
    range.show(view.begin, view.end);
    showUpTo(PAGE);
  }

  function showUpTo(wanted) {
    limit = Math.min(wanted, MOST);
    refresh();
  }

  const { refresh, status } = poll(signal, 2000, async (running) => {
    const query = { begin: view.begin, end: view.end, contains: view.contains, severity: view.severity.split(","), limit };
    const { entries } = await api.get(`/vehicles/${vehicle}/log`, query, running);
    const isFiltered = view.contains || view.severity || (view.begin ?? view.end) !== null;
    const more = limit < MOST ? button("Show older ones", () => showUpTo(2 * limit)) : muted("Give a time under To for older ones.");
    fill(list, card(null, entries.length ? [table(entries.reverse(), [
      ["Time (UTC)", (each) => exactTime(each.beg)],
      ["Severity", (each) => badge(each.severity, tone(each.severity))],
      ["Source", (each) => each.source],
      ["Text", (each) => each.text, "wrap"],
    ], { stacks: true }), entries.length === limit && h("div", { class: "row actions" }, more)]
      : empty(isFiltered ? "No entry matches" : "Nothing in the log yet", "F´ events, lost packets and people's notes are listed here.")));
  }, { on: ["telemetry.stored"], vehicle, gapMs: 1000 });
  range.show(view.begin, view.end);
  remember("log", view);
  return page("Log", status, [h("div", { class: "row" }, range.element, muted("UTC"), runMenu(api, vehicle, (from, to) => narrow({ begin: from, end: to }))), list],
    searchField("Search the log", view.contains, (contains) => narrow({ contains }, false)),
    choice("Severity", SEVERITIES, view.severity, (severity) => narrow({ severity })));
}
