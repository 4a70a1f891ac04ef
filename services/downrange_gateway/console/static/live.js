// The tab's one stream from the gateway, which tells the page of new samples and of what changed.

import { namesThatFit } from "./address.js";
import { readStream } from "./api.js";

const RETRY_MS = [250, 1000, 2000, 5000];
// A browser opens six connections to a host. If streams took them all, no request would get through.
const MOST_TABS = 4;

const listeners = new Set();
let [reading, wanted, isPlanned] = [null, null, false];

/** Tells of each `change` of its `state`: `open`, `opening`, or `closed` while pages have to ask. */
export const live = Object.assign(new EventTarget(), { state: "opening" });

/**
 * `onchange(true)` follows an event of these `types`, which are patterns as `catalog.*`, if it is the
 * `vehicle`'s and `concerns(change)`. `onchange()` follows whenever one may have been missed.
 * `onsamples(channels)` gets the `last` few samples of the channels given to the result's `watch`.
 */
export function listen(signal, wish) {
  const listener = { types: [], channels: [], ...wish };
  if (!signal.aborted) listeners.add(listener);
  signal.addEventListener("abort", () => listeners.delete(listener) && plan());
  plan();
  return {
    watch(channels) {
      listener.channels = channels;
      plan();
    },
  };
}

/** A page that opens changes many listeners at once. */
function plan() {
  if (!isPlanned) setTimeout(adjust);
  isPlanned = true;
}

function adjust() {
  isPlanned = false;
  const isCrowded = newerTabs.size >= MOST_TABS;
  const parameters = listeners.size && !document.hidden && !isCrowded ? wishes() : null;
  if (JSON.stringify(parameters) === wanted) return;
  wanted = JSON.stringify(parameters);
  if (Boolean(parameters) !== Boolean(reading)) tellTabs(Boolean(parameters));
  reading?.abort();
  reading = parameters && new AbortController();
  // A stream that has failed counts as closed until one opens.
  enter(listeners.size && (isCrowded || live.state === "closed") ? "closed" : "opening");
  if (reading) read(parameters, reading.signal);
}

function wishes() {
  const type = [...new Set([...listeners].flatMap((each) => each.types))].sort();
  const { vehicle, channels = [], last } = [...listeners].find((each) => each.channels.length) ?? {};
  // The others are fetched when `telemetry.stored` tells of them, which takes a little longer.
  return { type, vehicle, channel: namesThatFit(channels), last };
}

async function read(parameters, signal) {
  for (let failures = 0; !signal.aborted; failures++) {
    try {
      for await (const { name, data } of readStream("/stream/digest", parameters, signal)) {
        failures = 0;
        enter("open");
        if (name) tell(name, data, parameters.vehicle);
      }
    } catch {
      // The pages now ask for themselves, and tell of whatever is wrong.
    }
    if (signal.aborted) return;
    enter("closed");
    await new Promise((done) => setTimeout(done, RETRY_MS[failures] ?? RETRY_MS.at(-1)));
  }
}

function enter(state) {
  if (live.state === state) return;
  live.state = state;
  live.dispatchEvent(new Event("change"));
  if (state !== "opening") for (const each of listeners) each.onchange?.();
}

function tell(name, data, vehicle) {
  for (const each of listeners) {
    try {
      if (name === "samples" && each.vehicle === vehicle) each.onsamples?.(data.channels);
      if (name === "changes" && data.changes.some((change) => isFor(each, change))) each.onchange?.(true);
    } catch (error) {
      reportError(error);
    }
  }
}

function isFor({ types, vehicle, concerns }, change) {
  if (change.type === null) return true;
  if (vehicle != null && change.vehicle !== null && change.vehicle !== vehicle) return false;
  const matches = (type) => type === change.type || (/[*#]$/.test(type) && change.type.startsWith(type.slice(0, -1)));
  return types.some(matches) && (concerns?.(change) ?? true);
}

// The tabs that began to read last keep their streams, and the others ask in turn.
const [tabs, ownId, newerTabs] = [new BroadcastChannel("streams"), Math.random(), new Set()];

function tellTabs(isReading) {
  if (isReading) newerTabs.clear();
  tabs.postMessage({ id: ownId, isReading });
}

tabs.onmessage = ({ data }) => {
  newerTabs[data.isReading ? "add" : "delete"](data.id);
  plan();
};
document.addEventListener("visibilitychange", () => {
  if (!document.hidden) newerTabs.clear();
  adjust();
});
addEventListener("pagehide", () => tellTabs(false));
