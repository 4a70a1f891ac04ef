// Overview: how a vehicle is now. Its open alarms, its links, its next pass and its current values.

import { link, remember } from "../address.js";
import { followAlarms, mostUrgentFirst, uncheckedNotice } from "../alarms/open.js";
import { alarmTable } from "../alarms/table.js";
import { fill, h } from "../dom.js";
import { bits, count } from "../format.js";
import { currentValues } from "../overview/values.js";
import { MS, SECOND, formatDuration, formatTime, formatWait } from "../time.js";
import { card, muted, poll, table } from "../widgets.js";
import { linkState } from "./links.js";

const MOST_ALARMS_LISTED = 5;
const more = (label, page, parameters) => h("a", { href: link(page, parameters) }, label);

function openAlarms(context) {
  const list = h("div", { class: "stack" });
  const { refresh, status } = followAlarms(context, (found) => {
    if (!found) return fill(list, muted("The alarms cannot be read."));
    const alarms = found.alarms.sort(mostUrgentFirst);
    const left = alarms.length - MOST_ALARMS_LISTED;
    fill(list, uncheckedNotice(found),
      alarms.length ? alarmTable(context.api, alarms.slice(0, MOST_ALARMS_LISTED), refresh, { isBrief: true }) : muted("None."),
      left > 0 && more(`${found.more ? "Over " : ""}${count(left)} more`, "alarms"));
  }, { vehicle: context.vehicle });
  return card("Open alarms", h("div", { class: "stack" }, status, list), more("All alarms", "alarms"));
}

function links({ api, signal, vehicle }) {
  const list = h("div");
  const { status } = poll(signal, 2000, async (running) => {
    const { links: own } = await api.get("/link-status", { vehicle }, running).catch((error) => {
      // What was connected a while ago must not be shown as connected now.
      if (!running.aborted) fill(list, muted("The links cannot be read."));
      throw error;
    });
    const faults = (number) => (number ? h("b", { class: "toned warn" }, count(number)) : muted("0"));
    fill(list, own.length ? table(own, [
      ["Link", (each) => each.name, "wrap"],
      ["State", linkState],
      ["Packets", (each) => count(each.packets), "number"],
      ["Bad frames", (each) => faults(each.bad_frames), "number"],
      ["Lost", (each) => faults(each.lost_frames), "number"],
    ], { key: (each) => each.name, isShort: true }) : muted("This vehicle has no link."));
    // No event tells of the counts.
    return own.some((each) => each.connected);
  }, { on: ["link.*"], vehicle, gapMs: 200 });
  return card("Links", h("div", { class: "stack" }, status, list), more("All links", "links"));
}

function nextPass({ api, signal, vehicle }) {
  const shown = h("div");
  let [found, at] = [null, 0];
  // The countdown follows the gateway's clock, because the browser's may be wrong.
  const clock = () => found.now + (performance.now() - at) * MS;

  function draw() {
    if (!found) return;
    const { pass, playing } = found;
    if (!pass) return fill(shown, muted(playing ? "The plan that is playing has no pass left." : "No plan has a pass ahead."));
    const until = (time) => formatWait(time - clock());
    fill(shown,
      h("div", { class: "headline" }, pass.beg > clock() ? `In ${until(pass.beg)}` : `Open now, for another ${until(pass.end)}`),
      h("div", {}, `${pass.name || `Pass ${pass.id}`}: ${formatTime(pass.beg)} UTC, `, h("span", { class: "nowrap" }, `${formatDuration(pass.end - pass.beg)}, ${bits(pass.volume)}`)),
      muted("By the plan ", more(pass.plan, "plans", { vehicle, plan: pass.plan, revision: pass.revision }), playing ? ", which is playing." : ", which is not playing."));
  }

  const { status } = poll(signal, 3000, async (running) => {
    [found, at] = [await api.get(`/vehicles/${vehicle}/passes/next`, {}, running), performance.now()];
    draw();
    return found.pass?.end < found.now + 15 * SECOND;
  }, { on: ["playback.started", "playback.finished"], vehicle, gapMs: 500 });
  const counting = setInterval(draw, 1000);
  signal.addEventListener("abort", () => clearInterval(counting));
  return card("Next pass", h("div", { class: "stack" }, status, shown), more("Plans", "plans", { vehicle }));
}

export function show(context) {
  const { vehicle, parameters } = context;
  const view = { contains: parameters.get("contains") ?? "", out: parameters.has("out") ? 1 : null };
  const record = () => remember("overview", { vehicle, ...view });
  record();
  return h("div", { class: "page stack" }, h("h1", { class: "unseen" }, "Overview"),
    h("div", { class: "halves even" }, links(context), nextPass(context)), openAlarms(context), currentValues(context, view, record));
}
