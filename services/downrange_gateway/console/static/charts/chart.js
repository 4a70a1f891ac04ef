// One chart of a timeline. uPlot gives the canvas, the axes and the selection. The marks are
// painted by the caller, because a sample lasts from one time to another and uPlot's are points.

import { h } from "../dom.js";
import { number } from "../format.js";
import { elapsedTicks, ticks } from "../time.js";
import { listenForTouch } from "./touch.js";

const GUTTER = 68;
const MARGIN = 34;
const AXIS_HEIGHT = 42;
const LABEL_CHARS = 9;
const TICK_SPACE = 105;
const SERIES_COLOURS = 8;
// Turns of the wheel that are closer than this are one gesture.
const WHEEL_PAUSE_MS = 600;

export const seriesColour = (index) => `series-${index % SERIES_COLOURS}`;

const resolved = new Map();

/** A colour of the theme, as a canvas takes it. */
function colour(name) {
  const key = `${document.documentElement.dataset.theme} ${name}`;
  if (!resolved.has(key)) {
    const probe = document.body.appendChild(h("span", { style: { color: `var(--${name})` } }));
    resolved.set(key, getComputedStyle(probe).color);
    probe.remove();
  }
  return resolved.get(key);
}

function short(values) {
  const largest = Math.max(...values.map(Math.abs));
  if (largest < 1e6 || largest >= 1e15) return values.map((each) => number(Number(each.toPrecision(13)), 13));
  return values.map((each) => each.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 13 }).replace("B", "G"));
}

export class Chart {
  #plot;
  #hairline = h("div", { class: "hairline", hidden: true });
  #wheeledAt = -Infinity;
  #unit = 1;
  #offset = null;
  #range = [0, 1];
  #font = `12px ${getComputedStyle(document.body).fontFamily}`;

  /**
   * `paint(pen)` draws the marks. `range()` gives the lowest and highest value, or null; without
   * it the chart is a lane. `read(time, reach)` gives lines of `[colour, label, value]`.
   */
  constructor(timeline, { height, label, paint, range, read = () => [], format, hasTimeAxis = false }) {
    Object.assign(this, { timeline, height, paint, range, read, format, hasTimeAxis });
    this.element = h("div", { class: "chart", role: "img", "aria-label": label });
    timeline.charts.add(this);
  }

  get area() {
    return { left: GUTTER, width: this.#plot?.over.clientWidth || 1 };
  }

  draw() {
    const width = this.element.clientWidth;
    if (width <= 2 * GUTTER) return;
    this.#scale(this.range?.());
    const size = { width, height: this.height + (this.hasTimeAxis ? AXIS_HEIGHT : 0) };
    this.#plot ??= this.#create(size);
    if (this.#plot.width !== width || this.#plot.height !== size.height) this.#plot.setSize(size);
    this.#plot.setData([[0, 1], this.#range]);
    this.#plot.redraw(true, true);
  }

  mark(share) {
    this.#hairline.hidden = share === null;
    this.#hairline.style.left = `${100 * share}%`;
  }

  destroy() {
    this.timeline.charts.delete(this);
    this.#plot?.destroy();
    this.element.replaceChildren();
  }

  /** uPlot finds ticks only for moderate numbers, so it is given values in a power of ten. */
  #scale(range) {
    this.isBlank = !range;
    const [low, high] = range ?? [0, 1];
    const size = Math.max(Math.abs(low), Math.abs(high));
    const half = Math.max(high / 2 - low / 2 || size / 20 || 1, size * 1e-10, 1e-300);
    this.#unit = 10 ** Math.floor(Math.log10(half));
    const [middle, reach] = [(low / 2 + high / 2) / this.#unit, 1.1 * (half / this.#unit)];
    this.#range = [middle - reach, middle + reach];
  }

  // On the time axis uPlot sees shares of the width, so that no microsecond is rounded away.
  #create(size) {
    const { timeline } = this;
    const grid = { stroke: () => colour("grid"), width: 1 };
    const axis = { font: this.#font, stroke: () => colour("muted"), grid, ticks: { show: false } };
    const times = (plot) => (timeline.isElapsed ? elapsedTicks : ticks)(timeline.begin, timeline.end, Math.max(2, plot.width / TICK_SPACE));
    const plot = new uPlot({
      ...size,
      padding: [this.range ? 6 : 0, MARGIN, this.range && !this.hasTimeAxis ? 6 : 0, 0],
      legend: { show: false },
      cursor: { x: false, y: false, points: { show: false }, drag: { x: true, y: false, setScale: false, dist: 4 }, bind: { dblclick: () => null } },
      scales: { x: { time: false, range: () => [0, 1] }, y: { range: () => this.#range } },
      series: [{}, { paths: () => null, points: { show: false } }],
      axes: [
        {
          ...axis,
          size: this.hasTimeAxis ? AXIS_HEIGHT : 0,
          splits: (self) => times(self).map(({ time }) => (time - timeline.begin) / timeline.span),
          values: (self) => times(self).map(({ label }) => (this.hasTimeAxis ? label : "")),
        },
        {
          ...axis,
          size: GUTTER,
          space: 26,
          grid: { ...grid, show: Boolean(this.range) },
          values: (_, splits) => this.#labels(splits),
        },
      ],
      hooks: { draw: [(self) => this.#paint(self)], setSelect: [(self) => this.#select(self)] },
    }, [[0, 1], this.#range], this.element);
    this.#listen(plot.over);
    return plot;
  }

  /** Labels that would not fit count from the lowest, which is then written out in the chart. */
  #labels(splits) {
    this.#offset = null;
    if (this.isBlank) return splits.map(() => "");
    const values = splits.map((each) => each * this.#unit);
    const labels = this.format ? values.map(this.format) : short(values);
    if (this.format || labels.every((each) => each.length <= LABEL_CHARS)) return labels;
    this.#offset = number(Number(values[0].toPrecision(15)), 15);
    return short(splits.map((each) => Number((each - splits[0]).toFixed(4)) * this.#unit)).map((each) => `+${each}`);
  }

  #listen(over) {
    const { timeline } = this;
    const share = (event) => (event.clientX - over.getBoundingClientRect().left) / over.clientWidth;
    over.append(this.#hairline);
    over.onmousemove = (event) => timeline.point(share(event), event.clientY - timeline.element.getBoundingClientRect().top + 14);
    over.onmouseleave = () => timeline.point(null);
    over.onmousedown = () => timeline.element.focus({ preventScroll: true });
    over.ondblclick = () => timeline.showAll();
    // uPlot remembers where the chart lies, and what is above it may have changed in height.
    over.onmouseenter = () => this.#plot.syncRect(false);
    over.addEventListener("wheel", (event) => {
      const pixels = (event.deltaX || event.deltaY) * (event.deltaMode ? 30 : 1);
      const goesOn = event.timeStamp - this.#wheeledAt < WHEEL_PAUSE_MS;
      if (event.ctrlKey || event.metaKey) timeline.zoom(2 ** Math.max(-1, Math.min(1, pixels / 120)), share(event), goesOn);
      else if (event.shiftKey || Math.abs(event.deltaX) > Math.abs(event.deltaY)) timeline.pan(pixels / over.clientWidth, goesOn);
      else return;
      this.#wheeledAt = event.timeStamp;
      event.preventDefault();
    }, { passive: false });
    listenForTouch(over, timeline);
  }

  #select(plot) {
    const { left, width } = plot.select;
    const { begin, span } = this.timeline;
    const time = (x) => begin + Math.round((x / plot.over.clientWidth) * span);
    plot.setSelect({ left: 0, top: 0, width: 0, height: 0 }, false);
    if (width >= 4) this.timeline.move(time(left), time(left + width), "select");
  }

  /** The pen counts in CSS pixels from the top left of the plotting area. */
  #paint({ ctx, bbox }) {
    const { begin, span } = this.timeline;
    const [low, high] = this.#range;
    const ratio = ctx.canvas.width / this.#plot.width;
    const [width, height] = [bbox.width / ratio, bbox.height / ratio];
    // A path that reaches too far outside is not drawn at all.
    const x = (time) => Math.max(-50, Math.min(width + 50, ((time - begin) / span) * width));
    const y = (value) => Math.max(-50, Math.min(height + 50, ((high - value / this.#unit) / (high - low)) * height));
    const use = (name, opacity = 1) => Object.assign(ctx, { fillStyle: colour(name), strokeStyle: colour(name), globalAlpha: opacity });
    /** A box over a stretch of time, which is seen however short that is. */
    const box = (beg, end, top, tall, least = 2) => {
      const wide = Math.max(least, x(end) - x(beg));
      ctx.fillRect((x(beg) + x(end) - wide) / 2, top, wide, tall);
    };
    ctx.save();
    ctx.setTransform(ratio, 0, 0, ratio, bbox.left, bbox.top);
    ctx.beginPath();
    ctx.rect(0, 0, width, height);
    ctx.clip();
    Object.assign(ctx, { font: this.#font, textAlign: "center", textBaseline: "middle", lineJoin: "round" });
    ctx.setLineDash([]);
    this.paint({ ctx, x, y, width, height, use, box });
    ctx.textAlign = "right";
    if (this.#offset) use("muted").fillText(`Counted from ${this.#offset}`, width - 4, 9);
    ctx.restore();
  }
}
