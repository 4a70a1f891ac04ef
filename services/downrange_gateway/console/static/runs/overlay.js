// Several runs on one axis of elapsed time: a pane for each channel, and a colour for each run.

import { Chart, seriesColour } from "../charts/chart.js";
import { fill, h } from "../dom.js";
import { text } from "../format.js";
import { marksOf, parts } from "../telemetry/marks.js";
import { paintNumbers, paintOthers, paintRemark, paintStates } from "../telemetry/painting.js";
import { marksAt, numbersAt } from "../telemetry/readout.js";
import { muted, swatch } from "../widgets.js";

const LANE = 30;

/** The run's marks in the view, with times from its zero. What reaches out of the run is cut off. */
export async function loadTrace(api, vehicle, channel, run, view, signal) {
  const [begin, end] = [Math.max(run.begin, run.zero + view.begin), Math.min(run.end, run.zero + view.end)];
  const trace = { name: run.name, colour: run.colour, marks: [], others: [] };
  if (begin >= end) return trace;
  const points = Math.ceil((view.points * (end - begin)) / (view.end - view.begin));
  const elapsed = (marks) => marks.filter((each) => each.beg < run.end && (each.end > run.begin || each.beg >= run.begin))
    .map((each) => ({ ...each, beg: Math.max(each.beg, run.begin) - run.zero, end: Math.min(each.end, run.end) - run.zero }));
  for await (const part of parts(api, `/vehicles/${vehicle}/plot`, { begin, end, points, channel }, signal)) {
    const { marks, others } = marksOf(part);
    Object.assign(trace, { kind: part.kind, omitted: part.omitted, marks: trace.marks.concat(elapsed(marks)), others: trace.others.concat(elapsed(others)) });
  }
  return trace;
}

/** Each pane is `{name, units, traces}`, with a trace for each run. */
export function overlay(timeline) {
  const stateColours = new Map();
  let [panes, layout, legends] = [[], "", []];
  const seen = (marks) => marks.filter((each) => each.beg <= timeline.end && each.end >= timeline.begin);
  const isLane = (pane) => pane.traces.some((each) => each.kind === "states");
  const paintZero = ({ x, height, use }) => use("muted").fillRect(x(0) - 0.5, 0, 1, height);

  /** From the last colour backwards, because the runs have the first ones. */
  function colourOf(val) {
    if (stateColours.size > 10_000) stateColours.clear();
    if (!stateColours.has(val)) stateColours.set(val, seriesColour(7 - (stateColours.size % 8)));
    return stateColours.get(val);
  }

  function numbers(at) {
    const marks = () => panes[at].traces.flatMap((each) => seen(each.marks));
    return new Chart(timeline, {
      label: `Plot of ${panes[at].name}`,
      height: panes.length > 2 ? 150 : 240,
      range: () => (marks().length ? marks().reduce(([low, high], { min, max }) => [Math.min(low, min), Math.max(high, max)], [Infinity, -Infinity]) : null),
      paint(pen) {
        const { traces } = panes[at];
        paintZero(pen);
        for (const each of traces) paintOthers(pen, seen(each.others), each.colour);
        for (const each of traces) paintNumbers(pen, seen(each.marks), each.colour, traces.length);
        if (!marks().length) paintRemark(pen, "No numbers in this range");
      },
      read: (time, reach) => panes[at].traces.flatMap((each) => numbersAt({ ...each, name: `${panes[at].name}, ${each.name}`, units: panes[at].units }, time, reach)),
    });
  }

  /** States cannot lie on top of each other, so each run has a lane, with its colour along the foot. */
  function lane(at, place) {
    const trace = () => panes[at].traces[place];
    return new Chart(timeline, {
      label: `Plot of ${panes[at].name} in ${trace().name}`,
      height: LANE,
      paint(pen) {
        paintStates(pen, seen(trace().marks), colourOf, text);
        pen.use(trace().colour).fillRect(0, pen.height - 4, pen.width, 3);
        paintZero(pen);
      },
      read: (time, reach) => marksAt(trace().marks, time, reach).map(({ val }) => [trace().colour, `${panes[at].name}, ${trace().name}`, val]),
    });
  }

  function build() {
    for (const each of timeline.charts) each.destroy();
    legends = panes.map(() => h("div", { class: "legend" }));
    const charts = panes.map((pane, at) => (isLane(pane) ? pane.traces.map((_, place) => lane(at, place)) : [numbers(at)]));
    const axis = new Chart(timeline, { label: "Elapsed time", height: 4, hasTimeAxis: true, paint: paintZero });
    timeline.body.replaceChildren(...charts.flatMap((own, at) => [legends[at], ...own.map((each) => each.element)]), axis.element);
  }

  return function show(given) {
    const wanted = JSON.stringify(given.map((pane) => [pane.name, isLane(pane), pane.traces.map((each) => each.name)]));
    panes = given;
    if (wanted !== layout) build();
    layout = wanted;
    for (const [at, { name, units, traces }] of panes.entries()) {
      const isExpired = traces.some((each) => each.omitted?.includes("expired"));
      fill(legends[at], h("span", {}, h("b", { class: "clip", title: name }, name), units && muted(units)),
        traces.map((each) => h("span", { class: "state" }, swatch(each.colour), h("span", { class: "clip" }, each.name))),
        isExpired && muted("retention has left only means of a minute and longer in part of this range"));
    }
    timeline.draw();
  };
}
