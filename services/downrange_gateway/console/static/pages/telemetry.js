// Telemetry: which channels are plotted over which time, and fetching what that takes.

import { integer, rangeOf, remember } from "../address.js";
import { showLimits } from "../alarms/limits.js";
import { seriesColour } from "../charts/chart.js";
import { Timeline } from "../charts/timeline.js";
import { fill, h, isTyping, throttled } from "../dom.js";
import { text } from "../format.js";
import { listen } from "../live.js";
import { runMenu } from "../runs/choosing.js";
import { askForExport } from "../telemetry/export.js";
import { showFormulas } from "../telemetry/formulas.js";
import { importButton } from "../telemetry/import.js";
import { addPushed, marksOf, parts, withPushed } from "../telemetry/marks.js";
import { NOTES_SHOWN, loadNotes, noteList } from "../telemetry/notes.js";
import { Panes } from "../telemetry/panes.js";
import { picker } from "../telemetry/picker.js";
import { toolbar } from "../telemetry/toolbar.js";
import { HOUR, MINUTE, SECOND, formatDuration, formatTime, now } from "../time.js";
import { card, checkbox, choice, code, empty, poll, toast } from "../widgets.js";

const MOST_PLOTTED = 16;
const LIVE_SPAN = 10 * MINUTE;
const SETTLE_MS = 120;
const PUSHED_AT_ONCE = 100;
const NO_MARKS = { marks: [], others: [] };

// A time that jumps far into the future is a broken clock's, and is not followed.
const DAY_US = 86_400e6;
const later = (known, time) => (known !== null && time > Date.now() * 1000 + DAY_US && time > known + DAY_US / 2 ? known : Math.max(known, time));

export function show({ api, signal, vehicle, parameters }) {
  const base = `/vehicles/${vehicle}`;
  const kinds = new Map(["states", "numbers"].flatMap((kind) => parameters.getAll(kind).map((name) => [name, kind])));
  let traces = [];
  let channels = null;
  let liveSpan = Math.max(0, integer(parameters.get("live"))) || null;
  // Until the range is placed, it is to be the `lastSpan` up to the newest sample, or else everything.
  let [isPlaced, lastSpan] = [Boolean(rangeOf(parameters)), null];
  let sharesUnits = !parameters.has("apart");
  let notesShown = NOTES_SHOWN.find(([each]) => each === parameters.get("notes"))?.[0] ?? "all";
  let [newest, resolution, settling, isFetched, isStepDue] = [null, null, null, false, false];

  const timeline = new Timeline(signal, { label: "Plots", onmove, record, showAll: () => showLast(null) });
  const panes = new Panes(timeline, { remove: (trace) => toggle(trace.name), switchKind, showLimits: ({ name }) => showLimits(api, vehicle, name, limiting.refresh) });
  const importer = () => importButton(api, vehicle, () => listing.refresh());
  const runs = () => runMenu(api, vehicle, (begin, end) => timeline.move(begin, end, "select"), () => timeline);
  const tools = toolbar(timeline, { importer, runs, showLast, toggleLive, askForExport: () => askForExport(api, vehicle, names(), timeline) });
  const list = picker(toggle, () => showFormulas(api, vehicle, onformula));
  const [nothing, caption, notes] = [h("div"), h("span", { class: "grow" }), h("div")];
  const plots = card(null, [tools.element, timeline.element, h("div", { class: "row caption" }, caption,
    choice("Notes", NOTES_SHOWN, notesShown, (shown) => change(() => (notesShown = shown))),
    checkbox("One pane for each unit", sharesUnits, (checked) => change(() => (sharesUnits = checked))))]);

  const names = () => traces.map((each) => each.name);

  function add(name) {
    const free = [...Array(MOST_PLOTTED).keys()].find((i) => traces.every((each) => each.place !== i));
    traces.push({ name, place: free, colour: seriesColour(free), fetched: NO_MARKS, pushed: [], remark: "Loading…" });
  }

  function toggle(name) {
    change(() => {
      if (names().includes(name)) traces = traces.filter((each) => each.name !== name);
      else if (traces.length < MOST_PLOTTED) add(name);
      else toast(`A view holds up to ${MOST_PLOTTED} channels. Take one off first.`, "warn");
      isPlaced &&= traces.length > 0;
    });
    list.show(channels ?? [], names());
    limiting.refresh();
  }

  function onformula(name) {
    listing.refresh();
    if (name && !names().includes(name)) toggle(name);
    else reload();
  }

  function switchKind(trace) {
    change(() => {
      kinds.set(trace.name, trace.kind === "numbers" ? "states" : "numbers");
      Object.assign(trace, { kind: kinds.get(trace.name), fetched: NO_MARKS, remark: "Loading…" });
    });
  }

  function toggleLive() {
    change(() => {
      lastSpan = isPlaced ? null : liveSpan;
      liveSpan = liveSpan ? null : timeline.span > HOUR || !isPlaced ? LIVE_SPAN : Math.max(timeline.span, 10 * SECOND);
    });
  }

  function showLast(span) {
    [isPlaced, lastSpan, liveSpan] = [false, span, liveSpan && span];
    // Only the answer tells whether this is another view, and so a step of the history.
    isStepDue = true;
    reload();
  }

  function onmove(how) {
    [isPlaced, isStepDue, liveSpan] = [true, false, liveSpan && how === "zoom" ? timeline.span : null];
    tools.show(Boolean(liveSpan));
    timeline.element.ariaBusy = "true";
    clearTimeout(settling);
    settling = setTimeout(() => signal.aborted || reload(), SETTLE_MS);
  }

  /** A step of the user's, from which Back returns. */
  function change(step) {
    step();
    record(true);
    reload();
  }

  function reload() {
    clearTimeout(settling);
    [settling, isFetched] = [null, false];
    pushes.watch(liveSpan ? names() : []);
    render();
    loading.refresh();
  }

  function record(isStep = false) {
    const range = liveSpan ? { live: liveSpan } : isPlaced ? { begin: timeline.begin, end: timeline.end } : {};
    const forced = (kind) => names().filter((name) => kinds.get(name) === kind);
    const view = { channel: names(), ...range, states: forced("states"), numbers: forced("numbers") };
    remember("telemetry", { vehicle, ...view, apart: sharesUnits ? null : 1, notes: notesShown === "all" ? null : notesShown }, isStep);
  }

  async function load(running) {
    if (!traces.length || settling) return;
    const started = performance.now();
    if (!isFetched) timeline.element.ariaBusy = "true";
    if (liveSpan || !isPlaced) {
      const { beg, end } = await api.get(`${base}/plot/extent`, { channel: names() }, running);
      if (settling) return;
      const pushed = traces.flatMap((each) => each.pushed).filter((each) => each.at > started);
      place(beg, pushed.reduce((last, each) => later(last, each.end), end));
      record(isStepDue);
      isStepDue = false;
    }
    const view = { begin: timeline.begin, end: timeline.end, points: Math.max(200, Math.min(4000, timeline.element.clientWidth - 96)) };
    const answers = await Promise.allSettled([...traces.map((each) => loadTrace(each, view, started, running)), showNotes(view, running)]);
    running.throwIfAborted();
    if (!settling) timeline.element.ariaBusy = null;
    const failure = answers.find((each) => each.reason)?.reason;
    if (failure) throw failure;
    isFetched = true;
  }

  function place(beg, end) {
    newest = end;
    const [first, last] = end === null ? [now() - HOUR, now()] : [beg, end];
    const span = liveSpan ?? lastSpan;
    // The margin keeps a sample at either end off the frame.
    const margin = Math.ceil((span ?? last - first) / 100) || SECOND;
    const round = 10 ** Math.min(6, Math.floor(Math.log10(margin)));
    const right = Math.ceil((last + margin) / round) * round;
    timeline.show(span ? right - span : Math.floor((first - margin) / round) * round, right);
    isPlaced = end !== null || span !== null;
    if (isPlaced) lastSpan = null;
  }

  async function loadTrace(trace, view, started, running) {
    let fetched = NO_MARKS;
    try {
      for await (const part of parts(api, `${base}/plot`, { ...view, channel: trace.name, kind: kinds.get(trace.name) }, running)) {
        const { marks, others } = marksOf(part);
        fetched = { marks: fetched.marks.concat(marks), others: fetched.others.concat(others) };
        if (part.next !== null && isFetched) continue;
        const { kind, known: isKnown, member_of: memberOf, omitted } = part;
        const pushed = trace.pushed.filter((each) => each.at > started);
        Object.assign(trace, { kind, fetched, pushed, isKnown, memberOf, omitted, remark: part.next === null ? null : "Loading…" });
        resolution = part.resolution;
        render();
      }
    } catch (error) {
      if (!running.aborted) Object.assign(trace, { kind: trace.kind ?? "numbers", remark: "Could not be loaded" });
      if (!running.aborted) render();
      throw error;
    }
  }

  async function showNotes(view, running) {
    const loaded = await loadNotes(api, vehicle, view, notesShown, running);
    panes.notes = loaded.found;
    timeline.draw();
    fill(notes, noteList(loaded, timeline));
  }

  const follow = throttled(signal, () => {
    const last = traces.reduce((found, each) => later(found, each.pushed.at(-1)?.end ?? found), newest);
    if (liveSpan && !settling && newest !== null && last > newest) place(null, last);
    render();
  });

  function onsamples(pushed) {
    for (const trace of traces) if (Object.hasOwn(pushed, trace.name)) addPushed(trace, pushed[trace.name]);
    follow();
  }

  function render() {
    plots.hidden = notes.hidden = !traces.length;
    fill(nothing, !traces.length && channels && card(null, channels.length
      ? empty("Pick a channel to plot", "Tick channels in the list, or press ", h("kbd", {}, "/"), " to search.")
      : empty(`Vehicle ${vehicle} has no telemetry`, "Import a file with ", code(`downrange telemetry import FILE --vehicle ${vehicle}`), ".")),
    !traces.length && channels && h("div", { class: "row actions" }, importer()));
    for (const trace of traces) {
      const listed = channels?.find((each) => each.name === trace.name);
      Object.assign(trace, withPushed(trace), {
        units: text(listed?.units ?? ""),
        labels: listed?.labels,
        canSwitch: kinds.has(trace.name) || /int|bool/i.test(text(listed?.type ?? "")),
        canHaveLimits: Boolean(listed),
        isUnknown: trace.isKnown === false && channels !== null && !listed,
      });
    }
    panes.show(traces.filter((each) => each.kind), sharesUnits);
    tools.show(Boolean(liveSpan));
    fill(caption, resolution ? [
      `${formatDuration(timeline.span)} at a resolution of ${formatDuration(resolution)}. `,
      liveSpan && newest !== null ? `Following the newest sample, at ${formatTime(newest)}.`
        : "Lines are means, and bands reach from minimum to maximum.",
    ] : "Loading…");
  }

  for (const name of [...new Set(parameters.getAll("channel"))].filter(Boolean).slice(0, MOST_PLOTTED)) add(name);
  if (isPlaced) timeline.show(...rangeOf(parameters));
  const on = ["telemetry.stored"];
  // A view that stands still changes only if what was stored lies in it.
  const concerns = ({ beg, end }) => Boolean(liveSpan) || !isPlaced || !(beg >= timeline.end || end < timeline.begin);
  const gapMs = (took) => Math.max(1000, isFetched ? (liveSpan ? 3 : 20) * took : 0);
  const loading = poll(signal, 1000, load, { on, vehicle, concerns, gapMs, restMs: 60_000 });
  const pushes = listen(signal, { vehicle, last: PUSHED_AT_ONCE, onsamples });
  const listing = poll(signal, 15_000, async (running) => {
    ({ channels } = await api.get(`${base}/channels`, {}, running));
    list.show(channels, names());
    render();
  }, { on, vehicle, gapMs: 5000, restMs: 60_000 });
  // No event tells of new limits, or that another context holds.
  const limiting = poll(signal, 5000, async (running) => {
    if (!traces.length) return;
    const { limits } = await api.get(`${base}/limits`, { channel: names() }, running);
    for (const trace of traces) trace.limits = limits.find((each) => each.channel === trace.name);
    render();
  }, { on: ["alarm.*"], vehicle, gapMs: 1000, restMs: 10_000 });
  addEventListener("keydown", (event) => {
    if (isTyping(event) || event.key.toLowerCase() !== "l" || !traces.length) return;
    event.preventDefault();
    if (!event.repeat) toggleLive();
  }, { signal });
  pushes.watch(liveSpan ? names() : []);
  record();
  render();
  return h("div", { class: "sided" }, h("h1", { class: "unseen" }, "Telemetry"), list.element,
    h("div", { class: "stack" }, listing.status, loading.status, limiting.status, nothing, plots, notes));
}
