// Charts that share a range of time: zooming, panning and the cursor, by mouse, keyboard and touch.

import { fill, h, isTyping } from "../dom.js";
import { LIMIT, formatElapsed, formatTime } from "../time.js";
import { button, swatch } from "../widgets.js";

const NARROWEST = 10;
const CURSOR_STEPS = 100;
const RECORD_MS = 150;

export class Timeline {
  begin = 0;
  end = NARROWEST;
  charts = new Set();
  #cursor = null;
  #recording = null;
  #readout = h("div", { class: "readout", hidden: true });

  /**
   * `onmove(how)` follows each move of the user's: a `zoom`, a `pan` or a `select`. `record(isStep)`
   * puts the view into the address. A whole gesture is one step of the history. With `isElapsed`,
   * its times count from a zero.
   */
  constructor(signal, { label, onmove = () => {}, record, showAll, isElapsed = false }) {
    Object.assign(this, { onmove, record, showAll, isElapsed });
    this.body = h("div");
    this.element = h("div", {
      class: "timeline", tabindex: 0, role: "group",
      "aria-label": `${label}. Plus and minus zoom, the arrows pan, comma and full stop read values.`,
      onmouseleave: () => this.point(null),
      onblur: () => this.point(null),
    }, this.body, this.#readout);
    const resizing = new ResizeObserver(() => requestAnimationFrame(() => this.draw()));
    resizing.observe(this.element);
    addEventListener("keydown", (event) => this.#press(event), { signal });
    addEventListener("theme", () => this.draw(), { signal });
    signal.addEventListener("abort", () => {
      clearTimeout(this.#recording);
      resizing.disconnect();
      for (const each of this.charts) each.destroy();
    });
  }

  get span() {
    return this.end - this.begin;
  }

  show(begin, end) {
    const span = Math.min(2 * LIMIT, Math.max(NARROWEST, Math.round(end - begin)));
    this.begin = Math.max(-LIMIT, Math.min(LIMIT - span, Math.round(begin)));
    this.end = this.begin + span;
    this.draw();
  }

  draw() {
    for (const each of this.charts) each.draw();
    if (this.#cursor) this.point(...this.#cursor);
  }

  /** With `goesOn`, it belongs to the gesture of the move before. */
  move(begin, end, how, goesOn = false) {
    clearTimeout(this.#recording);
    if (this.#recording && !goesOn) this.record(false);
    this.show(begin, end);
    this.onmove(how);
    // A browser limits how often the address may change.
    this.#recording = goesOn ? setTimeout(() => this.record(false), RECORD_MS) : null;
    if (!goesOn) this.record(true);
  }

  /** The time at the share `at` of the width stays where it is. */
  zoom(factor, at = 0.5, goesOn = false) {
    const span = Math.max(NARROWEST, Math.round(this.span * factor));
    const begin = this.begin + Math.round((this.span - span) * at);
    this.move(begin, begin + span, "zoom", goesOn);
  }

  pan(share, goesOn = false) {
    const step = Math.sign(share) * Math.ceil(Math.abs(share) * this.span);
    this.move(this.begin + step, this.end + step, "pan", goesOn);
  }

  /** Puts the cursor at a share of the width, and shows what each chart has there. */
  point(share, top = 30) {
    this.#cursor = share === null ? null : [share, top];
    for (const each of this.charts) each.mark(share);
    const [first] = this.charts;
    this.#readout.hidden = share === null || !first;
    if (this.#readout.hidden) return;
    const { left, width } = first.area;
    const time = this.begin + Math.floor(share * this.span);
    const lines = [...this.charts].flatMap((each) => each.read(time, (4 * this.span) / width));
    const moment = this.isElapsed ? formatElapsed(time, this.span / width) : `${formatTime(time, this.span / width)} UTC`;
    fill(this.#readout, h("div", { class: "muted" }, moment),
      lines.map(([colour, label, value]) => h("div", {}, swatch(colour), h("span", { class: "clip" }, label), h("b", {}, value))));
    const x = left + share * width;
    const room = this.element.clientHeight - this.#readout.offsetHeight;
    const beside = share < 0.5 ? x + 14 : x - 14 - this.#readout.offsetWidth;
    this.#readout.style.left = `${Math.max(0, Math.min(beside, this.element.clientWidth - this.#readout.offsetWidth))}px`;
    this.#readout.style.top = `${Math.min(top, room)}px`;
  }

  buttons() {
    const named = (label) => ({ "aria-label": label, title: label });
    return h("span", { class: "group" },
      button("‹", () => this.pan(-0.25), named("Earlier")),
      button("−", () => this.zoom(2), named("Zoom out")),
      button("+", () => this.zoom(0.5), named("Zoom in")),
      button("›", () => this.pan(0.25), named("Later")),
      button("All", () => this.showAll(), { title: "Show everything" }));
  }

  #press(event) {
    if (isTyping(event) || !this.charts.size || !this.element.offsetParent) return;
    const at = this.#cursor?.[0] ?? 0.5;
    const step = (by) => this.point(Math.max(0, Math.min(0.999, at + by / CURSOR_STEPS)));
    const action = {
      "+": () => this.zoom(0.5, at, event.repeat),
      "=": () => this.zoom(0.5, at, event.repeat),
      "-": () => this.zoom(2, at, event.repeat),
      ArrowLeft: () => this.pan(-0.25, event.repeat),
      ArrowRight: () => this.pan(0.25, event.repeat),
      ",": () => step(-1),
      ".": () => step(1),
      0: () => this.showAll(),
      Escape: () => this.point(null),
    }[event.key];
    if (!action) return;
    event.preventDefault();
    this.#readout.ariaLive = ",.".includes(event.key) ? "polite" : null;
    action();
  }
}
