// Calls to the gateway.

import { query } from "./address.js";
import { parse } from "./format.js";
import { session } from "./session.js";

const BASE = new URL("../api/v1", location.href).href;
// The gateway writes to a quiet stream every 10 s.
const SILENCE_MS = 25_000;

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

/** Server-sent events as `{name, data}`, where a heartbeat has neither. An `EventSource` can send no token. */
export async function* readStream(path, parameters, signal) {
  const ending = new AbortController();
  const watch = () => setTimeout(() => ending.abort(), SILENCE_MS);
  let [silence, rest] = [watch(), ""];
  try {
    const headers = { Authorization: `Bearer ${session.token}` };
    // The cache would hold up a second tab's request for the same address until the first had ended.
    const response = await fetch(BASE + path + query(parameters), { headers, cache: "no-store", signal: AbortSignal.any([signal, ending.signal]) });
    if (!response.ok) return;
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    for (let read = await reader.read(); !read.done && !signal.aborted; read = await reader.read()) {
      clearTimeout(silence);
      silence = watch();
      const blocks = (rest + read.value).split("\n\n");
      rest = blocks.pop();
      for (const block of blocks) {
        const [, name, data] = block.match(/^event: (\w+)\ndata: (.*)$/s) ?? [];
        yield { name, data: data && parse(data) };
      }
    }
  } finally {
    clearTimeout(silence);
    ending.abort();
  }
}

/** A path of the store, as part of an address. */
export function escaped(path) {
  return path.split("/").map(encodeURIComponent).join("/");
}
