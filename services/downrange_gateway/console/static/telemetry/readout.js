// What lies under the cursor.

import { Wide, exact, mean } from "../format.js";
import { gravestFirst } from "./notes.js";

/** The marks at a time or, failing that, the nearest within reach. */
export function marksAt(marks, time, reach) {
  const distance = ({ beg, end }) => Math.max(0, beg - time, time - Math.max(beg, end - 1));
  const least = marks.reduce((found, each) => Math.min(found, distance(each)), reach);
  return marks.filter((each) => distance(each) === least);
}

export function notesNear(notes, time, reach) {
  const near = notes.filter(({ beg, end }) => beg - reach <= time && time <= end + reach);
  return near.sort((a, b) => gravestFirst(a, b) || Math.abs(a.beg - time) - Math.abs(b.beg - time)).slice(0, 3)
    .filter((each, i) => !i || each.level !== "info");
}

/** A sample is given exactly, and a mean is called one. */
function valueOf({ val, min, max, digits }, units) {
  if (digits) return `${exact(new Wide(digits))} ${units}`;
  // These may stand for several integers, which differ in digits that a double does not have.
  const about = [min, max].some((each) => Math.abs(each) >= 2 ** 53 && Math.abs(each) <= 2 ** 64) ? "about " : "";
  return min < max ? `mean ${mean(val, min, max)} ${units} (${about}${exact(min)} to ${exact(max)})` : `${about}${exact(val)} ${units}`;
}

export function numbersAt({ name, units, colour, marks, others, omitted }, time, reach) {
  const isBrief = (each) => each.isInstant || each.end - each.beg < reach / 4;
  const lasting = marksAt(marks.filter((each) => !each.isInstant), time, reach).slice(-1);
  // No cursor can hit these, and they may lie within a sample that lasts.
  const instants = marksAt(marks.filter((each) => each.isInstant), time, reach).slice(-1);
  const texts = marksAt(others, time, reach).filter((each) => isBrief(each) || !lasting.length || holds(each, time));
  const numbers = [...lasting.filter((each) => isBrief(each) || holds(each, time) || !texts.some((other) => holds(other, time))), ...instants];
  const found = [...numbers.map((each) => valueOf(each, units)), ...texts.map((each) => each.val)];
  return (found.length ? found : [omitted?.length ? "no finite number" : "no data"]).map((value) => [colour, name, value]);
}

const holds = ({ beg, end }, time) => beg <= time && time < end;
