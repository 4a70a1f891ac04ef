// The page's one stream of samples. A browser opens six connections to a host, and no more.

import { named } from "./gateway.js";
import { datumOf } from "./values.js";

const RETRY_MS = [250, 1000, 2000, 5000];
const GATHER_MS = 30;
const HIDDEN_MS = 5000;
const LOST = "live";

const pause = (ms) => new Promise((done) => setTimeout(done, ms));

export class Live {
  #gateway;
  #onmissed;
  #subscriptions = new Set();
  #planned = null;
  #reading = null;
  #isHidden = false;

  /** `onmissed(since)` follows once a stream is open again, if anyone went without one since that time. */
  constructor(gateway, onmissed) {
    [this.#gateway, this.#onmissed] = [gateway, onmissed];
    // A tab that nobody looks at leaves its connection to the others.
    let timer;
    const look = () => {
      clearTimeout(timer);
      timer = setTimeout(() => {
        this.#isHidden = document.hidden;
        this.#plan();
      }, document.hidden ? HIDDEN_MS : 0);
    };
    document.addEventListener("visibilitychange", look);
    look();
  }

  /** `deliver` gets lists of data in order, each after `prepare`, which may take its time. */
  subscribe(channel, prepare, deliver) {
    const subscription = { channel, prepare, deliver, waiting: [], isBusy: false, isServed: false, missedSince: null };
    this.#subscriptions.add(subscription);
    this.#plan();
    return () => this.#subscriptions.delete(subscription) && this.#plan();
  }

  /** Waits until the stream has opened for all who have subscribed, or has failed. */
  async settled() {
    await this.#planned;
    for (let seen = null; this.#reading && seen !== this.#reading; ) await (seen = this.#reading).settled;
  }

  /** A view that opens subscribes to many channels at once. */
  #plan() {
    this.#planned ??= pause(GATHER_MS).then(() => {
      this.#planned = null;
      this.#adjust();
    });
  }

  #adjust() {
    const wanted = this.#isHidden ? [] : [...this.#subscriptions];
    if (wanted.length && wanted.every((each) => this.#reading?.covers(each.channel))) {
      if (this.#reading.isOpen) this.#serve();
      else if (this.#reading.hasFailed) this.#miss(true);
      return;
    }
    this.#reading?.ending.abort();
    this.#reading = null;
    this.#miss(this.#isHidden);
    if (!wanted.length) return this.#gateway.withdraw(LOST);
    const [vehicles, names] = [new Set(wanted.map((each) => each.channel.vehicle)), named(wanted.map((each) => each.channel.name))];
    const only = vehicles.size === 1 ? [...vehicles][0] : null;
    const covers = ({ vehicle, name }) => (only === null || vehicle === only) && (!names || names.includes(name));
    const reading = { only, names, covers, ending: new AbortController(), isOpen: false, hasFailed: false };
    reading.settled = new Promise((settle) => this.#read(reading, settle).finally(settle));
    this.#reading = reading;
  }

  async #read(reading, settle) {
    const { only, names, ending: { signal } } = reading;
    for (let failures = 0; !signal.aborted; failures++) {
      let cause = {};
      try {
        for await (const { name, data } of this.#gateway.stream(only === null ? "/stream" : `/vehicles/${only}/stream`, { channel: names }, signal)) {
          if (!reading.isOpen) {
            [reading.isOpen, failures] = [true, 0];
            this.#gateway.withdraw(LOST);
            this.#serve();
            settle();
          }
          if (name === "samples") this.#tell(only ?? data.vehicle, data.channels);
        }
      } catch (error) {
        cause = error;
      }
      if (signal.aborted) return;
      [reading.isOpen, reading.hasFailed] = [false, true];
      this.#miss(true);
      settle();
      const isRefused = [401, 403].includes(cause.status);
      if (isRefused) this.#gateway.withdraw(LOST);
      if (failures || isRefused) this.#gateway.warn(`No live values are coming. ${cause.status ? cause.message : "The gateway does not answer."}`, LOST);
      if (isRefused) return;
      await pause(RETRY_MS[failures] ?? RETRY_MS.at(-1));
    }
  }

  /** A new subscriber misses nothing as long as its request for history still waits for the stream. */
  #miss(alsoNew) {
    for (const each of this.#subscriptions) if (each.isServed || alsoNew) each.missedSince ??= Date.now();
  }

  #serve() {
    let since = Infinity;
    for (const each of this.#subscriptions) {
      if (!this.#reading.covers(each.channel)) continue;
      since = Math.min(since, each.missedSince ?? Infinity);
      [each.isServed, each.missedSince] = [true, null];
    }
    if (since < Infinity) this.#onmissed(since);
  }

  #tell(vehicle, channels) {
    for (const each of this.#subscriptions) {
      const { channel, waiting } = each;
      if (channel.vehicle !== vehicle || !Object.hasOwn(channels, channel.name)) continue;
      for (const sample of channels[channel.name]) waiting.push(datumOf(channel, sample));
      if (!each.isBusy) this.#drain(each);
    }
  }

  async #drain(subscription) {
    subscription.isBusy = true;
    while (subscription.waiting.length) {
      try {
        const data = await subscription.prepare(subscription.waiting.splice(0));
        if (this.#subscriptions.has(subscription)) subscription.deliver(data);
      } catch (error) {
        reportError(error);
      }
    }
    subscription.isBusy = false;
  }
}
