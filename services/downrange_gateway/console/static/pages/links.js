// Links: every connection to a vehicle or a radio, and the files that have come only in part.

import { remember } from "../address.js";
import { fill, h } from "../dom.js";
import { bytes, count, number, percent } from "../format.js";
import { formatTime } from "../time.js";
import { badge, card, code, empty, muted, notice, operatorButton, page, poll, table } from "../widgets.js";

const SHOWN_HOLES = 5;

export const linkState = ({ connected, running }) =>
  (connected ? badge("connected", "good") : running ? badge("waiting", "plain") : badge("stopped", "bad"));
const trouble = (amount, written = count) => (amount ? badge(written(amount), "warn") : "0");

function holes({ missing }) {
  const listed = missing.slice(0, SHOWN_HOLES).map(([begin, end]) => `${end - begin} bytes at ${begin}`).join(", ");
  return missing.length > SHOWN_HOLES ? `${listed}, and more` : listed || "The checksum of its END packet";
}

function linkTable(links, forget) {
  return table(links, [
    ["Link", (each) => each.name],
    ["Vehicle", (each) => String(each.vehicle), "number"],
    ["State", (each) => h("span", { title: `Since ${formatTime(each.since)} UTC` }, linkState(each))],
    ["Address", (each) => h("span", { title: each.peer && `Its peer is ${each.peer}` }, each.address, muted(` ${each.framing}`))],
    ["Rate", (each) => `${bytes(Math.round(each.bytes_per_s))}/s`, "number"],
    ["Packets/s", (each) => number(each.packets_per_s, 3), "number"],
    ["Packets", (each) => count(each.packets), "number"],
    ["Frames", (each) => count(each.frames), "number"],
    ["Bad", (each) => trouble(each.bad_frames), "number"],
    ["Lost", (each) => trouble(each.lost_frames), "number"],
    ["Skipped", (each) => trouble(each.skipped_bytes + each.dropped_bytes, bytes), "number"],
    ["Spooled", (each) => bytes(each.spooled_bytes), "number"],
    ["Uplink", (each) => (each.uplink ? "on" : muted("off"))],
    ["", (each) => !each.running && operatorButton("Forget", () => forget(each), { "aria-label": `Forget ${each.name}` }), "end"],
  ], { key: (each) => `${each.vehicle}/${each.name}` });
}

export function show({ api, signal, vehicle }) {
  const [list, partial] = [h("div", { class: "stack" }), h("div")];

  async function forget(link) {
    await api.send("DELETE", `/vehicles/${link.vehicle}/link-status/${encodeURIComponent(link.name)}`);
    refresh();
  }

  const { refresh, status } = poll(signal, 1000, async (running) => {
    const { links } = await api.get("/link-status", {}, running);
    const problems = links.filter((each) => each.problem).map((each) => notice("warn", h("b", {}, each.name), `: ${each.problem}`));
    fill(list, problems, card(null, links.length ? linkTable(links, forget)
      : empty("No link has reported", "Start one with ", code("downrange link run"), ", or try ", code("downrange demo --live"), ".")));
    // Rates and counts change without an event.
    return true;
  }, { on: ["link.*"], gapMs: 200 });
  const files = poll(signal, 5000, async (running) => {
    const { links } = await api.get("/link-status", {}, running);
    const found = [];
    for (const id of new Set([...links.map((each) => each.vehicle), vehicle].filter((each) => each !== null))) {
      found.push(...(await api.get(`/vehicles/${id}/catalog/partial`, {}, running)).files.map((each) => ({ ...each, vehicle: id })));
    }
    fill(partial, found.length > 0 && card("Partial files", table(found, [
      ["Vehicle", (each) => String(each.vehicle), "number"],
      ["File", (each) => each.destination ?? each.file, "wrap"],
      ["Size", (each) => bytes(each.size), "number"],
      ["Received", (each) => percent(each.received / each.size), "number"],
      ["Missing", holes, "wrap"],
    ])));
  }, { on: ["catalog.*"], gapMs: 500 });
  remember("links", { vehicle });
  return page("Links", status, [list, files.status, partial]);
}
