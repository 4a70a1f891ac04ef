// The open alarms of all vehicles. The top bar counts them on every page, and some pages list them.

import { fill, h } from "../dom.js";
import { count } from "../format.js";
import { badge, notice, poll } from "../widgets.js";
import { levelBadge, rank, worst } from "./levels.js";

export const MOST_ALARMS = 500;
export const needsAttention = (alarm) => !alarm.acknowledged && !alarm.shelved;

/** What needs attention first, then the gravest, then the latest. */
export function mostUrgentFirst(a, b) {
  return a.shelved - b.shelved || needsAttention(b) - needsAttention(a) || rank(b.level) - rank(a.level) || b.beg - a.beg;
}

/** `show(answer)` gets null while the alarms cannot be read. `parameters()` may narrow them. */
export function followAlarms({ api, signal }, show, { vehicle, parameters = () => ({}), runsHidden } = {}) {
  return poll(signal, 3000, async (running) => {
    const path = vehicle == null ? "/alarms" : `/vehicles/${vehicle}/alarms`;
    const found = await api.get(path, { limit: MOST_ALARMS, ...parameters() }, running).catch((error) => {
      if (!running.aborted) show(null);
      throw error;
    });
    show(found);
    return !found.checked;
  }, { on: ["alarm.*"], vehicle, gapMs: 100, restMs: 10_000, runsHidden });
}

export function uncheckedNotice({ checked }) {
  return !checked && notice("warn", "Some stored data has not been checked against its limits yet, so alarms may be missing. ", h("a", { href: "#/health" }, "Open Health"));
}

/** Keeps the count in `element`, and in front of the tab's `title`, also while the tab is hidden. */
export function countAlarms(context, element, title) {
  followAlarms(context, (found) => {
    const open = found?.alarms.filter((each) => !each.shelved) ?? [];
    const fresh = open.filter(needsAttention);
    const total = `${count(open.length)}${found?.more ? "+" : ""}`;
    const level = worst((fresh.length ? fresh : open).map((each) => each.level));
    const label = [`${total} alarm${total === "1" ? "" : "s"}`, h("span", { class: "optional" }, found?.more ? `, ${level} or worse` : `, ${fresh.length ? `${count(fresh.length)} new, ` : ""}${level}`)];
    // No alarms must never be claimed while nobody can tell.
    const doubt = !found ? "Alarms unknown" : !found.checked && "Unchecked data";
    fill(element, open.length > 0 && levelBadge(level, label), doubt ? badge(doubt, "warn") : !open.length && badge(found.more ? "Many shelved" : "No alarms", "plain"));
    element.classList.toggle("urgent", fresh.length > 0);
    element.hidden = false;
    document.title = (open.length ? `(${total}) ` : "") + title;
  }, { runsHidden: true });
}
