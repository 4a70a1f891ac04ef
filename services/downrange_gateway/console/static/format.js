// Numbers, as people read them.

export const count = (number) => number.toLocaleString("en");
export const counted = (number, noun, plural = `${noun}s`) => `${count(number)} ${number === 1 ? noun : plural}`;

export function percent(share) {
  // Not quite full must not read as full, nor a little as nothing.
  if (share > 0 && share < 0.005) return "<1%";
  return `${share > 0.99 && share < 1 ? 99 : count(Math.round(100 * share))}%`;
}

function prefixed(amount, unit) {
  const power = Math.min(6, Math.max(0, Math.floor(Math.log10(Math.abs(amount) * 1.0005) / 3)));
  return `${Number((amount / 1000 ** power).toPrecision(3))} ${["", ..."kMGTPE"][power]}${unit}`;
}

export const bytes = (size) => prefixed(size, "B");
export const bits = (volume) => prefixed(volume < 0.5 ? 0 : volume, "b");

/** Whole numbers in full, and others to so many digits. */
export function number(value, digits = 7) {
  if (Number.isSafeInteger(value)) return count(value);
  const rounded = Number(value.toPrecision(digits));
  if (!Number.isFinite(rounded)) return String(value);
  const isPlain = Math.abs(rounded) >= 1e-4 && Math.abs(rounded) < 1e15;
  return isPlain ? rounded.toLocaleString("en", { maximumSignificantDigits: digits }) : rounded.toExponential();
}

/** Any value of an answer, as text. */
export const text = (value) => (typeof value === "string" ? value : JSON.stringify(value));
