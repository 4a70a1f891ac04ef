// Alarms as a table, and what an operator can do about one.

import { link } from "../address.js";
import { h } from "../dom.js";
import { count, reading } from "../format.js";
import { MINUTE, exactTime, formatDuration, formatTime, now } from "../time.js";
import { badge, button, dialog, field, muted, operatorButton, table } from "../widgets.js";
import { levelBadge, worst } from "./levels.js";

const KINDS = { event: "event", stale: "silent", link: "link down", unchecked: "not checked" };

/** Where its cause can be seen: mostly its plot, from a little before it began. */
function causeOf({ vehicle, kind, channel, active, recorded, beg, end, worst_at: worstAt, spans, raised_at: raisedAt }) {
  if (kind === "link") return link("links");
  if (kind === "unchecked") return link("health");
  const last = Math.max(end ?? beg, worstAt, spans.at(-1)?.[1] ?? beg);
  const margin = Math.max(Math.ceil((last - beg) / 4), MINUTE);
  const range = { begin: beg - margin, end: last + margin };
  if (kind === "event") return link("log", { vehicle, ...range });
  if (!active || recorded) return link("telemetry", { vehicle, channel, ...range });
  const lasted = last - beg + Math.max(0, now() - raisedAt);
  return link("telemetry", { vehicle, channel, live: Math.ceil((1.25 * lasted) / (10 * MINUTE) + 0.1) * 10 * MINUTE });
}

const worstOf = (alarm) => (alarm.worst === null ? "–" : reading(alarm.worst));

function stateOf({ open, active, recorded, acknowledged, acknowledged_by: by, shelved, shelved_until: until }) {
  return h("span", { class: "marks" },
    !open ? badge("closed", "plain") : active ? badge("active", "bad") : badge("recovered", "good"),
    recorded && badge("recorded", "busy"),
    shelved && muted(`shelved until ${formatTime(until)}`),
    acknowledged ? muted(`acknowledged by ${by}`) : open && !shelved && h("b", {}, "new"));
}

function showDetails(alarm) {
  const { id, vehicle, channel, level, beg, end, worst_at: worstAt, raised_at: raisedAt, excursions, actions } = alarm;
  const facts = [
    ["Level", levelBadge(level)],
    ["State", stateOf(alarm)],
    ["Began", exactTime(beg)],
    ["Recovered", end === null ? "not yet" : `${exactTime(end)}, after ${formatDuration(end - beg)}`],
    ["Worst", `${worstOf(alarm)}, at ${exactTime(worstAt)}`],
    ["Excursions", count(excursions)],
    ["Raised", formatTime(raisedAt)],
    ...actions.map(({ at, action, by, comment }) => [formatTime(at), [`${action} by ${by}`, comment && `: ${comment}`]]),
  ];
  dialog(`Alarm ${id} of vehicle ${vehicle}: ${channel}`, h("dl", { class: "facts" }, facts.map(([name, fact]) => [h("dt", {}, name), h("dd", {}, fact)])));
}

const send = (api, { vehicle, id }, action, json) => api.send("POST", `/vehicles/${vehicle}/alarms/${id}/${action}`, { json });
const comment = () => field("Comment", { name: "comment", maxlength: 2000 });

/** Only these, and each at the level that was seen: what comes or worsens behind the dialog stays new. */
export function askToAcknowledge(api, alarms, refresh) {
  const [first] = alarms;
  const [title, said] = alarms.length > 1
    ? [`${count(alarms.length)} alarms`, ["The gravest is ", levelBadge(worst(alarms.map((each) => each.level)))]]
    : [first.channel, [levelBadge(first.level), ` since ${formatTime(first.beg)} UTC`]];
  dialog(`Acknowledge ${title}`, [h("p", {}, said), comment()], "Acknowledge", async (form) => {
    try {
      for (; alarms.length; alarms = alarms.slice(1)) await send(api, alarms[0], "ack", { comment: form.comment.trim() || null, level: alarms[0].level });
    } finally {
      refresh();
    }
  });
}

/** `refresh()` follows a change, whose event may not come while the stream is closed. */
export function alarmTable(api, alarms, refresh, { hasVehicles = false, isBrief = false } = {}) {
  const act = (...request) => send(api, ...request).then(refresh);

  function askToShelve(alarm) {
    dialog(`Shelve ${alarm.channel}`, [field("For", { name: "duration", value: "1h", required: true, pattern: ".*[A-Za-z].*" }, "As 30m or 2d. It comes back sooner if it gets worse."), comment()], "Shelve",
      (form) => act(alarm, "shelve", { duration: form.duration.trim(), comment: form.comment.trim() || null }));
  }

  const named = (verb, { channel }) => ({ "aria-label": `${verb} ${channel}`, key: verb });
  return h("div", { class: "alarms" }, table(alarms, [
    ["Level", (each) => levelBadge(each.level)],
    hasVehicles && ["Vehicle", (each) => h("a", { href: link("overview", { vehicle: each.vehicle }), title: "Its overview" }, String(each.vehicle)), "vehicle"],
    ["Channel", (each) => [h("a", { href: causeOf(each) }, each.channel), KINDS[each.kind] && muted(` ${KINDS[each.kind]}`)], "wrap"],
    ["Worst", worstOf, "wrap"],
    ["Began (UTC)", (each) => button(formatTime(each.beg), () => showDetails(each), { class: "link", title: "Details" })],
    !isBrief && ["Lasted", (each) => [each.end !== null && formatDuration(each.end - each.beg), each.excursions > 1 && muted(` ${count(each.excursions)} times`)]],
    ["State", (each) => [stateOf(each), !isBrief && each.comment && h("div", { class: "muted" }, each.comment)], "wrap"],
    ["", (each) => each.open && [
      !each.acknowledged && operatorButton("Acknowledge…", () => askToAcknowledge(api, [each], refresh), named("Acknowledge", each)),
      each.shelved ? operatorButton("Unshelve", () => act(each, "unshelve", {}), named("Unshelve", each))
        : !isBrief && operatorButton("Shelve…", () => askToShelve(each), named("Shelve", each)),
    ], "end"],
  ].filter(Boolean), { key: (each) => `${each.vehicle} ${each.id}`, stacks: true }));
}
