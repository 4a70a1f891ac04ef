// Packets: what the packet log holds of each APID, one packet in hex, and the download.

import { remember } from "../address.js";
import { fill, h } from "../dom.js";
import { bytes, count } from "../format.js";
import { formatTime } from "../time.js";
import { badge, button, card, code, dialog, empty, muted, page, poll, table } from "../widgets.js";

const hexLines = (hex) => hex.match(/.{1,32}/g).map((line, at) =>
  `${(16 * at).toString(16).padStart(6, "0")}  ${line.match(/../g).join(" ")}`).join("\n");

export function show({ api, signal, vehicle }) {
  const base = `/vehicles/${vehicle}/packets`;
  const listed = h("div");
  const download = (apid, name) => api.download(`${base}/export`, { apid }, `vehicle-${vehicle}${name}.bin`);

  async function showLast({ apid, last }) {
    const [packet] = (await api.get(`${base}/show`, { apid, begin: last })).packets;
    dialog(`The last packet of APID ${apid}`, [
      muted(`Received ${formatTime(packet.received)} on ${packet.stream}, and ${packet.time === null ? "not " : ""}decoded.`),
      h("pre", {}, hexLines(packet.hex)),
    ]);
  }

  const { status } = poll(signal, 10_000, async (running) => {
    const { apids } = await api.get(base, {}, running);
    fill(listed, apids.length ? card("By APID", table(apids, [
      ["APID", (each) => String(each.apid), "number"],
      ["Packets", (each) => count(each.packets), "number"],
      ["Not decoded", (each) => each.undecoded > 0 && badge(count(each.undecoded), "warn"), "number"],
      ["Size", (each) => bytes(each.bytes), "number"],
      ["First (UTC)", (each) => formatTime(each.first)],
      ["Last", (each) => formatTime(each.last)],
      ["", (each) => [
        button("Show the last", () => showLast(each), { "aria-label": `Show the last packet of APID ${each.apid}` }), " ",
        button("Download", () => download(each.apid, `-apid-${each.apid}`), { "aria-label": `Download APID ${each.apid}` }),
      ], "end"],
    ], { key: (each) => String(each.apid) }), button("Download all", () => download(undefined, "")))
      : card(null, empty("No packets yet", "Every packet that is published or imported is kept here, as with ", code("downrange telemetry import"), ".")));
  }, { on: ["telemetry.*"], vehicle, gapMs: 2000 });
  remember("packets", { vehicle });
  return page("Packets", status, [listed]);
}
