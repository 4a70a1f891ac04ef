// Runs: the list, and the ticked ones overlaid at their zeros, with their figures.

import { link, rangeOf, remember } from "../address.js";
import { seriesColour } from "../charts/chart.js";
import { Timeline } from "../charts/timeline.js";
import { fill, h } from "../dom.js";
import { counted, text } from "../format.js";
import { askForRun, askToDelete, runPath } from "../runs/editing.js";
import { figureTable } from "../runs/figures.js";
import { loadTrace, overlay } from "../runs/overlay.js";
import { importButton } from "../telemetry/import.js";
import { picker } from "../telemetry/picker.js";
import { formatDuration, formatElapsed, formatTime } from "../time.js";
import { button, card, code, empty, muted, notice, operatorButton, page, poll, searchField, swatch, table, toast } from "../widgets.js";

// There are as many colours.
const MOST_TICKED = 8;
const MOST_LISTED = 200;
const SETTLE_MS = 120;

export function show({ api, signal, vehicle, parameters }) {
  const ticked = Object.fromEntries(["run", "channel"].map((kind) => [kind, [...new Set(parameters.getAll(kind))].filter(Boolean).slice(0, MOST_TICKED)]));
  // The address's begin and end are elapsed times here. Without them, the view takes in all ticked runs.
  let [runs, channels, contains, isPlaced, settling] = [null, [], "", Boolean(rangeOf(parameters)), null];
  const [list, absent, hint, figures] = [h("div"), h("div"), h("div"), h("div", { class: "stack" })];
  const timeline = new Timeline(signal, { label: "Runs at their zeros", isElapsed: true, onmove, record, showAll: () => change(() => (isPlaced = false)) });
  const showPanes = overlay(timeline);
  const picking = picker((name) => toggle("channel", name));
  const plots = card("Overlay", timeline.element, timeline.buttons());
  const compared = h("div", { class: "sided" }, picking.element, h("div", { class: "stack" }, hint, plots, card("Figures", figures)));

  const chosen = () => ticked.run.flatMap((name, at) => (runs ?? []).filter((each) => each.name === name).map((run) => ({ ...run, colour: seriesColour(at) })));

  function toggle(kind, name) {
    change(() => {
      if (ticked[kind].includes(name)) ticked[kind] = ticked[kind].filter((each) => each !== name);
      else if (ticked[kind].length < MOST_TICKED) ticked[kind].push(name);
      else toast(`A view holds up to ${MOST_TICKED} ${kind}s. Take one off first.`, "warn");
    });
    summing.refresh();
  }

  function change(step) {
    step();
    record(true);
    render();
    drawing.refresh();
  }

  function onmove() {
    isPlaced = true;
    timeline.element.ariaBusy = "true";
    clearTimeout(settling);
    settling = setTimeout(() => drawing.refresh(), SETTLE_MS);
  }

  function record(isStep = false) {
    remember("runs", { vehicle, ...ticked, ...(isPlaced && { begin: timeline.begin, end: timeline.end }) }, isStep);
  }

  /** A run that was added, renamed or deleted here keeps, gets or loses its tick. */
  function edited(before, after) {
    const kept = ticked.run.flatMap((name) => (name !== before ? name : after ?? []));
    ticked.run = before || !after || kept.includes(after) ? kept : [...kept, after].slice(-MOST_TICKED);
    record();
    listing.refresh();
  }

  function row(run) {
    const at = ticked.run.indexOf(run.name);
    return h("label", { class: "check" },
      h("input", { type: "checkbox", "aria-label": `Compare ${run.name}`, checked: at >= 0, onchange: () => toggle("run", run.name) }),
      swatch(at < 0 ? "grid" : seriesColour(at)), h("b", {}, run.name));
  }

  function render() {
    const found = (runs ?? []).filter(({ name, notes }) => `${name} ${notes}`.toLowerCase().includes(contains.toLowerCase())).reverse();
    fill(list, runs && card(null, found.length ? [table(found.slice(0, MOST_LISTED), [
      ["Run", row, "wrap"],
      ["Zero (UTC)", (each) => formatTime(each.zero)],
      ["Span", (each) => h("a", { href: link("telemetry", { vehicle, run: each.name, channel: ticked.channel }), title: "Open in Telemetry" },
        `${formatDuration(each.end - each.begin)} from ${formatElapsed(each.begin - each.zero)}`)],
      ["Notes", (each) => each.notes, "wrap"],
      ["", (each) => [
        operatorButton("Edit…", () => askForRun(api, vehicle, each, ({ name }) => edited(each.name, name)), { "aria-label": `Edit ${each.name}` }),
        operatorButton("Delete…", () => askToDelete(api, vehicle, each, () => edited(each.name)), { "aria-label": `Delete ${each.name}` }),
      ], "end"],
    ], { key: (each) => each.name, isShort: true, stacks: true }),
    found.length > MOST_LISTED && muted(`The latest ${MOST_LISTED} of ${counted(found.length, "run")}. Search for the others.`),
    !chosen().length && h("p", { class: "muted" }, "Tick runs to overlay them at their zeros, and to see their figures.")]
      : empty(contains ? "No run matches" : "No run yet", "A run is a named span of time, such as one test. Add one here, or import a file with ", code("--run NAME"), ".")));
    const unknown = runs ? ticked.run.filter((name) => runs.every((each) => each.name !== name)) : [];
    fill(absent, unknown.map((name) => notice("warn", `Vehicle ${vehicle} has no run ${name}. `, button("Take it off", () => toggle("run", name), { class: "link" }))));
    compared.hidden = !chosen().length;
    plots.hidden = !ticked.channel.length;
    fill(hint, plots.hidden && card(null, empty("Pick a channel to overlay", "Tick channels in the list.")));
    picking.show(channels, ticked.channel);
  }

  async function draw(running) {
    const [shown, names] = [chosen(), [...ticked.channel]];
    if (!shown.length || !names.length) return;
    if (!isPlaced) {
      const [begin, end] = [Math.min(...shown.map((each) => each.begin - each.zero)), Math.max(...shown.map((each) => each.end - each.zero))];
      timeline.show(begin - (end - begin) / 100, end + (end - begin) / 100);
    }
    const view = { begin: timeline.begin, end: timeline.end, points: Math.max(200, Math.min(4000, timeline.element.clientWidth - 96)) };
    const panes = await Promise.all(names.map(async (name) => ({
      name,
      units: text(channels.find((each) => each.name === name)?.units ?? ""),
      traces: await Promise.all(shown.map((run) => loadTrace(api, vehicle, name, run, view, running))),
    })));
    running.throwIfAborted();
    showPanes(panes);
    timeline.element.ariaBusy = null;
  }

  async function sum(running) {
    const asked = chosen().map(async ({ name, colour }) => ({ colour, ...await api.get(`${runPath(vehicle, name)}/stats`, { channel: ticked.channel }, running) }));
    fill(figures, figureTable(await Promise.all(asked)));
  }

  const listing = poll(signal, 5000, async (running) => {
    const before = JSON.stringify([chosen(), channels.length]);
    [{ runs }, { channels }] = await Promise.all(["runs", "channels"].map((path) => api.get(`/vehicles/${vehicle}/${path}`, {}, running)));
    render();
    if (JSON.stringify([chosen(), channels.length]) !== before) for (const each of [drawing, summing]) each.refresh();
  }, { on: ["run.*", "telemetry.stored"], vehicle, gapMs: 2000, restMs: 60_000 });
  const concerns = ({ beg, end }) => chosen().some((each) => !(beg >= each.end || end < each.begin));
  const following = { on: ["telemetry.stored"], vehicle, concerns, gapMs: (took) => Math.max(2000, 10 * took), restMs: 300_000 };
  const [drawing, summing] = [draw, sum].map((step) => poll(signal, 15_000, step, following));
  if (isPlaced) timeline.show(...rangeOf(parameters));
  record();
  render();
  return page("Runs", listing.status, [list, absent, drawing.status, summing.status, compared],
    searchField("Search runs", "", (typed) => {
      contains = typed;
      render();
    }),
    importButton(api, vehicle, ({ run }) => edited(null, run?.name)),
    button("Add a run…", () => askForRun(api, vehicle, {}, ({ name }) => edited(null, name)), { class: "primary", "data-needs": "publish" }));
}
