// Fingers on a chart: one drags it, two pinch it, and a tap reads it. The page still scrolls upright.

const SLACK_PX = 8;

export function listenForTouch(area, timeline) {
  const fingers = new Map();
  let [grip, hasMoved] = [null, false];

  /** Where the fingers are, and how far apart, as shares of the width. */
  function measure() {
    const { left, width } = area.getBoundingClientRect();
    const [a, b = a] = fingers.values();
    return { middle: ((a.clientX + b.clientX) / 2 - left) / width, apart: Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY) / width };
  }

  function regrip() {
    grip = fingers.size ? { ...measure(), begin: timeline.begin, span: timeline.span, isPinch: fingers.size > 1 } : null;
  }

  area.onpointerdown = (event) => {
    if (event.pointerType !== "touch") return;
    if (!fingers.size) hasMoved = false;
    fingers.set(event.pointerId, event);
    regrip();
  };
  area.onpointermove = (event) => {
    if (!fingers.has(event.pointerId)) return;
    fingers.set(event.pointerId, event);
    const { middle, apart } = measure();
    if (!grip.isPinch && Math.abs(middle - grip.middle) * area.clientWidth < SLACK_PX) return;
    const span = grip.isPinch ? (grip.span * Math.max(grip.apart, 0.02)) / Math.max(apart, 0.02) : grip.span;
    // The time that was between the fingers stays there.
    const begin = grip.begin + grip.middle * grip.span - middle * span;
    timeline.point(null);
    timeline.move(begin, begin + span, grip.isPinch ? "zoom" : "pan", hasMoved);
    hasMoved = true;
  };
  area.onpointerup = area.onpointercancel = (event) => fingers.delete(event.pointerId) && regrip();
}
