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
export function paintNumbers({ ctx, x, y, height, use }, marks, colour, sharing) {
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
        dots.moveTo(from + 2.5, y(val));
        dots.arc(from, y(val), 2.5, 0, 2 * Math.PI);
      } else if (to - from < DOT && i && i < stretch.length - 1) {
        line.lineTo((from + to) / 2, y(val));
      } else {
        line.lineTo(from, y(val));
        line.lineTo(to, y(val));
      }
    }
  }
  use("muted", 0.12 / sharing).fill(gaps);
  use(colour, 0.3).fill(band);
  use(colour).fill(dots);
  ctx.lineWidth = 1.4;
  ctx.stroke(line);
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
    for (const { beg, end } of notes.filter((each) => each.level === level)) {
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
