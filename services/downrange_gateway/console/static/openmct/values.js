// How a channel and its samples look to Open MCT.

import { Wide } from "../format.js";

const TEXTS = ["text", "string", "bytes", "object", "enum"];

/** What the other modules need to know of a listed channel. Users may describe one with any values. */
export function channelOf(vehicle, { name, type, labels, merge }) {
  const given = Object.entries(labels && typeof labels === "object" ? labels : {});
  let states = given.filter(([code]) => /^-?\d+$/.test(code)).map(([code, text]) => ({ value: Number(code), string: String(text) }));
  if (type === "bool" && !states.length) states = ["false", "true"].map((string, value) => ({ value, string }));
  return { vehicle, name, states, isBoolean: type === "bool", isText: !states.length && TEXTS.includes(type), isMerged: merge === true };
}

export function metadataOf({ states, isText }, units) {
  const value = { key: "value", name: "Value", hints: { range: 1 } };
  if (typeof units === "string") value.unit = units;
  if (states.length) Object.assign(value, { format: "enum", enumerations: structuredClone(states) });
  if (isText) value.format = "string";
  return { values: [{ key: "utc", name: "Time", format: "utc", hints: { domain: 1 } }, value] };
}

/** `value` is what Open MCT shows, with a state as its number. Limits are about `stored`, which is of a `kind`. */
export function datumOf(channel, { beg, val, type }) {
  const isObject = typeof val === "object" && !(val instanceof Wide);
  const kind = isObject || type === "bytes" ? "other" : typeof val === "string" && type !== "float" ? "text" : "number";
  // Open MCT copies data through JSON, which would round a wide integer.
  const stored = isObject ? JSON.stringify(val) : val instanceof Wide ? String(val) : val;
  return { utc: beg / 1000, value: shown(channel, stored), stored, kind };
}

function shown({ states, isText }, stored) {
  if (isText) return String(stored);
  if (typeof stored === "boolean") return Number(stored);
  return states.find((each) => each.string === stored)?.value ?? stored;
}
