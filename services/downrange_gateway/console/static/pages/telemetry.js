// Telemetry: which channels are plotted over which time, and fetching what that takes.

import { integer, remember } from "../address.js";
import { seriesColour } from "../charts/chart.js";
import { Timeline } from "../charts/timeline.js";
import { fill, h, isTyping } from "../dom.js";
import { count, counted, text } from "../format.js";
import { Panes } from "../telemetry/panes.js";
import { picker } from "../telemetry/picker.js";
import { toolbar } from "../telemetry/toolbar.js";
import { HOUR, MINUTE, SECOND, exactTime, formatDuration, formatTime, now } from "../time.js";
import { badge, button, card, checkbox, code, empty, poll, table, toast } from "../widgets.js";

const MOST_PLOTTED = 16;
const MOST_NOTES_LISTED = 200;
const LIVE_SPAN = 10 * MINUTE;
const SETTLE_MS = 120;
const TONES = { info: "busy", warning: "warn", error: "bad" };

export function show({ api, signal, vehicle, parameters }) {
  const base = `/vehicles/${vehicle}`;
  const [begin, end] = ["begin", "end"].map((name) => integer(parameters.get(name)));
  const kinds = new Map(["states", "numbers"].flatMap((kind) => parameters.getAll(kind).map((name) => [name, kind])));
  let traces = [];
  let channels = null;
  let liveSpan = integer(parameters.get("live"));
  let isPlaced = begin !== null && end !== null && begin < end;
  let sharesUnits = !parameters.has("apart");
  let [newest, resolution, settling, fetched] = [null, null, null, null];

  const timeline = new Timeline(signal, { label: "Plots", onmove, showAll });
  const panes = new Panes(timeline, { remove: (trace) => toggle(trace.name), switchKind });
  const tools = toolbar(timeline, { showLast, toggleLive, exportAs, record });
  const list = picker(toggle);
  const [nothing, caption, notes] = [h("div"), h("span", { class: "grow" }), h("div")];
  const plots = card(null, [tools.element, timeline.element, h("div", { class: "row caption" }, caption,
    checkbox("One pane for each unit", sharesUnits, (checked) => change(() => (sharesUnits = checked))))]);

  const names = () => traces.map((each) => each.name);
  const extent = (running) => api.get(`${base}/plot/extent`, { channel: names() }, running);

  function add(name) {
    const free = [...Array(MOST_PLOTTED).keys()].find((i) => traces.every((each) => each.place !== i));
    traces.push({ name, place: free, colour: seriesColour(free), marks: [], remark: "Loading…" });
  }

  function toggle(name) {
    change(() => {
      if (names().includes(name)) traces = traces.filter((each) => each.name !== name);
      else if (traces.length < MOST_PLOTTED) add(name);
      else toast(`A view holds up to ${MOST_PLOTTED} channels. Take one off first.`, "warn");
      isPlaced &&= traces.length > 0;
    });
    list.show(channels ?? [], names());
  }

  function switchKind(trace) {
    change(() => {
      kinds.set(trace.name, trace.kind === "numbers" ? "states" : "numbers");
      Object.assign(trace, { kind: kinds.get(trace.name), marks: [], remark: "Loading…" });
    });
  }

  function toggleLive() {
    change(() => (liveSpan = liveSpan ? null : timeline.span > HOUR ? LIVE_SPAN : Math.max(timeline.span, 10 * SECOND)));
  }

  function showAll() {
    change(() => ([isPlaced, liveSpan] = [false, null]));
  }

  async function showLast(span) {
    const last = (await extent().catch(() => ({ end: newest }))).end ?? now();
    if (signal.aborted) return;
    timeline.move(last - span, last, "zoom");
  }

  function onmove(how) {
    [isPlaced, liveSpan] = [true, liveSpan && how === "zoom" ? timeline.span : null];
    tools.show(Boolean(liveSpan));
    timeline.element.ariaBusy = "true";
    clearTimeout(settling);
    settling = setTimeout(() => {
      settling = null;
      if (!signal.aborted) change(() => {});
    }, SETTLE_MS);
  }

  /** A step of the user's, from which Back returns. */
  function change(step) {
    step();
    record(true);
    render();
    fetched = null;
    loading.refresh();
  }

  function record(isStep = false) {
    const range = liveSpan ? { live: liveSpan } : isPlaced ? { begin: timeline.begin, end: timeline.end } : {};
    const forced = (kind) => names().filter((name) => kinds.get(name) === kind);
    const view = { channel: names(), ...range, states: forced("states"), numbers: forced("numbers") };
    remember("telemetry", { vehicle, ...view, apart: sharesUnits ? null : 1 }, isStep);
  }

  function exportAs(format) {
    const name = `vehicle-${vehicle}-${formatTime(timeline.begin).replace(/[-:]/g, "").replace(" ", "T")}Z.${format}`;
    return api.download(`${base}/archive/values`, { channel: names(), begin: timeline.begin, end: timeline.end, format }, name);
  }

  /** Runs every second. A view that stands still is fetched again only to show late data. */
  async function load(running) {
    const patience = fetched && (liveSpan ? 3 * fetched.took : Math.max(10_000, 20 * fetched.took));
    if (!traces.length || settling || (fetched && performance.now() - fetched.at < patience)) return;
    const started = performance.now();
    if (!fetched) timeline.element.ariaBusy = "true";
    if (liveSpan || !isPlaced) place(await extent(running));
    const view = { begin: timeline.begin, end: timeline.end, points: Math.max(200, Math.min(4000, timeline.element.clientWidth - 96)) };
    const answers = await Promise.allSettled([...traces.map((each) => loadTrace(each, view, running)), loadNotes(view, running)]);
    running.throwIfAborted();
    if (!settling) timeline.element.ariaBusy = null;
    const failure = answers.find((each) => each.reason)?.reason;
    if (failure) throw failure;
    fetched = { at: performance.now(), took: performance.now() - started };
  }

  function place({ beg, end }) {
    if (settling) return;
    newest = end;
    const [first, last] = end === null ? [now() - HOUR, now()] : [beg, end];
    // The margin keeps a sample at either end off the frame.
    const margin = Math.ceil((liveSpan ?? last - first) / 100) || SECOND;
    const round = 10 ** Math.min(6, Math.floor(Math.log10(margin)));
    const right = Math.ceil((last + margin) / round) * round;
    timeline.show(liveSpan ? right - liveSpan : Math.floor((first - margin) / round) * round, right);
    if (!liveSpan && end !== null) isPlaced = true;
    record();
  }

  /** An answer that has `next` is the first part of the range. */
  async function* parts(path, view, running) {
    for (let from = view.begin; from !== null; ) {
      const points = Math.ceil((view.points * (view.end - from)) / (view.end - view.begin));
      const part = await api.get(path, { ...view, begin: from, points }, running);
      from = part.next;
      yield part;
    }
  }

  async function loadTrace(trace, view, running) {
    const marks = [];
    try {
      for await (const part of parts(`${base}/plot`, { ...view, channel: trace.name, kind: kinds.get(trace.name) }, running)) {
        marks.push(...part.beg.map((beg, i) => ({ beg, end: part.end[i], val: part.val[i], min: part.min?.[i], max: part.max?.[i] })));
        if (part.next !== null && fetched) continue;
        Object.assign(trace, { kind: part.kind, marks, remark: part.next === null ? null : "Loading…" });
        resolution = part.resolution;
        render();
      }
    } catch (error) {
      if (!running.aborted) Object.assign(trace, { kind: trace.kind ?? "numbers", remark: "Could not be loaded" });
      if (!running.aborted) render();
      throw error;
    }
  }

  async function loadNotes(view, running) {
    const found = [];
    for await (const part of parts(`${base}/plot/notifications`, view, running)) found.push(...part.notifications);
    panes.notes = found;
    timeline.draw();
    fill(notes, found.length > 0 && noteList(found, timeline));
  }

  function render() {
    plots.hidden = notes.hidden = !traces.length;
    fill(nothing, !traces.length && channels && card(null, channels.length
      ? empty("Pick a channel to plot", "Tick channels in the list, or press ", h("kbd", {}, "/"), " to search.")
      : empty(`Vehicle ${vehicle} has no telemetry`, "Import a file with ", code(`downrange telemetry import FILE --vehicle ${vehicle}`), ".")));
    for (const trace of traces) {
      const { units, type, labels } = channels?.find((each) => each.name === trace.name) ?? {};
      Object.assign(trace, { units: text(units ?? ""), labels, canSwitch: kinds.has(trace.name) || /int|bool/i.test(text(type ?? "")) });
    }
    panes.show(traces.filter((each) => each.kind), sharesUnits);
    tools.show(Boolean(liveSpan));
    fill(caption, resolution ? [
      `${formatDuration(timeline.span)} at a resolution of ${formatDuration(resolution)}. `,
      liveSpan && newest !== null ? `Following the newest sample, at ${formatTime(newest)}.`
        : "Lines are means, and bands reach from minimum to maximum. Drag to zoom.",
    ] : "Loading…");
  }

  for (const name of [...new Set(parameters.getAll("channel"))].filter(Boolean).slice(0, MOST_PLOTTED)) add(name);
  if (isPlaced) timeline.show(begin, end);
  if (liveSpan <= 0) liveSpan = null;
  const loading = poll(signal, 1000, load);
  const listing = poll(signal, 15_000, async (running) => {
    const [real, { derived }] = await Promise.all(["channels", "plot/derived"].map((path) => api.get(`${base}/${path}`, {}, running)));
    const made = derived.filter(({ name }) => real.channels.every((each) => each.name !== name));
    channels = [...real.channels, ...made.map((each) => ({ name: each.name, type: "derived", description: `${each.function} of ${each.source}` }))];
    list.show(channels, names());
    render();
  });
  addEventListener("keydown", (event) => !isTyping(event) && event.key.toLowerCase() === "l" && traces.length && toggleLive(), { signal });
  record();
  render();
  return h("div", { class: "sided" }, h("h1", { class: "unseen" }, "Telemetry"), list.element,
    h("div", { class: "stack" }, listing.status, loading.status, nothing, plots, notes));
}

function noteList(found, timeline) {
  const zoomTo = ({ beg, end }) => {
    const margin = Math.max(end - beg, MINUTE);
    timeline.move(beg - margin, end + margin, "select");
    timeline.element.focus();
  };
  const total = found.reduce((sum, each) => sum + each.count, 0);
  const title = `${counted(total, "notification")}${found.length > MOST_NOTES_LISTED ? ", of which the latest are listed" : ""}`;
  return card(title, table(found.slice(-MOST_NOTES_LISTED).reverse(), [
    ["Time (UTC)", (note) => button(exactTime(note.beg), () => zoomTo(note), { class: "link", title: "Zoom to it" })],
    ["Severity", (note) => badge(note.severity.slice(0, 20) || note.level, TONES[note.level])],
    ["Source", (note) => note.source, "wrap"],
    ["Text", (note) => [note.text, note.count > 1 && h("span", { class: "muted" }, ` and ${count(note.count - 1)} more close by`)], "wrap"],
  ], { isShort: true }));
}
