// A vehicle's bytes by stage of retention, and its reprocesses, deletes and renames.

import { fill, h } from "../dom.js";
import { bytes, count, counted } from "../format.js";
import { formatDuration, formatTime } from "../time.js";
import { badge, button, card, dialog, meter, muted, operatorButton, poll, table, toast } from "../widgets.js";

const TONES = { running: "busy", done: "good", failed: "bad", cancelled: "plain" };
const STAGES = [
  ["packets", "Raw packets", "packets"],
  ["rows", "Rows", "rows"],
  ["archive", "Archive", "samples"],
  ["means", "Means of a minute and longer", null],
];
const MOST_NAMED = 3;
// Counting a vehicle's rows takes the database a while.
const USAGE_EVERY_MS = 60_000;

function subject({ kind, channels, to, begin, end, dry_run: isDry }) {
  const more = channels.length > MOST_NAMED ? ` and ${count(channels.length - MOST_NAMED)} more` : "";
  const what = { reprocess: "Reprocess", delete: "Delete", rename: "Rename", delete_vehicle: "Delete the vehicle", retention: "Retention" }[kind];
  return [what, channels.slice(0, MOST_NAMED).join(", ") + more, to && `to ${to}`, begin !== null && `from ${formatTime(begin)}`,
    end !== null && `up to ${formatTime(end)}`, isDry && "(dry run)"].filter(Boolean).join(" ");
}

export function showMending({ api, signal, vehicle }, range) {
  const [base, stages, jobs] = [`/vehicles/${vehicle}`, h("div"), h("div")];
  let lastEnded;

  function apply(usage) {
    const freed = STAGES.reduce((total, [key]) => total + usage[key].freed, 0);
    dialog("Apply retention now?", h("p", {}, `This frees about ${bytes(freed)} of vehicle ${vehicle}. Packets and samples that go cannot be brought back.`), "Apply", async () => {
      await api.send("POST", "/retention/apply", { json: { vehicle: Number(vehicle) } });
      listing.refresh();
    });
  }

  function reprocess() {
    const [begin, end] = range().map(Math.round);
    dialog("Reprocess this range?", h("p", {}, `The packets from ${formatTime(begin)} to ${formatTime(end)} are decoded again with the current definition, and what they gave before is replaced.`), "Reprocess", async () => {
      await api.send("POST", `${base}/reprocess`, { json: { begin, end } });
      toast("Reprocessing.");
      listing.refresh();
    });
  }

  const measuring = poll(signal, USAGE_EVERY_MS, async (running) => {
    const [usage] = (await api.get("/retention", { vehicle }, running)).vehicles;
    const isSet = usage && Object.values(usage.settings).some((age) => age !== null);
    fill(stages, usage && card("Retention", [
      table(STAGES, [
        ["Stage", ([, label]) => label],
        ["Kept for", ([, , setting]) => (usage.settings[setting] ?? null) === null ? "ever" : formatDuration(usage.settings[setting])],
        ["Size", ([key]) => bytes(usage[key].bytes), "number"],
        ["Due to go", ([key]) => (usage[key].freed ? bytes(usage[key].freed) : "–"), "number"],
      ], { key: ([key]) => key }),
      h("p", {}, muted(`${counted(usage.intervals.rows, "interval")} in rows, ${count(usage.intervals.retired)} in the archive alone, and ${count(usage.intervals.expired)} with only means left. Sizes are before MongoDB compresses them.`)),
    ], usage.packets.bytes > 0 && operatorButton("Reprocess this range", reprocess), isSet && button("Apply now", () => apply(usage), { "data-needs": "admin" })));
  });

  const cancel = (job) => api.send("DELETE", `${base}/jobs/${job}`).then(listing.refresh);
  const listing = poll(signal, 2000, async (running) => {
    const found = (await api.get(`${base}/jobs`, {}, running)).jobs;
    const ended = Math.max(0, ...found.map((job) => job.ended ?? 0));
    if (lastEnded !== undefined && ended !== lastEnded) measuring.refresh();
    lastEnded = ended;
    fill(jobs, found.length > 0 && card("Changes to stored data", table(found, [
      ["Started (UTC)", (job) => formatTime(job.created)],
      ["What", subject, "wrap"],
      ["By", (job) => job.by ?? ""],
      ["State", (job) => [job.state === "running" && meter(job.progress), badge(job.state, TONES[job.state]),
        muted(" ", [job.error, job.waiting_for && `waiting for ${job.waiting_for}`, ...job.warnings].filter(Boolean).join(" "))], "wrap"],
      ...[["Removed", "removed"], ["Added", "added"], ["Retired", "retired"], ["Packets", "packets"]].map(([label, key]) => [label, (job) => (job[key] ? count(job[key]) : "–"), "number"]),
      ["", (job) => job.state === "running" && ["reprocess", "retention"].includes(job.kind) && operatorButton("Cancel", () => cancel(job.job)), "end"],
    ], { key: (job) => job.job, isShort: true })));
    return found.some((job) => job.state === "running");
  }, { on: ["telemetry.job_finished"], vehicle, gapMs: 1000 });
  return [stages, jobs];
}
