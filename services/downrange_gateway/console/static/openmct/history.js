// Open MCT's requests for stored data. Its times are milliseconds, and include their end.

import { count } from "../format.js";
import { datumOf } from "./values.js";

const [MOST_COLUMNS, MOST_ROWS, PAGE] = [10_000, 100_000, 25_000];
const LEFT_OUT = {
  expired: "Old samples in this range have expired, and only their means remain.",
  instants: "A plot of this range may leave out samples that have no duration. Zoom in to see them.",
};

const microseconds = (ms, more = 0) => Math.max(-(2 ** 53), Math.min(2 ** 53, Math.round(ms * 1000) + more));

export async function history(gateway, channel, { start, end, strategy, size, order, signal }) {
  const range = { begin: microseconds(start), end: microseconds(end, 1) };
  const ask = (route, parameters) => gateway.get(`/vehicles/${channel.vehicle}/${route}`, { channel: channel.name, ...parameters }, signal);
  const warn = (text, topic) => gateway.warn(`${channel.name}: ${text}`, `${channel.vehicle} ${channel.name} ${topic}`);

  // The latest value holds, however long before the range it came.
  if (strategy === "latest") return (await rows(ask, channel, { end: range.end }, "desc", size || 1)).data;
  // A plot without lines names a size but no strategy, and a table names its order.
  if (!channel.isText && (strategy === "minmax" || (size > 1 && !order))) {
    const { data, omitted } = await marks(ask, channel, range, Math.min(Math.ceil(size) || 1000, MOST_COLUMNS));
    for (const each of omitted) if (each in LEFT_OUT) warn(LEFT_OUT[each], each);
    return data;
  }
  const isAscending = order === "asc";
  const { data, hasMore, warnings } = await rows(ask, channel, range, isAscending ? "asc" : "desc", size || Infinity);
  if (warnings.length) warn(warnings.join(" "), "warnings");
  if (hasMore && !(size <= MOST_ROWS)) {
    warn(`Only the ${isAscending ? "first" : "last"} ${count(MOST_ROWS)} samples of this range are shown. Choose a shorter one.`, "cut");
  }
  return data;
}

/** The first or the last samples of a range, oldest first. */
async function rows(ask, channel, range, order, size) {
  const [data, wanted] = [[], Math.min(Math.ceil(size), MOST_ROWS)];
  let page = {};
  do {
    page = await ask("archive/values", { ...range, order, limit: Math.min(PAGE, wanted - data.length), next: page.next });
    for (const each of Object.values(page.channels).flat()) data.push(datumOf(channel, each));
  } while (page.next && data.length < wanted);
  return { data: order === "desc" ? data.reverse() : data, hasMore: Boolean(page.next), warnings: page.warnings ?? [] };
}

/** The extremes of each of so many columns, or the runs of a state. */
async function marks(ask, channel, range, columns) {
  const [points, omitted] = [[], new Set()];
  for (let begin = range.begin; begin !== null; ) {
    // A continued request has fewer columns, so that they stay as wide.
    const share = (range.end - begin) / (range.end - range.begin);
    const plot = await ask("plot", { begin, end: range.end, points: Math.ceil(columns * share) || 1 });
    plot.omitted.forEach((each) => omitted.add(each));
    plot.beg.forEach((_, at) => points.push(...pointsOf(channel, plot, at, range, points.at(-1)?.[1])));
    begin = plot.next;
  }
  return { data: points.sort((a, b) => a[0] - b[0]).map(([beg, val]) => datumOf(channel, { beg, val })), omitted };
}

function pointsOf(channel, plot, at, range, before) {
  const first = Math.max(plot.beg[at], range.begin);
  const last = Math.max(first, Math.min(plot.end[at], range.end) - 1);
  if (plot.kind === "numbers" && plot.min[at] !== plot.max[at]) {
    const [low, high] = [plot.min[at], plot.max[at]];
    // When each came is not known. The line goes first to the one that is nearer.
    const [one, other] = before > (low + high) / 2 ? [high, low] : [low, high];
    return [[first, one], [Math.ceil((first + last) / 2), other]];
  }
  // The plot route gives every state as text.
  const val = plot.kind === "states" && channel.isBoolean && /^(true|false)$/.test(plot.val[at]) ? plot.val[at] === "true" : plot.val[at];
  // One point would not show for how long it held.
  const isHeld = (plot.kind === "states" || channel.isMerged) && last > first;
  return isHeld ? [[first, val], [last, val]] : [[first, val]];
}
