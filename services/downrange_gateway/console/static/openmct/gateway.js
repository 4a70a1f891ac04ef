// Calls to the gateway, and what the user is told of them.

import { query } from "../address.js";
import { parse } from "../format.js";
import { refusal, serverEvents } from "../stream.js";

const BASE = new URL("../../api/v1", import.meta.url).href;

export class Gateway {
  #token;
  #notifications;
  #shown = new Map();

  constructor(token, notifications) {
    [this.#token, this.#notifications] = [token, notifications];
  }

  async get(path, parameters, signal) {
    const headers = { Authorization: `Bearer ${this.#token}` };
    const response = await fetch(BASE + path + query(parameters), { headers, signal }).catch((error) => {
      throw signal?.aborted ? error : new Error("The gateway does not answer.");
    });
    if (!response.ok) throw await refusal(response);
    return parse(await response.text());
  }

  stream(path, parameters, signal) {
    return serverEvents(BASE + path + query(parameters), this.#token, signal);
  }

  /** Open MCT would show a failure without its cause, or not at all. */
  async reporting(work) {
    try {
      return await work;
    } catch (error) {
      if (error.name !== "AbortError") this.warn(error.message);
      throw error;
    }
  }

  /** Of one `topic`, one warning shows at a time. */
  warn(text, topic = text) {
    // No event tells a notification that "Clear All" has removed it.
    if (this.#notifications.notifications.includes(this.#shown.get(topic))) return;
    this.#shown.set(topic, this.#notifications.alert(`Downrange: ${text}`));
  }

  withdraw(topic) {
    this.#shown.get(topic)?.dismiss();
    this.#shown.delete(topic);
  }
}

/** The parameter `channel` for these names. Null stands for all, if they are too many for an address. */
export function named(names) {
  const channel = [...new Set(names)];
  return query({ channel }).length < 6000 ? channel : null;
}
