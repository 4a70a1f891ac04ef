// What a plan's report and its forecast say, as figures and tables.

import { link } from "../address.js";
import { fill, h } from "../dom.js";
import { bits, bytes, count, counted, percent } from "../format.js";
import { lastingCard, paged } from "../paging.js";
import { SECOND, formatDuration, formatTime } from "../time.js";
import { badge, card, empty, figures, muted, notice, swatch } from "../widgets.js";
import { binColour, lossName } from "./recorder.js";

export const timeOf = (report, seconds) => formatTime(report.plan.start + seconds * SECOND);
export const binName = ({ bins }, bin) => [swatch(binColour(bin, bins.length)), bins[bin]?.name ?? `bin ${bin}`];
export const passName = ({ id, pass, name, station }) => `${name || `Activity ${id ?? pass}`}${station ? ` (${station})` : ""}`;
const duration = (seconds) => (seconds == null ? "–" : formatDuration(seconds * SECOND));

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
  const notRun = Object.entries(report.not_run);
  return [
    card("Bins", paged().show(report.bins, [
      ["Bin", (each) => binName(report, each.bin), "wrap"],
      ...["generated", "downlinked", "lost", "unsent", "peak"].map((key) =>
        [key[0].toUpperCase() + key.slice(1), (each) => h("span", { class: key === "lost" && each.lost ? "toned bad" : null }, bits(each[key])), "number"]),
      ["Mean wait", (each) => duration(each.mean_wait), "number"],
    ])),
    report.losses.length > 0 && card("Losses", paged().show(report.losses, [
      ["Begin (UTC)", (each) => timeOf(report, each.beg)],
      ["Bin", (each) => binName(report, each.bin), "wrap"],
      ["How", (each) => lossName(each.kind)],
      ["Lasts", (each) => duration(each.end - each.beg), "number"],
      ["Volume", (each) => bits(each.volume), "number"],
    ])),
    notRun.length > 0 && card(`${counted(notRun.length, "activity does", "activities do")} not run`,
      paged(undefined, 10).show(notRun, [["Activity", ([id]) => id], ["Because", ([, reason]) => reason, "wrap"]])),
  ].filter(Boolean);
}

export function arrivalTable(vehicle) {
  const [rows, said] = [paged(), h("div")];
  const { element, title } = lastingCard(said, rows.element);

  function whyNone({ built, follows_plans: follows, products }) {
    const catalog = h("a", { href: link("catalog", { vehicle }) }, "the catalog");
    if (!built) return empty("There is no forecast", "Build ", catalog, " first, or load a list there.");
    if (follows === false) return empty("There is no forecast", "By its settings, this vehicle's downlink does not follow plans.");
    return !products.length && empty("No product is pending", "All of ", catalog, " is on the ground.");
  }

  function show(report, forecast) {
    const none = whyNone(forecast);
    const products = none ? [] : forecast.products;
    const names = new Map(forecast.passes.map((each) => [each.id, passName(each)]));
    const [arriving, slipped, overwritten] = ["arrives", "slipped_from", "overwritten"].map((key) => products.filter((each) => each[key] !== null).length);
    const lost = forecast.live ? forecast.losses.reduce((sum, each) => sum + each.volume, 0) : 0;
    const arrival = (each) => (each.overwritten !== null ? badge(`overwritten at ${formatTime(each.overwritten)}`, "bad")
      : each.arrives === null ? badge("not in this plan", "warn") : formatTime(each.arrives));
    title("When pending products arrive", !none && muted(`${count(arriving)} of ${count(products.length)} arrive${forecast.play ? "" : forecast.live ? " if it takes over now" : " if it is played now"}`));
    fill(said, none,
      slipped + lost > 0 && notice("warn", slipped > 0 && `${counted(slipped, "product has", "products have")} slipped. `,
        lost > 0 && `From now on ${bits(lost)} will be lost${overwritten ? `, and ${counted(overwritten, "product")} with it` : ""}.`),
      !none && !forecast.live && h("p", { class: "caption" }, "These times are on the plan's clock. They are the calendar's only in a live play."));
    rows.show(products, [
      ["File", (each) => h("a", { href: link("catalog", { vehicle, contains: each.file }) }, each.file), "wrap"],
      ["Priority", (each) => count(each.priority), "number"],
      ["Bin", (each) => binName(report, each.bin), "wrap"],
      ["To send", (each) => bytes(each.remaining), "number"],
      ["Pass", (each) => [names.get(each.pass) ?? "–", each.slipped_from && h("div", { class: "toned warn" }, `slipped from ${passName(each.slipped_from)}`)], "wrap"],
      [forecast.live ? "On the ground (UTC)" : "On the ground (plan's clock)", arrival],
    ]);
  }

  return { element, show };
}
