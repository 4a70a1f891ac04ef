// The recorder over a plan: stacked bins under the capacity, and below them passes and losses.

import { Chart, seriesColour } from "../charts/chart.js";
import { Timeline } from "../charts/timeline.js";
import { fill, h } from "../dom.js";
import { bits, percent } from "../format.js";
import { SECOND } from "../time.js";
import { card, swatch } from "../widgets.js";

const MOST_BINS = 8;
const [CAPACITY, TOTAL] = ["onboard.maxVolume", "onboard.volume"];
const volumeOf = (bin) => `scBin${bin}.volume`;
export const lossName = (kind) => kind.replace("_", " ");
export const binColour = (bin, bins) => seriesColour(bins > MOST_BINS ? Math.min(bin, MOST_BINS - 1) : bin);
const drawnSingly = (bins) => (bins > MOST_BINS ? MOST_BINS - 1 : bins);

/** The resources that the chart of a plan with so many bins needs. */
export function profileNames(bins) {
  return [CAPACITY, TOTAL, ...[...Array(drawnSingly(bins)).keys()].map(volumeOf)];
}

/** A profile is linear between its times. With `isBefore`, it gives the value before a jump. */
function valueAt({ t, initial, rate }, seconds, isBefore = false) {
  let [low, high] = [0, t.length - 1];
  while (low < high) {
    const middle = (low + high + 1) >> 1;
    if (isBefore ? t[middle] < seconds : t[middle] <= seconds) low = middle;
    else high = middle - 1;
  }
  return t.length ? initial[low] + rate[low] * (seconds - t[low]) : 0;
}

/**
 * `show(report, range)` takes a report that has the profiles. `playAt(seconds)` marks where a play
 * is. `remember(range, isStep)` puts the range in view into the address.
 */
export function recorder(signal, remember) {
  let [report, layers, corners, playing] = [null, [], [], null];
  const timeOf = (seconds) => report.plan.start + seconds * SECOND;
  const secondsOf = (time) => (time - report.plan.start) / SECOND;
  const whole = () => [timeOf(0), timeOf(report.plan.duration)];
  const record = (isStep) => remember({ begin: timeline.begin, end: timeline.end }, isStep);
  const timeline = new Timeline(signal, { label: "The recorder", record, showAll() {
    timeline.show(...whole());
    remember({}, true);
  } });
  const legend = h("div", { class: "legend" });
  const near = (list, time, reach) => list.filter((each) => timeOf(each.beg) - reach <= time && time <= timeOf(each.end) + reach).slice(0, 4);

  /** Each corner in view, from both sides. Of more than the pixels, the fullest and emptiest. */
  function places(width) {
    const [from, to] = [Math.max(0, secondsOf(timeline.begin)), Math.min(report.plan.duration, secondsOf(timeline.end))];
    const columns = new Map();
    for (const seconds of from < to ? [from, ...corners.filter((each) => from < each && each < to), to] : []) {
      const column = Math.floor(((seconds - from) / (to - from)) * width);
      const [after, before] = [false, true].map((side) => valueAt(report.profiles[TOTAL], seconds, side));
      const here = { seconds, low: Math.min(after, before), high: Math.max(after, before) };
      const [emptiest, fullest] = columns.get(column) ?? [here, here];
      columns.set(column, [here.low < emptiest.low ? here : emptiest, here.high > fullest.high ? here : fullest]);
    }
    const kept = [...new Set([...columns.values()].flat().map((each) => each.seconds))].sort((a, b) => a - b);
    return kept.flatMap((seconds) => [[seconds, true], [seconds, false]]);
  }

  function paintPlay({ height, use, box }) {
    use("text");
    if (playing !== null) box(timeOf(playing), timeOf(playing), 0, height);
  }

  function paintVolumes(pen) {
    const { ctx, x, y, use, width } = pen;
    const at = places(width);
    const trace = (values, order = at.keys()) => [...order].forEach((i) => ctx.lineTo(x(timeOf(at[i][0])), y(values[i])));
    let below = at.map(() => 0);
    for (const { colour, value } of layers) {
      const above = at.map((place, i) => below[i] + value(...place));
      ctx.beginPath();
      trace(above);
      trace(below, [...at.keys()].reverse());
      use(colour, 0.75).fill();
      below = above;
    }
    ctx.beginPath();
    trace(at.map((place) => valueAt(report.profiles[CAPACITY], ...place)));
    ctx.setLineDash([6, 4]);
    ctx.lineWidth = 1.2;
    use("text").stroke();
    paintPlay(pen);
  }

  function paintLink(pen) {
    const { use, box } = pen;
    for (const { beg, end, use: share } of report.passes) {
      use("muted", 0.3);
      box(timeOf(beg), timeOf(end), 4, 20);
      use("muted");
      box(timeOf(beg), timeOf(end), 24 - 20 * share, 20 * share);
    }
    use("bad");
    for (const { beg, end } of report.losses) box(timeOf(beg), timeOf(end), 29, 10);
    paintPlay(pen);
  }

  const charts = [
    {
      label: "Volume on board, by bin",
      height: 240,
      format: (volume) => (volume < 0 ? "" : bits(volume)),
      range() {
        const capacity = report.profiles[CAPACITY].initial.reduce((a, b) => Math.max(a, b), 0);
        // A capacity that is far away would flatten what is on board.
        return [0, (capacity > 5 * report.total.peak ? report.total.peak : capacity) || capacity || 1];
      },
      paint: paintVolumes,
      read(time) {
        const seconds = secondsOf(time);
        if (seconds < 0 || seconds > report.plan.duration) return [];
        const [total, capacity] = [TOTAL, CAPACITY].map((name) => bits(valueAt(report.profiles[name], seconds)));
        return [["text", "on board", `${total} of ${capacity}`], ...layers.map(({ colour, name, value }) => [colour, name, bits(value(seconds))]).reverse()];
      },
    },
    {
      label: "Passes and losses",
      height: 42,
      hasTimeAxis: true,
      paint: paintLink,
      read: (time, reach) => [
        ...near(report.passes, time, reach).map((each) => ["muted", each.name || `pass ${each.id}`, `${bits(each.volume)}, ${percent(each.use)} of the link`]),
        ...near(report.losses, time, reach).map((each) => ["bad", report.bins[each.bin].name, `${bits(each.volume)} ${lossName(each.kind)}`]),
      ],
    },
  ];

  return {
    element: card("On board", [legend, timeline.element], timeline.buttons()),
    show(given, range) {
      report = given;
      const { bins, profiles } = report;
      layers = bins.slice(0, drawnSingly(bins.length)).map(({ bin, name }) =>
        ({ name, colour: seriesColour(bin), value: (...place) => valueAt(profiles[volumeOf(bin)], ...place) }));
      const single = [...layers];
      const rest = (...place) => single.reduce((left, each) => left - each.value(...place), valueAt(profiles[TOTAL], ...place));
      if (single.length < bins.length) layers.push({ name: "the other bins", colour: seriesColour(single.length), value: rest });
      corners = [...new Set(Object.values(profiles).flatMap((each) => each.t))].sort((a, b) => a - b);
      fill(legend, [...layers, { name: "pass, filled as far as it is used", colour: "muted" }, { name: "loss", colour: "bad" }]
        .map(({ name, colour }) => h("span", {}, swatch(colour), h("span", { class: "clip" }, name))), h("span", {}, "╌ capacity"));
      if (!timeline.charts.size) timeline.body.append(...charts.map((each) => new Chart(timeline, each).element));
      timeline.show(...(range ?? whole()));
    },
    playAt(seconds) {
      if (seconds === playing) return;
      playing = seconds;
      timeline.draw();
    },
  };
}
