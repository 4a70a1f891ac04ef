// Server-sent events, for the console and for Open MCT. An `EventSource` can send no token.

import { parse } from "./format.js";

// The gateway writes to a quiet stream every 10 s.
const SILENCE_MS = 25_000;

/** Gives `{name, data}`, where a heartbeat has neither. The gateway begins with one. A refusal has its `status`. */
export async function* serverEvents(url, token, signal) {
  const ending = new AbortController();
  const watch = () => setTimeout(() => ending.abort(), SILENCE_MS);
  let [silence, rest] = [watch(), ""];
  try {
    const headers = { Authorization: `Bearer ${token}` };
    // The cache would hold up a second tab's request for the same address until the first had ended.
    const response = await fetch(url, { headers, cache: "no-store", signal: AbortSignal.any([signal, ending.signal]) });
    if (!response.ok) throw await refusal(response);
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

/** The error for a failed answer, which may also be a proxy's. */
export async function refusal(response) {
  const { detail } = await response.json().catch(() => ({}));
  return Object.assign(new Error(detail ?? `The request failed with status ${response.status}.`), { status: response.status });
}
