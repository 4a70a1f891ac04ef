// The stack of charts on the telemetry page: a pane for each unit, a lane for each state channel,
// and the notifications on the time axis.

import { levelBadge, rank } from "../alarms/levels.js";
import { Chart, seriesColour } from "../charts/chart.js";
import { fill, h } from "../dom.js";
import { count } from "../format.js";
import { badge, button, swatch } from "../widgets.js";
import { limitLines, paintLimits, rangeWithLimits } from "./limits.js";
import { LEVEL_COLOURS, paintNotes, paintNumbers, paintOthers, paintRemark, paintStates } from "./painting.js";
import { marksAt, notesNear, numbersAt } from "./readout.js";

const LANE = 30;
const LEGEND = 26;
const BELOW = 127;
const MOST_STATES_NAMED = 8;

function absence({ remark, isUnknown, memberOf, omitted }) {
  if (remark) return remark;
  if (isUnknown) return "This vehicle has no channel of that name";
  if (omitted?.includes("expired")) return "Retention has left only means here: zoom out to see them";
  return memberOf ? `No sample of ${memberOf} in this range has that member` : `No ${omitted?.length ? "finite numbers" : "samples"} in this range`;
}

export class Panes {
  notes = [];
  #panes = [];
  #layout = "";
  #stateColours = new Map();

  /** `actions` are `remove(trace)`, `switchKind(trace)` and `showLimits(trace)`. */
  constructor(timeline, actions) {
    Object.assign(this, { timeline, actions });
  }

  /** A trace is `{name, units, labels, colour, kind, marks, others, limits, remark, canSwitch}`. */
  show(traces, sharesUnits) {
    const groups = new Map();
    for (const trace of traces) {
      const key = trace.kind === "numbers" && sharesUnits && trace.units ? `u ${trace.units}` : `${trace.kind} ${trace.name}`;
      groups.set(key, [...(groups.get(key) ?? []), trace]);
    }
    const layout = JSON.stringify([...groups.keys()]);
    if (layout !== this.#layout) this.#build([...groups.values()]);
    this.#layout = layout;
    const lanes = this.#panes.filter((each) => each.isLane).length;
    // The toolbar above has one line or two, as the window's width allows.
    const top = this.timeline.body.getBoundingClientRect().top + scrollY;
    const room = innerHeight - top - BELOW - LEGEND * groups.size - LANE * lanes;
    for (const [i, group] of [...groups.values()].entries()) {
      const pane = Object.assign(this.#panes[i], { traces: group });
      if (!pane.isLane) pane.chart.height = Math.floor(Math.max(110, Math.min(420, room / (groups.size - lanes))));
      fill(pane.legend, group.map((each) => this.#named(each)), pane.isLane && this.#key(group[0]));
    }
    this.timeline.draw();
  }

  #build(groups) {
    for (const each of this.timeline.charts) each.destroy();
    this.#panes = groups.map((traces) => {
      const pane = { traces, isLane: traces[0].kind === "states", legend: h("div", { class: "legend" }) };
      const label = `Plot of ${traces.map((each) => each.name).join(", ")}`;
      pane.chart = new Chart(this.timeline, { label, height: LANE, ...(pane.isLane ? this.#states(pane) : this.#numbers(pane)) });
      return pane;
    });
    const axis = groups.length && new Chart(this.timeline, {
      label: "Time axis, with notifications",
      height: 20,
      hasTimeAxis: true,
      paint: (pen) => paintNotes(pen, this.#seen(this.notes)),
      read: (time, reach) => notesNear(this.notes, time, 2 * reach).map((note) =>
        [LEVEL_COLOURS[note.level], note.source || note.level, note.text + (note.count > 1 ? ` (and ${count(note.count - 1)} more)` : "")]),
    });
    this.timeline.body.replaceChildren(...this.#panes.flatMap((each) => [each.legend, each.chart.element]), axis.element ?? "");
  }

  #seen(marks) {
    const { begin, end } = this.timeline;
    return marks.filter((each) => each.beg <= end && (each.end > begin || each.beg >= begin));
  }

  #remark(pen, traces) {
    if (traces.some((each) => this.#seen(each.marks).length || this.#seen(each.others).length)) return;
    paintRemark(pen, absence(traces.find((each) => each.remark) ?? traces[0]));
  }

  #numbers(pane) {
    return {
      range: () => {
        const marks = pane.traces.flatMap((each) => this.#seen(each.marks));
        const widened = ([low, high], { min, max }) => [Math.min(low, min), Math.max(high, max)];
        return marks.length ? rangeWithLimits(marks.reduce(widened, [Infinity, -Infinity]), limitLines(pane.traces)) : null;
      },
      paint: (pen) => {
        if (!pane.chart.isBlank) paintLimits(pen, limitLines(pane.traces));
        for (const each of pane.traces) paintOthers(pen, this.#seen(each.others), each.colour);
        for (const each of pane.traces) paintNumbers(pen, this.#seen(each.marks), each.colour, pane.traces.length);
        this.#remark(pen, pane.traces);
      },
      read: (time, reach) => pane.traces.flatMap((each) => numbersAt(each, time, reach)),
    };
  }

  #states(pane) {
    return {
      paint: (pen) => {
        const [trace] = pane.traces;
        paintStates(pen, this.#seen(trace.marks), (val) => this.#colour(trace, val), (val) => labelOf(trace, val));
        this.#remark(pen, pane.traces);
      },
      read: (time, reach) => {
        const [trace] = pane.traces;
        const found = marksAt(trace.marks, time, reach).map(({ val }) => [this.#colour(trace, val), trace.name, labelOf(trace, val)]);
        return found.length ? found : [["line", trace.name, "no data"]];
      },
    };
  }

  /** A value keeps its colour while the view changes, and one that the schema lists always has it. */
  #colour({ name, labels }, val) {
    if (val === "false") return "muted";
    const listed = Object.entries(labels ?? {}).findIndex((each) => each.includes(val));
    if (listed >= 0) return seriesColour(listed);
    if (!this.#stateColours.has(name)) this.#stateColours.set(name, new Map());
    const colours = this.#stateColours.get(name);
    if (colours.size > 10_000) colours.clear();
    if (!colours.has(val)) colours.set(val, seriesColour(Object.keys(labels ?? {}).length + colours.size));
    return colours.get(val);
  }

  #named(trace) {
    const { name, units, colour, kind, marks, remark, isUnknown, memberOf, omitted } = trace;
    const other = kind === "numbers" ? "states" : "numbers";
    return h("span", { key: name },
      kind === "numbers" && swatch(colour),
      h("b", { class: "clip", title: name }, name),
      units && h("span", { class: "muted clip" }, units),
      remark && marks.length > 0 && h("span", { class: "muted clip" }, remark),
      isUnknown && badge("no such channel", "warn"),
      memberOf && !remark && !marks.length && !trace.others.length && badge("no such member here", "warn"),
      omitted?.includes("expired") && h("span", { class: "muted clip" }, "retention has left only means of a minute and longer in part of this range"),
      omitted?.includes("instants") && h("span", { class: "muted clip" }, "zoom in to see any instants"),
      trace.canHaveLimits && button("limits", () => this.actions.showLimits(trace), { class: "quiet", "aria-label": `Limits of ${name}` }),
      trace.canSwitch && button(`as ${other}`, () => this.actions.switchKind(trace), { class: "quiet", "aria-label": `Show ${name} as ${other}` }),
      button("×", () => this.actions.remove(trace), { class: "quiet", "aria-label": `Remove ${name}`, title: "Remove" }));
  }

  #key(trace) {
    const values = [...new Set(this.#seen(trace.marks).map((each) => each.val))];
    const more = values.length - MOST_STATES_NAMED;
    return [
      values.slice(0, MOST_STATES_NAMED).map((val) =>
        h("span", { class: "state" }, swatch(this.#colour(trace, val)), h("span", { class: "clip" }, labelOf(trace, val)), levelOf(trace, val))),
      more > 0 && h("span", { class: "state" }, `and ${count(more)} more`),
    ];
  }
}

function levelOf(trace, val) {
  const { states = {}, other_states: other } = trace.limits ?? {};
  const listed = [val, labelOf(trace, val)].find((each) => Object.hasOwn(states, each));
  const level = listed === undefined ? other : states[listed];
  return rank(level) >= 0 && levelBadge(level);
}

function labelOf({ labels }, val) {
  return labels && !Array.isArray(labels) && Object.hasOwn(labels, val) ? String(labels[val]) : val;
}
