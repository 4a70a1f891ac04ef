// Numbers, as people read them.

/** An integer that a double cannot hold. It counts as the nearest one, and reads as itself. */
export class Wide extends Number {
  #digits;
  constructor(digits) {
    super(digits);
    this.#digits = digits;
  }
  toString = () => this.#digits;
  toLocaleString = (locale) => BigInt(this.#digits).toLocaleString(locale);
  toJSON = () => JSON.rawJSON?.(this.#digits) ?? this.#digits;
}

/** As `JSON.parse`, which would round integers beyond 2^53. */
export function parse(json) {
  if (!/[:,[]-?(9\d{15}|\d{17,20})[,}\]]/.test(json)) return JSON.parse(json);
  return JSON.parse(json, (_, value, { source } = {}) =>
    (Math.abs(typeof value === "number" && value) >= 2 ** 53 && /^-?\d+$/.test(source) && String(value) !== source ? new Wide(source) : value));
}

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

/** With every digit: the shortest text that reads back as the same number. */
export const exact = (value) => (Object.is(value, -0) ? "-0" : String(value).replace(/\d+/, (whole) => whole.replace(/\B(?=(\d{3})+$)/g, ",")));

/** A mean, with enough digits to place it between its extremes. */
export function mean(value, min, max) {
  const digits = Math.ceil(Math.log10(Math.abs(value) / (max - min))) + 3;
  return exact(Math.max(min, Math.min(max, Number(value.toPrecision(Math.max(4, Math.min(17, digits || 0)))))));
}

/** A sample's value of any type. Only a long text is cut. */
export function reading(value) {
  const whole = typeof value === "number" || value instanceof Wide ? exact(value) : text(value);
  return whole.length > 200 ? `${whole.slice(0, 200)}…` : whole;
}

/** Any value of an answer, as text. */
export const text = (value) => (typeof value === "string" ? value : JSON.stringify(value));
