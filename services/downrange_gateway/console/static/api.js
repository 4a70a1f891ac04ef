// Calls to the gateway.

import { query } from "./address.js";
import { parse } from "./format.js";
import { session } from "./session.js";
import { serverEvents } from "./stream.js";

const BASE = new URL("../api/v1", location.href).href;

/** Tells of `unauthorized`, and of the gateway being `away` and `back`. */
export const gateway = new EventTarget();

export class Problem extends Error {
  constructor(message, code) {
    super(message);
    this.code = code;
  }
}

async function request(method, path, { parameters, json, body, signal, isFile } = {}) {
  const { token } = session;
  const headers = { Authorization: `Bearer ${token}` };
  if (json !== undefined) [headers["Content-Type"], body] = ["application/json", JSON.stringify(json)];
  let response, content;
  try {
    response = await fetch(BASE + path + query(parameters), { method, headers, body, signal });
    content = await (isFile && response.ok ? response.blob() : response.text());
  } catch (error) {
    if (signal?.aborted) throw error;
    throw away();
  }
  // Any other failure comes from a proxy that cannot reach the gateway, or that refuses us itself.
  const isOurs = response.ok || response.headers.get("Content-Type")?.includes("json");
  if (!isOurs && response.status >= 500) throw away();
  gateway.dispatchEvent(new Event("back"));
  if (response.ok) return content;
  if (response.status === 401 && token === session.token) gateway.dispatchEvent(new Event("unauthorized"));
  const problem = isOurs ? JSON.parse(content) : {};
  if (problem.code === "read_only") {
    throw new Problem("This token is read-only. Sign in with another to make changes.", problem.code);
  }
  throw new Problem(problem.detail ?? `The request failed with status ${response.status}.`, problem.code);
}

function away() {
  gateway.dispatchEvent(new Event("away"));
  return new Problem("The gateway does not answer.", "away");
}

/** The calls of one page, which end when it is left. */
export function connect(pageSignal) {
  const parsed = async (answer, signal) => {
    const text = await answer;
    signal?.throwIfAborted();
    return text ? parse(text) : {};
  };
  return {
    get: (path, parameters, signal = pageSignal) => parsed(request("GET", path, { parameters, signal }), signal),
    /** A change is not given up when the page is left. */
    send: (method, path, options) => parsed(request(method, path, options)),
    async download(path, parameters, name, signal) {
      const content = await request("GET", path, { parameters, signal, isFile: true });
      signal?.throwIfAborted();
      const href = URL.createObjectURL(new Blob([content], { type: "application/octet-stream" }));
      Object.assign(document.createElement("a"), { href, download: name }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60_000);
    },
  };
}

export function readStream(path, parameters, signal) {
  return serverEvents(BASE + path + query(parameters), session.token, signal);
}

/** A path of the store, as part of an address. */
export function escaped(path) {
  return path.split("/").map(encodeURIComponent).join("/");
}
