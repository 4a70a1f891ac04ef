// Archive: a vehicle's intervals on a timeline, fresh or stale and why, and their rebuilds.

import { rangeOf, remember } from "../address.js";
import { showMending } from "../archive/mending.js";
import { Chart } from "../charts/chart.js";
import { Timeline } from "../charts/timeline.js";
import { fill, h } from "../dom.js";
import { bytes, count, counted } from "../format.js";
import { runMenu } from "../runs/choosing.js";
import { formatDuration, formatTime, now } from "../time.js";
import { badge, card, checkbox, empty, figures, meter, muted, operatorButton, page, poll, swatch, table, toast } from "../widgets.js";

const MOST_LISTED = 100;
const JOB_TONES = { queued: "plain", running: "busy", done: "good", failed: "bad", cancelled: "plain" };
const COLOURS = { good: "fresh", warn: "stale", bad: "bad" };
const sum = (rows, key) => rows.reduce((total, each) => total + each[key], 0);
const isActive = (job) => ["queued", "running"].includes(job.state);
const toneOf = ({ stale, reason }) => (!stale ? "good" : reason === "corrupt" ? "bad" : "warn");

function due({ stale, due: time }) {
  if (!stale) return "";
  if (time === null) return "on request";
  return time > now() ? `in ${formatDuration(Math.ceil((time - now()) / 1e6) * 1e6)}` : "now";
}

export function show({ api, signal, vehicle, parameters }) {
  const base = `/vehicles/${vehicle}/archive`;
  let [intervals, showsAll, onlyStale] = [[], !rangeOf(parameters), parameters.has("stale")];
  const [summary, listed, jobs] = [h("div"), h("div"), h("div")];
  const timeline = new Timeline(signal, { label: "Intervals", showAll: () => change(true), onmove: () => frame(false), record });
  const seen = () => intervals.filter((each) => each.end > timeline.begin && each.beg < timeline.end);
  timeline.body.append(new Chart(timeline, { label: "Intervals over time", height: 56, hasTimeAxis: true, paint, read }).element);
  const overview = card("Intervals", [timeline.element, h("div", { class: "legend" },
    [["good", "fresh: read from the archive"], ["warn", "stale: read from the sample store, which is slower"], ["bad", "corrupt"]]
      .map(([tone, label]) => h("span", { class: "muted" }, swatch(COLOURS[tone]), label)))],
  timeline.buttons(), runMenu(api, vehicle, (begin, end) => timeline.move(begin, end, "select")),
  operatorButton("Rebuild this range", () => rebuild(timeline.begin, timeline.end), { class: "primary" }));
  overview.hidden = true;

  function paint({ x, height, use, box }) {
    // Stale ones stand taller, so that colour is not all that tells them apart, and lie on top.
    for (const tone of ["good", "warn", "bad"]) {
      for (const { beg, end } of seen().filter((each) => toneOf(each) === tone)) {
        const gap = x(end) - x(beg) > 6 ? (timeline.span / timeline.element.clientWidth) * 1.2 : 0;
        const top = tone === "good" ? 22 : 6;
        use(COLOURS[tone]);
        box(beg + gap, end - gap, top, height - top);
      }
    }
  }

  function read(time) {
    return intervals.filter((each) => each.beg <= time && time < each.end).map((each) =>
      [COLOURS[toneOf(each)], `Interval ${each.index}`, each.stale ? `stale: ${each.reason}` : `fresh, ${counted(each.samples, "sample")}`]);
  }

  async function rebuild(begin, end) {
    const job = await api.send("POST", `${base}/rebuild`, { json: { begin, end } });
    toast(`Rebuilding ${counted(job.intervals, "interval")}.`);
    refresh();
  }

  function record(isStep = false) {
    const range = showsAll ? {} : { begin: timeline.begin, end: timeline.end };
    remember("archive", { vehicle, ...range, stale: onlyStale ? 1 : null }, isStep);
  }

  function change(all) {
    frame(all);
    record(true);
  }

  function frame(all) {
    showsAll = all;
    if (all && intervals.length) timeline.show(intervals[0].beg, intervals.at(-1).end);
    else timeline.draw();
    const rows = seen().filter((each) => each.stale || !onlyStale).reverse();
    const title = rows.length > MOST_LISTED ? `The latest ${MOST_LISTED} of ${count(rows.length)} in this range` : `${counted(rows.length, "interval")} in this range`;
    fill(listed, intervals.length > 0 && card(title, rows.length > 0 && table(rows.slice(0, MOST_LISTED), [
      ["Begin (UTC)", (each) => formatTime(each.beg)],
      ["End", (each) => formatTime(each.end)],
      ["State", (each) => badge(each.stale ? "stale" : "fresh", toneOf(each))],
      ["Why", (each) => each.reason],
      ["Rows", (each) => (each.retired ? "retired" : "")],
      ["Rebuild due", due],
      ["Samples", (each) => (each.bytes ? count(each.samples) : "–"), "number"],
      ["Size", (each) => (each.bytes ? bytes(each.bytes) : "–"), "number"],
      ["", (each) => operatorButton("Rebuild", () => rebuild(each.beg, each.end), { "aria-label": `Rebuild interval ${each.index}` }), "end"],
    ], { key: (each) => String(each.index), isShort: true }), checkbox("Only stale", onlyStale, (checked) => {
      onlyStale = checked;
      change(showsAll);
    })));
  }

  const cancel = (job) => api.send("DELETE", `/archive/jobs/${job}`).then(refresh);
  const { refresh, status } = poll(signal, 2000, async (running) => {
    const [info, work] = await Promise.all([api.get(`${base}/info`, {}, running), api.get("/archive/jobs", { vehicle }, running)]);
    ({ intervals } = info);
    const stale = intervals.filter((each) => each.stale).length;
    overview.hidden = !intervals.length;
    fill(summary, intervals.length ? figures(
      ["Fresh", count(intervals.length - stale), `of ${counted(intervals.length, "interval")}`],
      ["Stale", count(stale), `automatic rebuilds are ${info.automatic ? "on" : "off"}`, stale && "warn"],
      ["Archived", bytes(sum(intervals, "bytes")), counted(sum(intervals, "samples"), "sample")],
      ["Archived up to", formatTime(info.coverage_end), "UTC"],
    ) : card(null, empty("Nothing to archive yet", `Intervals appear here once vehicle ${vehicle} has telemetry.`)));
    frame(showsAll);
    fill(jobs, work.jobs.length > 0 && card("Rebuilds", table(work.jobs.slice(0, MOST_LISTED), [
      ["Started (UTC)", (job) => formatTime(job.created)],
      ["Cause", (job) => job.reason],
      ["State", (job) => [badge(job.state, JOB_TONES[job.state]), job.error && muted(" ", job.error)], "wrap"],
      ["Intervals", (job) => [meter(job.rebuilt / job.intervals, JOB_TONES[job.state]), `${count(job.rebuilt)} of ${count(job.intervals)}`]],
      ["Samples", (job) => count(job.samples), "number"],
      ["", (job) => isActive(job) && operatorButton("Cancel", () => cancel(job.job)), "end"],
    ], { key: (job) => job.job, isShort: true })));
    // No event tells of a rebuild that is coming due, or has begun.
    return work.jobs.some(isActive) || intervals.some((each) => each.stale && each.due !== null);
  }, { on: ["archive.*", "telemetry.stored"], vehicle, gapMs: 1000 });
  if (!showsAll) timeline.show(...rangeOf(parameters));
  record();
  const mending = showMending({ api, signal, vehicle }, () => [timeline.begin, timeline.end]);
  return page("Archive", status, [summary, overview, listed, jobs, ...mending]);
}
