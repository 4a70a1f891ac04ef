// Forecast against actual: a plan's passes, and what came outside them.

import { h } from "../dom.js";
import { bytes, count, counted } from "../format.js";
import { lastingCard, paged } from "../paging.js";
import { SECOND, formatTime } from "../time.js";
import { badge, button, dialog, empty, meter, muted, notice, swatch, table } from "../widgets.js";
import { binColour } from "./recorder.js";
import { binName, passName, timeOf } from "./tables.js";

export const ENDED = ["closed", "stopped", "missed"];
const TONES = { waiting: "plain", sending: "busy", open: "busy", paused: "warn", stopped: "warn", closed: "good", missed: "bad" };
const MOST_PLOTTED = 8;

function stateOf(pass) {
  // A little may be left over from rounding.
  const isShort = pass.state === "closed" && pass.actual < 0.99 * pass.predicted - 2;
  return isShort ? badge("closed, short", "warn") : badge(pass.state, TONES[pass.state]);
}

/** A pass in which a replan fell has a report from each play. */
function together(parts) {
  const sum = (of) => parts.reduce((total, each) => total + of(each), 0);
  const bins = [...new Set(parts.flatMap((each) => each.bins.map(({ bin }) => bin)))].sort((a, b) => a - b);
  const ofBin = (bin, side) => sum((each) => each.bins.find((own) => own.bin === bin)?.[side] ?? 0);
  return {
    ...parts.at(-1),
    ...Object.fromEntries(["predicted", "actual", "products", "files"].map((key) => [key, sum((each) => each[key])])),
    bins: bins.map((bin) => ({ bin, predicted: ofBin(bin, "predicted"), actual: ofBin(bin, "actual") })),
    signals: parts.map((each) => each.telemetry).filter(Boolean),
    commands: parts.flatMap((each) => each.commands),
  };
}

function showSignal({ first, last, packets, gap_count: gapCount, lost_frames: lost, gaps }) {
  const later = ({ filled, recovered }) => (filled ? badge("filled by a later dump", "good") : recovered ? `${count(recovered)} came` : recovered === null ? muted("not known") : "no");
  return [
    h("p", {}, `${counted(packets, "packet")}${first === null ? "" : ` from ${formatTime(first)} to ${formatTime(last)} UTC`}, with ${counted(gapCount, "gap")}${lost === null ? "" : ` and ${counted(lost, "lost frame")}`}.`),
    gaps.length > 0 && table(gaps, [["APID", (each) => String(each.apid), "number"], ["After (UTC)", (each) => formatTime(each.beg)], ["Missing", (each) => count(each.missing), "number"], ["Since", later]]),
  ];
}

function showPass(report, planned, pass) {
  dialog(passName(planned), [
    h("p", {}, stateOf(pass), ` ${counted(pass.products, "product")} and ${counted(pass.files, "other file")} came down whole.`),
    pass.reason && notice("warn", pass.reason),
    table(pass.bins, [["Bin", (each) => binName(report, each.bin), "wrap"], ["Forecast", (each) => bytes(each.predicted), "number"], ["Actual", (each) => bytes(each.actual), "number"]]),
    pass.signals.length ? pass.signals.map(showSignal) : muted("No telemetry packet was received."),
    pass.commands.length > 0 && table(pass.commands, [["At", (each) => each.moment], ["Command", (each) => each.name, "wrap"],
      ["Outcome", (each) => [each.state.replace("_", " "), each.state !== "completed" && each.detail && muted(`: ${each.detail}`)], "wrap"]]),
  ]);
}

/** Bars, since on a time axis a pass is too short to be seen. */
function plotByBin(report, rows) {
  const largest = Math.max(1, ...rows.flatMap(({ pass }) => [pass.predicted, pass.actual]));
  const bar = (pass, side, label) => h("div", { class: "bar" }, muted(label),
    h("span", { role: "img", "aria-label": `${label}: ${bytes(pass[side])}` }, pass.bins.filter((each) => each[side]).map((each) =>
      h("span", { title: bytes(each[side]), style: { width: `${100 * each[side] / largest}%`, background: `var(--${binColour(each.bin, report.bins.length)})` } }))),
    h("span", { class: "number" }, bytes(pass[side])));
  const legend = report.bins.slice(0, MOST_PLOTTED).map((each) => h("span", {}, swatch(binColour(each.bin, report.bins.length)), each.name));
  dialog("Forecast and actual, by bin", [h("div", { class: "row" }, legend),
    rows.map(({ planned, pass }) => h("div", {}, h("b", {}, passName(planned)), muted(` ${timeOf(report, planned.beg)}`), bar(pass, "predicted", "Forecast"), bar(pass, "actual", "Actual")))]);
}

/** The plan's passes, each with what was made of it. `onturn` must fetch those of another page. */
export function passTable(onturn) {
  const [rows, none] = [paged(onturn), h("div")];
  const { element, title } = lastingCard(rows.element, none);

  function show(report, forecast, played) {
    const expected = new Map(forecast?.passes.map((each) => [each.id, each.bytes]));
    const at = (seconds) => report.plan.start + Math.round(seconds * SECOND);
    const overlaps = (planned, each) => each.beg < at(planned.end) && (each.end ?? Infinity) > at(planned.beg);
    function passOf(planned) {
      const parts = played.filter((each) => each.activity === planned.id && (!each.live || each.revision === forecast?.revision || overlaps(planned, each)));
      return parts.length ? together(parts) : null;
    }
    // Until a pass is played, its forecast is from what is pending now.
    const predicted = (planned) => passOf(planned)?.predicted ?? expected.get(planned.id) ?? Math.floor(planned.volume / 8);
    const largest = () => Math.max(1, ...rows.shown().flatMap((each) => [predicted(each), passOf(each)?.actual ?? 0]));
    const of = (cell) => (planned) => (passOf(planned) ? cell(passOf(planned), planned) : muted("–"));
    const byBin = (pass) => pass.bins.filter((each) => each.predicted || each.actual).map((each) =>
      h("div", {}, binName(report, each.bin), ` ${bytes(each.actual)}`, muted(` of ${bytes(each.predicted)}`)));
    let most;
    const bar = (size, tone) => [h("span", { class: "optional" }, meter(size / (most ??= largest()), tone)), bytes(size)];
    rows.show(report.passes, [
      ["Pass", (each) => [passName(each), h("div", { class: "muted" }, `${timeOf(report, each.beg)} UTC`)], "wrap"],
      ["State", of(stateOf)],
      ["Forecast", (each) => bar(predicted(each), "plain")],
      ["Actual", of((pass) => bar(pass.actual))],
      ["Actual of forecast, by bin", of(byBin), "wrap"],
      ["Products", of((pass) => count(pass.products)), "number"],
      ["", (planned) => passOf(planned) && button("Report", () => showPass(report, planned, passOf(planned)), { "aria-label": `Report of ${passName(planned)}` }), "end"],
    ], { key: (each) => each.id });
    none.replaceChildren(report.passes.length ? "" : empty("This plan has no pass", "A playback with a duration or a volume is one."));
    const plotted = () => rows.shown().map((planned) => ({ planned, pass: passOf(planned) })).filter((each) => each.pass);
    title("Forecast against actual", played.length ? button("Plot by bin", () => plotByBin(report, plotted())) : report.passes.length > 0 && muted("Play the plan to see the actual volumes."));
  }

  element.classList.add("passes");
  return { element, show, shownIds: () => rows.shown().map((each) => each.id) };
}

export function unplannedTable() {
  const rows = paged(undefined, 10);
  const { element, title } = lastingCard(rows.element);

  function show(files) {
    title(files.length > 0 && "Unplanned", muted("The latest files that came outside any pass"));
    rows.show([...files].reverse(), [
      ["File", (each) => each.file ?? muted("no name yet"), "wrap"],
      ["Received (UTC)", (each) => formatTime(each.time)],
      ["Bytes", (each) => bytes(each.bytes), "number"],
      ["State", (each) => (each.stored ? badge("stored", "good") : badge("a part", "warn"))],
    ]);
  }

  return { element, show };
}
