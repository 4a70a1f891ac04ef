// A channel's marks, fetched or pushed. A number's is `{beg, end, val, min, max, isInstant, digits}`.
// A state's is `{beg, end, val}`, and so are the `others` among numbers, such as text and NaN.

import { Wide, text } from "../format.js";

const MOST_PUSHED = 2000;

/** An answer that has `next` is the first part of the range. */
export async function* parts(api, path, view, signal) {
  for (let from = view.begin; from !== null; ) {
    const points = Math.ceil((view.points * (view.end - from)) / (view.end - view.begin));
    const part = await api.get(path, { ...view, begin: from, points }, signal);
    from = part.next;
    yield part;
  }
}

const rows = (columns) => columns?.beg.map((beg, i) => ({ beg, end: columns.end[i], val: columns.val[i] })) ?? [];

export function marksOf(part) {
  const instants = new Set(part.instants);
  const marks = rows(part).map((mark, i) =>
    Object.assign(mark, { min: part.min?.[i], max: part.max?.[i], isInstant: instants.has(i), digits: part.digits?.[i] }));
  return { marks, others: rows(part.others) };
}

/** Pushed samples are drawn at once, until a fetch that began after them has answered. */
export function addPushed(trace, samples) {
  const at = performance.now();
  trace.pushed = [...trace.pushed, ...samples.map((each) => ({ ...each, at }))].slice(-MOST_PUSHED);
}

export function withPushed({ kind, fetched, pushed }) {
  if (!pushed.length) return fetched;
  const [marks, others] = [[...fetched.marks], [...fetched.others]];
  for (const { beg, end, val } of pushed) {
    const isNumber = kind === "numbers" && (["number", "boolean"].includes(typeof val) || val instanceof Wide);
    const digits = val instanceof Wide ? String(val) : undefined;
    if (isNumber) marks.push({ beg, end, val: +val, min: +val, max: +val, isInstant: beg === end, digits });
    else (kind === "numbers" ? others : marks).push({ beg, end, val: text(val) });
  }
  return { marks: marks.sort((a, b) => a.beg - b.beg), others };
}
