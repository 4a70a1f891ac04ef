// How numbers, states and notifications are drawn. A mark is `{beg, end, val, min, max}`.

/** Narrower than this, in pixels, a stretch of samples is drawn as a dot. */
const DOT = 3;
export const LEVEL_COLOURS = { info: "accent", warning: "warn", error: "bad" };

/** The marks in stretches, between which there is a gap that can be seen. */
function stretches(marks, x) {
  const found = [];
  let reached = -Infinity;
  for (const mark of marks) {
    if (x(mark.beg) - reached > 0.75) found.push([]);
    found.at(-1).push(mark);
    reached = Math.max(reached, x(mark.end));
  }
  return found;
}

/** `sharing` is how many channels the pane has. */
export function paintNumbers(pen, marks, colour, sharing) {
  const [main, inner] = [[], []];
  let reached = -Infinity;
  for (const mark of marks.filter((each) => !each.isInstant)) {
    // What lies within a longer sample must not end that one's line.
    (mark.end < reached ? inner : main).push(mark);
    reached = Math.max(reached, mark.end);
  }
  paintLine(pen, main, colour, 0.12 / sharing);
  paintLine(pen, inner, colour, 0);
  paintInstants(pen, marks.filter((each) => each.isInstant), colour);
}

function dot(path, x, y, radius = 2.5) {
  path.moveTo(x + radius, y);
  path.arc(x, y, radius, 0, 2 * Math.PI);
}

function paintInstants({ x, y, use }, marks, colour) {
  const [dots, band] = [new Path2D(), new Path2D()];
  for (const { beg, end, min, max } of marks) {
    band.rect(x(beg) - 0.75, y(max), x(end) - x(beg) + 1.5, y(min) - y(max));
    for (const each of new Set([min, max])) dot(dots, x(beg), y(each));
  }
  use(colour, 0.3).fill(band);
  use(colour).fill(dots);
}

function paintLine({ ctx, x, y, height, use }, marks, colour, shade) {
  const [line, band, dots, gaps] = [new Path2D(), new Path2D(), new Path2D(), new Path2D()];
  let lineEnd = null;
  for (const stretch of stretches(marks, x)) {
    const [left, right] = [x(stretch[0].beg), Math.max(...stretch.map((each) => x(each.end)))];
    const isDot = right - left < DOT;
    if (!isDot && lineEnd !== null) gaps.rect(lineEnd, 0, left - lineEnd, height);
    lineEnd = isDot ? null : right;
    if (!isDot) line.moveTo(left, y(stretch[0].val));
    for (const [i, { beg, end, val, min, max }] of stretch.entries()) {
      const [from, to] = [x(beg), x(Math.min(end, stretch[i + 1]?.beg ?? end))];
      if (min < max) band.rect(from - 0.75, y(max), x(end) - from + 1.5, y(min) - y(max));
      if (isDot) {
        for (const each of new Set([min, max])) dot(dots, from, y(each));
      } else if (to - from < DOT && i && i < stretch.length - 1) {
        line.lineTo((from + to) / 2, y(val));
      } else {
        line.lineTo(from, y(val));
        line.lineTo(to, y(val));
      }
    }
  }
  use("muted", shade).fill(gaps);
  use(colour, 0.3).fill(band);
  use(colour).fill(dots);
  ctx.lineWidth = 1.4;
  ctx.stroke(line);
}

/** What is no number has no place on the axis, so it lies along the pane's foot. */
export function paintOthers({ ctx, x, width, height, use, box }, marks, colour) {
  let written = -Infinity;
  for (const { beg, end, val } of marks) {
    use(colour, 0.15);
    box(beg, end, 0, height);
    use(colour);
    box(beg, end, height - 5, 5, DOT);
    const label = val.slice(0, 20);
    const half = ctx.measureText(label).width / 2 + 4;
    const middle = Math.max(half, Math.min(width - half, (Math.max(0, x(beg)) + Math.min(width, x(end))) / 2));
    if (middle - half < written) continue;
    use("text").fillText(label, middle, height - 14);
    written = middle + half;
  }
}

export function paintStates({ ctx, x, width, height, use, box }, marks, colourOf, labelOf) {
  const brief = new Map();
  for (const { beg, end, val } of marks) {
    const [left, right] = [Math.max(0, x(beg)), Math.min(width, x(end))];
    if (right - left < DOT) {
      const column = Math.floor(left / DOT);
      brief.set(column, (brief.get(column) ?? new Set()).add(val));
      continue;
    }
    use("card");
    box(beg, end, 2, height - 4);
    use(colourOf(val), 0.42);
    box(beg, end, 2, height - 4);
    const label = labelOf(val).slice(0, 80);
    if (ctx.measureText(label).width + 6 < right - left) use("text").fillText(label, (left + right) / 2, height / 2 + 1);
  }
  // Brief states lie on top, and share the height where several fall together.
  for (const [column, values] of brief) {
    const tall = (height - 4) / values.size;
    for (const [i, val] of [...values].sort().entries()) use(colourOf(val), 0.85).fillRect(column * DOT, 2 + i * tall, DOT, tall);
  }
}

export function paintNotes({ ctx, x, width, height, use, box }, notes) {
  use("line").fillRect(0, height - 1, width, 1);
  for (const [level, colour] of Object.entries(LEVEL_COLOURS)) {
    const own = notes.filter((each) => each.level === level);
    // Flags that run together say nothing, and hide the graver ones among them.
    const isCrowded = level !== "error" && own.length > width / 25;
    for (const { beg, end } of own) {
      if (isCrowded) {
        const tall = level === "info" ? 4 : 9;
        use(colour, level === "info" ? 0.35 : 1).fillRect(x(beg), height - tall, 1, tall);
        continue;
      }
      use(colour, 0.45);
      box(beg, end, height - 4, 4, 0);
      ctx.beginPath();
      for (const [dx, dy] of [[0, -2], [-5, -12], [5, -12]]) ctx.lineTo(x(beg) + dx, height + dy);
      use(colour).fill();
    }
  }
}

export function paintRemark({ width, height, use }, remark) {
  use("muted").fillText(remark, width / 2, height / 2);
}
