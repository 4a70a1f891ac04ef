// Alarms: the open ones of all vehicles, and the history.

import { integer, remember } from "../address.js";
import { MOST_ALARMS, followAlarms, mostUrgentFirst, needsAttention, uncheckedNotice } from "../alarms/open.js";
import { alarmTable, askToAcknowledge } from "../alarms/table.js";
import { fill, h } from "../dom.js";
import { counted } from "../format.js";
import { rangeFields } from "../range.js";
import { runMenu } from "../runs/choosing.js";
import { card, choice, empty, muted, operatorButton, page, searchField } from "../widgets.js";

const SHOWN = [["open", "Open alarms"], ["all", "History"]];

export function show(context) {
  const { api, vehicle, parameters } = context;
  const [begin, end] = ["begin", "end"].map((name) => integer(parameters.get(name)));
  const view = { show: parameters.get("show") === "all" || parameters.get("run") ? "all" : null, begin, end, contains: parameters.get("contains") ?? "" };
  const list = h("div", { class: "stack" });
  const range = rangeFields((from, to) => narrow({ begin: from, end: to }), true);
  const times = h("div", { class: "row" }, range.element, muted("UTC"), runMenu(api, vehicle, (from, to) => narrow({ begin: from, end: to })));
  let found = null;

  function narrow(change, isStep = true) {
    remember("alarms", Object.assign(view, change), isStep);
    times.hidden = !view.show;
    range.show(view.begin, view.end);
    refresh();
  }

  function render() {
    const words = view.contains.toLowerCase().split(/\s+/);
    const matching = found.alarms.filter(({ channel, level, vehicle }) => words.every((word) => `${channel} ${level} ${vehicle}`.toLowerCase().includes(word)));
    const fresh = matching.filter((each) => each.open && needsAttention(each));
    const title = counted(matching.length, view.show ? "alarm" : "open alarm");
    const more = found.more && h("b", { class: "toned warn" }, `Only the latest ${MOST_ALARMS} are ${view.contains ? "searched" : "listed"}. History finds the others by their time.`);
    const none = view.contains || (view.show && (view.begin ?? view.end) !== null) ? "No alarm matches" : view.show ? "No alarm yet" : "No open alarms";
    fill(list, uncheckedNotice(found), matching.length
      ? card(title, alarmTable(api, view.show ? matching : matching.sort(mostUrgentFirst), refresh, { hasVehicles: true }), more,
        fresh.length > 1 && operatorButton(`Acknowledge the ${fresh.length} new…`, () => askToAcknowledge(api, fresh, refresh)))
      : card(null, empty(none, more || "An alarm stays open until it has recovered and has been acknowledged. Set limits on the Overview.")));
  }

  const { refresh, status } = followAlarms(context, (answer) => {
    found = answer ?? found;
    // While they cannot be read, the alarms that were open stay, but not the claim that there are none.
    if (answer || found?.alarms.length) render();
    else fill(list);
  }, { parameters: () => (view.show ? { all: true, begin: view.begin, end: view.end } : {}) });
  times.hidden = !view.show;
  range.show(view.begin, view.end);
  remember("alarms", view);
  return page("Alarms", status, [times, list],
    searchField("Search alarms", view.contains, (contains) => narrow({ contains }, false)),
    choice("Show", SHOWN, view.show ?? "open", (which) => narrow({ show: which === "all" ? which : null })));
}
