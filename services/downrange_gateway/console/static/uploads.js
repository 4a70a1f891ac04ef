// Files that a user chooses in a dialog.

import { Problem } from "./api.js";

/**
 * A browser will not read a file that has changed since it was chosen, and a request with it would
 * fail as if the gateway were away. So it is read first, and the field emptied if that fails.
 */
export async function readChosen(input) {
  const [file] = input.files;
  try {
    return file && new Blob([await file.arrayBuffer()]);
  } catch {
    input.value = "";
    throw new Problem(`${file.name} has changed since it was chosen. Choose it again.`);
  }
}

/** In UTF-8, in UTF-16 with its mark, or else in Windows-1252. It may be gzipped. */
export async function textOf(blob) {
  const bytes = new Uint8Array(await blob.arrayBuffer());
  const mark = 256 * bytes[0] + bytes[1];
  if (mark === 0x1f8b) return textOf(await new Response(blob.stream().pipeThrough(new DecompressionStream("gzip"))).blob());
  try {
    return new TextDecoder({ 0xfffe: "utf-16le", 0xfeff: "utf-16be" }[mark] ?? "utf-8", { fatal: true }).decode(bytes);
  } catch {
    return new TextDecoder("windows-1252").decode(bytes);
  }
}
