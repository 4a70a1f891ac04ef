// The table of current values. Those in sight are pushed, and all are fetched now and then for the search.

import { link, namesThatFit } from "../address.js";
import { levelBadge, rank } from "../alarms/levels.js";
import { showLimits } from "../alarms/limits.js";
import { fill, h, throttled } from "../dom.js";
import { count, counted, reading, text } from "../format.js";
import { listen } from "../live.js";
import { MINUTE, MS, exactTime, formatTime, formatWait } from "../time.js";
import { badge, button, card, checkbox, code, empty, muted, poll, searchField, table } from "../widgets.js";

const PAGE = 50;
const LIVE_SPAN = 10 * MINUTE;

const ageOf = ({ silent, at }) => silent + (performance.now() - at) * MS;
const isStale = (row) => row.stale || ageOf(row) > row.stale_after;
const isOut = ({ level, valid }) => rank(level) >= 0 || !valid;

/** `view` is `{contains, out}`, and `record(view)` puts it into the address. */
export function currentValues({ api, signal, vehicle }, view, record) {
  const path = `/vehicles/${vehicle}/latest`;
  const [listed, rows] = [h("div"), new Map()];
  let [matching, first, isLoaded] = [[], 0, false];
  const inSight = () => matching.slice(first, first + PAGE);

  function take(channels, asked) {
    const at = performance.now();
    for (const each of channels) {
      const held = rows.get(each.name);
      if (held?.asked > asked) continue;
      // What was pushed while the answer was on its way is newer than it.
      const pushed = held?.pushedAt > asked && held.beg > each.beg && { beg: held.beg, val: held.val, silent: held.silent, at: held.at, pushedAt: held.pushedAt, stale: false };
      rows.set(each.name, { ...each, at, asked, ...pushed });
    }
  }

  function onsamples(channels) {
    const at = performance.now();
    for (const [name, [{ beg, val }]] of Object.entries(channels)) {
      if (beg >= rows.get(name)?.beg) Object.assign(rows.get(name), { beg, val, silent: 0, stale: false, at, pushedAt: at });
    }
    draw();
  }

  function search() {
    const words = view.contains.toLowerCase().split(/\s+/);
    const matches = (row) => words.every((word) => `${row.name} ${text(row.units ?? "")}`.toLowerCase().includes(word));
    matching = [...rows.values()].filter((row) => matches(row) && (!view.out || isOut(row))).map((row) => row.name).sort();
    if (first >= matching.length) first = 0;
    pushes.watch(inSight());
    draw();
  }

  function turnTo(row, change = {}) {
    first = row;
    record(Object.assign(view, change));
    search();
    (change.out ? all : shown).refresh();
  }

  function valueOf(row) {
    return h("b", { class: isStale(row) ? "muted" : rank(row.level) >= 0 ? `toned level-${row.level}` : null }, reading(row.val));
  }

  const draw = throttled(signal, () => {
    if (!isLoaded) return;
    if (!rows.size) return fill(listed, empty(`Vehicle ${vehicle} has no telemetry`, "Import a file with ", code(`downrange telemetry import FILE --vehicle ${vehicle}`), "."));
    if (!matching.length) return fill(listed, empty(view.contains ? "No channel matches" : "No channel is out of its limits"));
    const refresh = () => [shown, all].forEach((each) => each.refresh());
    fill(listed, table(inSight().map((name) => rows.get(name)), [
      ["Channel", ({ name }) => h("a", { href: link("telemetry", { vehicle, channel: name, live: LIVE_SPAN }) }, name), "wrap"],
      ["Value", valueOf, "wrap number"],
      ["Units", (row) => muted(text(row.units ?? "")), "wrap units"],
      ["State", (row) => h("span", { class: "marks" }, row.level && levelBadge(row.level), !row.valid && badge("invalid", "warn"), isStale(row) && badge("stale", "plain"))],
      ["Age", (row) => formatWait(ageOf(row)), "number"],
      ["Time (UTC)", (row) => h("span", { class: "muted", title: exactTime(row.beg) }, formatTime(row.beg)), "optional"],
      ["", ({ name }) => button("Limits…", () => showLimits(api, vehicle, name, refresh), { class: "quiet", "aria-label": `Limits of ${name}` }), "end"],
    ], { key: (row) => row.name, stacks: true }),
    h("p", { class: "row actions" }, matching.length <= PAGE ? muted(counted(matching.length, "channel")) : [
      muted(`${count(first + 1)} to ${count(first + inSight().length)} of ${count(matching.length)}`),
      button("Previous", () => turnTo(first - PAGE), { disabled: !first }),
      button("Next", () => turnTo(first + PAGE), { disabled: first + PAGE >= matching.length })]));
  });

  const on = ["telemetry.stored", "alarm.*"];
  const all = poll(signal, 5000, async (running) => {
    const asked = performance.now();
    const { channels } = await api.get(path, {}, running);
    const names = new Set(channels.map((each) => each.name));
    for (const name of rows.keys()) if (!names.has(name)) rows.delete(name);
    take(channels, asked);
    isLoaded = true;
    search();
    // Of a long list, only the names are needed, unless the levels choose what is shown.
  }, { on, vehicle, gapMs: (took) => Math.max(1000, Math.min(30_000, (rows.size > PAGE && !view.out ? 150 : 20) * took)) });

  // Only the gateway can give a value its level, which may depend on other channels and on the past.
  async function fetchShown(running) {
    for (let rest = inSight(); rest.length; ) {
      const [channel, asked] = [namesThatFit(rest), performance.now()];
      take((await api.get(path, { channel }, running)).channels, asked);
      rest = rest.slice(channel.length);
    }
    draw();
  }
  const shown = poll(signal, 5000, fetchShown, { on: ["alarm.*"], vehicle, gapMs: 100, restMs: 60_000 });
  poll(signal, 2000, (running) => rows.size > PAGE && fetchShown(running), { on, vehicle, gapMs: 1000, restMs: 60_000 });
  const pushes = listen(signal, { vehicle, last: 1, onsamples });
  const ageing = setInterval(draw, 1000);
  signal.addEventListener("abort", () => clearInterval(ageing));
  fill(all.status, muted("Loading…"));
  return card("Current values", h("div", { class: "stack values" }, all.status, listed),
    checkbox("Only out of limits", Boolean(view.out), (checked) => turnTo(0, { out: checked ? 1 : null })),
    searchField("Search channels", view.contains, (contains) => turnTo(0, { contains })));
}
