// Limits, as Open MCT's colours and lines. It wants a value's level at once, so they are fetched ahead.

import { named } from "./gateway.js";

const COLOURS = { watch: "cyan", warning: "yellow", distress: "orange", critical: "red", severe: "purple" };
const LEVELS = Object.keys(COLOURS);
const REFRESH_MS = 5000;

const keyOf = ({ vehicle, name }) => `${vehicle} ${name}`;
const worst = (found) => found.filter((each) => each.level in COLOURS).sort((a, b) => LEVELS.indexOf(b.level) - LEVELS.indexOf(a.level))[0];

export class Limits {
  #gateway;
  #known = new Map();
  #gathering = new Map();
  #watchers = new Set();

  constructor(gateway) {
    this.#gateway = gateway;
    const refresh = async () => {
      if (!document.hidden) await Promise.all([...this.#watchers].map((each) => this.#fetch(each.channel)));
      setTimeout(refresh, REFRESH_MS);
    };
    refresh();
  }

  /** It never fails, because values are worth showing without their limits. */
  async load(channel) {
    if (!(performance.now() - this.#known.get(keyOf(channel))?.at < 2 * REFRESH_MS)) await this.#fetch(channel);
  }

  /** Keeps the channel's limits current, until the result is called. */
  watch(channel, onchange) {
    const watcher = { channel, onchange };
    this.#watchers.add(watcher);
    return () => this.#watchers.delete(watcher);
  }

  /** Only the gateway can judge by contexts, conditions and rates of change, and it judges the current value. */
  async judge(channel, data) {
    await this.load(channel);
    if (this.#of(channel)?.simple === false && data.length) {
      const asking = this.#gateway.get(`/vehicles/${channel.vehicle}/latest`, { channel: channel.name });
      const [current] = (await this.#gateway.reporting(asking).catch(() => ({}))).channels ?? [];
      const datum = current && data.findLast((each) => each.utc === current.beg / 1000);
      if (datum) datum.level = current.level;
    }
    return data;
  }

  evaluate(channel, datum) {
    const limits = this.#of(channel);
    if (!limits || !datum) return undefined;
    const { level, side } = worst(limits.simple ? violations(limits, datum) : [datum]) ?? {};
    return level && { name: level, cssClass: `is-limit--${COLOURS[level]}${side ? ` is-limit--${side}` : ""}` };
  }

  lines(channel) {
    const ranges = (this.#of(channel)?.ranges ?? []).filter((each) => !each.inside);
    const lines = {};
    for (const level of LEVELS.filter((each) => ranges.some((range) => range.level === each))) {
      const line = (side, tightest) => {
        const bounds = ranges.filter((each) => each.level === level && each[side] !== null).map((each) => each[side]);
        // Gauges and tables of current values fail on a side that is missing. Plots skip one that is false.
        return bounds.length > 0 && { color: COLOURS[level], value: tightest(...bounds) };
      };
      lines[level.toUpperCase()] = { low: line("low", Math.max), high: line("high", Math.min) };
    }
    return lines;
  }

  #of(channel) {
    return this.#known.get(keyOf(channel))?.limits;
  }

  /** The channels that are asked for at one time share a request. */
  #fetch({ vehicle, name }) {
    if (!this.#gathering.has(vehicle)) {
      const names = new Set();
      const done = new Promise((go) => setTimeout(go)).then(() => {
        this.#gathering.delete(vehicle);
        return this.#request(vehicle, names);
      });
      this.#gathering.set(vehicle, { names, done });
    }
    const { names, done } = this.#gathering.get(vehicle);
    names.add(name);
    return done;
  }

  async #request(vehicle, names) {
    const topic = `limits ${vehicle}`;
    let found;
    try {
      const { limits } = await this.#gateway.get(`/vehicles/${vehicle}/limits`, { channel: named(names) });
      found = new Map(limits.map((each) => [each.channel, each]));
    } catch (error) {
      return this.#gateway.warn(`The limits of vehicle ${vehicle} may be missing or out of date. ${error.message}`, topic);
    }
    this.#gateway.withdraw(topic);
    const changed = new Set();
    for (const name of names) {
      const [key, limits] = [keyOf({ vehicle, name }), found.get(name)];
      if (JSON.stringify(limits) !== JSON.stringify(this.#known.get(key)?.limits)) changed.add(key);
      this.#known.set(key, { limits, at: performance.now() });
    }
    for (const each of this.#watchers) if (changed.has(keyOf(each.channel))) each.onchange?.();
  }
}

/** The rules of `downrange_telemetry.alarms.judging`, for limits that are `simple`. */
function violations({ ranges, states, other_states: otherStates }, { stored, kind }) {
  const number = kind === "number" ? Number(stored) : NaN;
  const found = [];
  for (const { level, low, high, low_inclusive: hasLow, high_inclusive: hasHigh, inside } of Number.isNaN(number) ? [] : ranges) {
    const isBelow = low !== null && (hasLow ? number < low : number <= low);
    const isAbove = high !== null && (hasHigh ? number > high : number >= high);
    if ((isBelow || isAbove) !== inside) found.push({ level, side: isBelow ? "lwr" : isAbove && "upr" });
  }
  if (otherStates !== null) found.push({ level: Object.hasOwn(states, stored) ? states[stored] : otherStates });
  // What is no number has the worst level, unless it is a text and there are states to judge it by.
  if (Number.isNaN(number) && (kind !== "text" || otherStates === null)) {
    found.push(...(ranges.length ? ranges : Object.values(states).map((level) => ({ level }))));
  }
  return found;
}
