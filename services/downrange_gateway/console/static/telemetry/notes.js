// The notifications in view. Flight software may write hundreds an hour, so the grave ones come first.

import { h } from "../dom.js";
import { count, counted } from "../format.js";
import { MINUTE, exactTime, formatTime } from "../time.js";
import { badge, button, card, muted, table } from "../widgets.js";
import { parts } from "./marks.js";

const MOST_LISTED = 200;
// Each reads some 50,000 notifications.
const MOST_REQUESTS = 2;
const TONES = { info: "busy", warning: "warn", error: "bad" };
const LEVELS = Object.keys(TONES);
export const NOTES_SHOWN = [["all", "All notes"], ["warning", "Warnings and errors"], ["error", "Errors"], ["none", "No notes"]];
export const gravestFirst = (a, b) => LEVELS.indexOf(b.level) - LEVELS.indexOf(a.level);

/** Gives `{found, until}`. If there are too many to read, `until` is where they break off. */
export async function loadNotes(api, vehicle, view, shown, signal) {
  const found = [];
  let [requests, until] = [0, null];
  for await (const part of shown === "none" ? [] : parts(api, `/vehicles/${vehicle}/plot/notifications`, view, signal)) {
    found.push(...part.notifications.filter((each) => LEVELS.indexOf(each.level) >= LEVELS.indexOf(shown)));
    until = part.next;
    if (++requests === MOST_REQUESTS) break;
  }
  return { found, until };
}

export function noteList({ found, until }, timeline) {
  if (!found.length && until === null) return null;
  const zoomTo = ({ beg, end }) => {
    const margin = Math.max(end - beg, MINUTE);
    timeline.move(beg - margin, end + margin, "select");
    timeline.element.focus();
  };
  const total = found.reduce((sum, each) => sum + each.count, 0);
  const listed = found.toReversed().sort(gravestFirst).slice(0, MOST_LISTED).sort((a, b) => b.beg - a.beg);
  const title = `${counted(total, "notification")}${found.length > MOST_LISTED ? ", of which the gravest and latest are listed" : ""}`;
  return card(title, table(listed, [
    ["Time (UTC)", (note) => button(exactTime(note.beg), () => zoomTo(note), { class: "link", title: "Zoom to it" })],
    ["Severity", (note) => badge(note.severity.slice(0, 20) || note.level, TONES[note.level])],
    ["Source", (note) => note.source, "wrap"],
    ["Text", (note) => [note.text, note.count > 1 && muted(` and ${count(note.count - 1)} more close by`)], "wrap"],
  ], { isShort: true, stacks: true }), until !== null && h("b", { class: "toned warn" }, `Only up to ${formatTime(until)}. Zoom in for the later ones.`));
}
