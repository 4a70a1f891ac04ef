// Where one product is, from the vehicle to the archive.

import { link } from "../address.js";
import { h } from "../dom.js";
import { bytes, count, counted } from "../format.js";
import { exactTime } from "../time.js";
import { dialog, muted } from "../widgets.js";

const MOST_CHANNELS = 8;

function step(title, tone, ...detail) {
  return h("li", { class: tone }, h("b", {}, title), h("div", {}, muted(detail)));
}

function ingestion(vehicle, ingested) {
  if (!ingested) return step("Telemetry", "plain", "Not yet.");
  if (ingested.problem) return step("Telemetry", "warn", ingested.problem);
  const { channels, samples, beg, end } = ingested;
  if (!samples) return step("Telemetry", "good", "It holds no records.");
  const [channel, margin] = [channels.slice(0, MOST_CHANNELS), Math.ceil((end - beg) / 20)];
  return step("Telemetry", "good", `${counted(samples, "sample")} from ${exactTime(beg)}, in `,
    h("a", { href: link("telemetry", { vehicle, channel, begin: beg - margin, end: end + margin }) }, channel.join(", ")),
    channels.length > MOST_CHANNELS && ` and ${count(channels.length - MOST_CHANNELS)} more`);
}

export async function showTrace(api, vehicle, file) {
  const { on_board: onBoard, stored, removed, ingested, intervals } = await api.get(`/products/${encodeURIComponent(file)}/trace`, { vehicle });
  const stale = intervals.filter((each) => !each.archived).length;
  dialog(file, h("ol", { class: "steps" },
    onBoard ? step("On board", onBoard.state === "sent" ? "good" : "busy",
      `${onBoard.state}, priority ${onBoard.priority}: ${bytes(onBoard.state === "sent" ? onBoard.size : onBoard.sent_bytes)} of ${bytes(onBoard.size)} sent`)
      : step("On board", "plain", "No longer in the catalog."),
    stored ? step("Store", "good", h("a", { href: link("store", { path: stored.path }) }, stored.path))
      : removed ? step("Store", "warn", "It was stored, and has since been moved, replaced or deleted. ", h("a", { href: link("store", { contains: file }) }, "Search the store"))
      : step("Store", "plain", "Not yet."),
    ingestion(vehicle, ingested),
    intervals.length ? step("Archive", stale ? "warn" : "good", h("a", { href: link("archive", { vehicle }) }, counted(intervals.length, "interval")),
      stale ? `, of which ${count(stale)} still to be rebuilt` : "") : step("Archive", "plain", ingested && !ingested.samples ? "It has no samples to archive." : "Not yet.")));
}
