// What a plan's report, its forecast and its passes say, as figures and tables.

import { link } from "../address.js";
import { h } from "../dom.js";
import { bits, bytes, count, counted, percent } from "../format.js";
import { SECOND, formatDuration, formatTime } from "../time.js";
import { badge, card, empty, figures, meter, muted, swatch, table } from "../widgets.js";
import { binColour, lossName } from "./recorder.js";

const MOST_LISTED = 200;
const PASS_TONES = { waiting: "plain", sending: "busy", paused: "warn", closed: "good" };
const timeOf = (report, seconds) => formatTime(report.plan.start + seconds * SECOND);
const duration = (seconds) => (seconds == null ? "–" : formatDuration(seconds * SECOND));
const binName = ({ bins }, bin) => [swatch(binColour(bin, bins.length)), bins[bin]?.name ?? `bin ${bin}`];

function firstOf(rows, columns) {
  const more = rows.length > MOST_LISTED && h("p", { class: "caption" }, `The first ${MOST_LISTED} of ${count(rows.length)}.`);
  return [table(rows.slice(0, MOST_LISTED), columns, { isShort: true }), more];
}

export function totals(report) {
  const { total, plan, passes } = report;
  return figures(
    ["Generated", bits(total.generated), `in ${duration(plan.duration)}${total.initial ? `, after ${bits(total.initial)} at the start` : ""}`],
    ["Downlinked", bits(total.downlinked), `in ${counted(passes.length, "pass", "passes")}`],
    ["Lost", total.lost ? bits(total.lost) : "nothing", total.first_loss !== null && `from ${timeOf(report, total.first_loss)}`, total.lost ? "bad" : "good"],
    ["Fullest", total.peak_fill === null ? bits(total.peak) : percent(total.peak_fill), `at ${timeOf(report, total.peak_at)}`],
    ["Unsent at the end", bits(total.unsent)],
  );
}

export function binsAndLosses(report) {
  return h("div", { class: "stack" },
    card("Bins", firstOf(report.bins, [
      ["Bin", (each) => binName(report, each.bin), "wrap"],
      ...["generated", "downlinked", "lost", "unsent", "peak"].map((key) =>
        [key[0].toUpperCase() + key.slice(1), (each) => h("span", { class: key === "lost" && each.lost ? "toned bad" : null }, bits(each[key])), "number"]),
      ["Mean wait", (each) => duration(each.mean_wait), "number"],
    ])),
    report.losses.length > 0 && card("Losses", firstOf(report.losses, [
      ["Begin (UTC)", (each) => timeOf(report, each.beg)],
      ["Bin", (each) => binName(report, each.bin), "wrap"],
      ["How", (each) => lossName(each.kind)],
      ["Lasts", (each) => duration(each.end - each.beg), "number"],
      ["Volume", (each) => bits(each.volume), "number"],
    ])));
}

/** The plan's passes, each with what the latest play made of it. */
export function passes(report, played, vehicle) {
  if (!report.passes.length) return card("Forecast against actual", empty("This plan has no pass", "A playback with a duration or a volume is one."));
  const actual = new Map(played.map((each) => [each.activity, each]));
  // A play starts from what was pending then, which may not be what the revision started from.
  const predicted = ({ id, volume }) => (actual.get(id)?.state === "closed" ? actual.get(id).predicted : Math.floor(volume / 8));
  const largest = report.passes.reduce((most, each) => Math.max(most, predicted(each), actual.get(each.id)?.actual ?? 0), 0);
  const bins = [...new Set(played.flatMap((each) => each.bins.map(({ bin }) => bin)))].sort((a, b) => a - b).slice(0, 8);
  const channel = bins.flatMap((bin) => ["predicted", "actual"].map((side) => `downlink.bin${bin}.${side}`));
  const byBin = (pass) => pass.bins.filter((each) => each.predicted || each.actual).map((each) =>
    h("div", {}, binName(report, each.bin), ` ${bytes(each.actual)}`, muted(` (${bytes(each.predicted)})`)));
  const of = (cell) => (each) => (actual.has(each.id) ? cell(actual.get(each.id)) : muted("–"));
  return card("Forecast against actual", firstOf(report.passes, [
    ["Pass", (each) => each.name || `Activity ${each.id}`, "wrap"],
    ["Begin (UTC)", (each) => timeOf(report, each.beg)],
    ["Forecast, in bytes", (each) => [meter(predicted(each) / largest, "plain"), bytes(predicted(each))]],
    ["Actual, in bytes", of((pass) => [meter(pass.actual / largest), bytes(pass.actual)])],
    ["By bin (forecast)", of(byBin), "wrap"],
    ["Products", of((pass) => count(pass.products)), "number"],
    ["State", of((pass) => badge(pass.reason === "stopped" ? "stopped" : pass.state, PASS_TONES[pass.state]))],
  ]), played.length ? h("a", { href: link("telemetry", { vehicle, channel }) }, "Plot by bin") : muted("Play the plan to see the actual volumes."));
}

export function arrivals(report, forecast, vehicle) {
  const title = "When pending products arrive";
  const catalog = h("a", { href: link("catalog", { vehicle }) }, "the catalog");
  if (!forecast.built) return card(title, empty("There is no forecast", "Build ", catalog, " first."));
  if (forecast.follows_plans === false) return card(title, empty("There is no forecast", "By its settings, this vehicle's downlink does not follow plans."));
  if (!forecast.products.length) return card(title, empty("No product is pending", "All of ", catalog, " is on the ground."));
  const names = new Map(forecast.passes.map((each) => [each.id, each.name || `Activity ${each.id}`]));
  const left = forecast.products.filter((each) => each.arrives === null).length;
  return card(title, firstOf(forecast.products, [
    ["File", (each) => h("a", { href: link("catalog", { vehicle, contains: each.file }) }, each.file), "wrap"],
    ["Priority", (each) => count(each.priority), "number"],
    ["Bin", (each) => binName(report, each.bin), "wrap"],
    ["To send", (each) => bytes(each.remaining), "number"],
    ["Pass", (each) => names.get(each.pass) ?? "–", "wrap"],
    ["On the ground (UTC)", (each) => (each.arrives === null ? badge("not in this plan", "warn") : formatTime(each.arrives))],
  ]), muted(`${count(forecast.products.length - left)} of ${count(forecast.products.length)} arrive${forecast.play ? "" : " if it is played now"}`));
}
