// A channel's limits as lines on its plot.

import { rank } from "../alarms/levels.js";
import { exact } from "../format.js";

// The share of a pane's height that the samples keep, beside the nearest limit and beside the others.
const LEAST_SHARES = [0.1, 0.25];
const LABEL_HEIGHT = 13;

/** Each is `{value, level, label}`, the gravest first. In a shared pane, the label names its channels. */
export function limitLines(traces) {
  const lines = new Map();
  for (const { name, limits } of traces) {
    for (const { level, low, high } of limits?.ranges ?? []) {
      for (const value of [low, high].filter(Number.isFinite)) {
        const key = `${level} ${exact(value)}`;
        lines.set(key, { value, level, names: [...(lines.get(key)?.names ?? []), name] });
      }
    }
  }
  return [...lines].map(([key, { names, ...line }]) => ({ ...line, label: names.length < traces.length ? `${names.join(", ")}: ${key}` : key }))
    .sort((a, b) => rank(b.level) - rank(a.level));
}

/** The samples' range, widened to as many limits as it can take without flattening them. */
export function rangeWithLimits([low, high], lines) {
  const distance = (value) => Math.max(low - value, value - high);
  let [from, to] = [low, high];
  for (const [i, value] of lines.map((each) => each.value).sort((a, b) => distance(a) - distance(b)).entries()) {
    const wider = [Math.min(from, value), Math.max(to, value)];
    if (low === high || high - low >= LEAST_SHARES[Math.min(i, 1)] * (wider[1] - wider[0])) [from, to] = wider;
  }
  return [from, to];
}

/** Of the limits beyond the pane, the nearest above and below are named at its edges. */
export function paintLimits({ ctx, y, width, height, use }, lines) {
  const byValue = lines.toSorted((a, b) => a.value - b.value);
  const [above, below] = [byValue.find((each) => y(each.value) < 0), byValue.findLast((each) => y(each.value) > height)];
  const taken = [];
  function write({ level }, label, wanted) {
    const middle = Math.max(7, Math.min(height - 7, wanted));
    const beside = taken.filter((each) => Math.abs(each.middle - middle) < LABEL_HEIGHT);
    const [left, wide] = [Math.max(4, ...beside.map((each) => each.right + 8)), ctx.measureText(label).width];
    taken.push({ middle, right: left + wide });
    use("card", 0.75).fillRect(left - 2, middle - 6, wide + 4, 12);
    use(level).fillText(label, left, middle);
  }
  ctx.save();
  Object.assign(ctx, { textAlign: "left", lineWidth: 1 });
  ctx.setLineDash([6, 4]);
  for (const line of lines.filter((each) => y(each.value) >= 0 && y(each.value) <= height)) {
    const row = Math.round(y(line.value)) + 0.5;
    use(line.level).stroke(new Path2D(`M0 ${row}H${width}`));
    write(line, line.label, row < LABEL_HEIGHT ? row + 8 : row - 8);
  }
  if (above) write(above, `↑ ${above.label}`, 0);
  if (below) write(below, `↓ ${below.label}`, height);
  ctx.restore();
}
