// The dialog that shows a channel's limits, and lets an operator set them.

import { Problem } from "../api.js";
import { h } from "../dom.js";
import { bearer } from "../session.js";
import { formatDuration, formatTime } from "../time.js";
import { button, dialog, field, muted, notice, toast } from "../widgets.js";
import { LEVELS, levelBadge, rank } from "./levels.js";

function described(limits) {
  if (!limits) return h("p", { class: "muted" }, "This channel has no limits.");
  const { source, rules, set_by: by, set_at: at, persistence, recovery, stale, stale_after: after } = limits;
  return h("div", {}, muted(source === "user" ? `Set by ${by} at ${formatTime(at)} UTC:` : "From the vehicle's definition:"),
    h("ul", { class: "rules" }, [...rules,
      persistence > 1 && `raised by ${persistence} violations in a row`,
      recovery > 1 && `ended by ${recovery} good values in a row`,
      stale && `${stale} once it is stale${after ? `, after ${formatDuration(after)}` : ""}`].filter(Boolean).map((each) => h("li", {}, each))));
}

function levelMenu(name, label, chosen, none) {
  return h("select", { name, "aria-label": label }, [["", none], ...LEVELS.map((each) => [each, each])].map(([value, title]) =>
    h("option", { value, selected: value === chosen }, title)));
}

function rangeRows(ranges) {
  const bound = (level, side) => h("input", {
    name: `${level} ${side}`, "aria-label": `${level} ${side}`, placeholder: side, type: "number", step: "any",
    value: ranges.find((each) => each.level === level)?.[side],
  });
  return h("div", { class: "bounds" }, LEVELS.map((level) => [h("span", {}, levelBadge(level)), bound(level, "low"), bound(level, "high")]));
}

function stateRows(states) {
  const rows = h("div", { class: "bounds states" });
  function add([state, level] = ["", "warning"]) {
    const i = rows.children.length;
    rows.append(h("input", { name: `state ${i}`, "aria-label": "State", placeholder: "A value, as SAFE or true", value: state }), levelMenu(`level ${i}`, "Its level", level, "normal"));
  }
  for (const each of Object.entries(states)) add(each);
  return [rows, h("div", {}, button("Add a state", () => add(), { class: "link" }))];
}

/** A user who sets only a persistence keeps the definition's rules, which may be of any kind. */
function fitsForm({ simple, ranges, other_states: other }) {
  const isPlain = (each) => !each.inside && (each.low === null || each.low_inclusive) && (each.high === null || each.high_inclusive);
  return simple && ranges.every(isPlain) && new Set(ranges.map((each) => each.level)).size === ranges.length && rank(other) < 0;
}

function asRequest(form) {
  const number = (text) => (text === "" ? null : Number(text));
  const bounds = LEVELS.map((level) => [level, { low: number(form[`${level} low`]), high: number(form[`${level} high`]) }]);
  const states = Object.keys(form).filter((name) => name.startsWith("state ")).map((name) => [form[name], form[name.replace("state", "level")]]);
  return {
    ranges: Object.fromEntries(bounds.filter(([, { low, high }]) => low !== null || high !== null)),
    states: Object.fromEntries(states.filter((pair) => pair.every(Boolean))),
    persistence: number(form.persistence),
    recovery: number(form.recovery),
    stale: form.stale || null,
    stale_after: form.stale_after.trim() || null,
  };
}

/** `refresh()` follows a change. */
export async function showLimits(api, vehicle, channel, refresh) {
  const [path, title] = [`/vehicles/${vehicle}/limits`, `Limits of ${channel}`];
  const [limits] = (await api.get(path, { channel })).limits;
  if (!["operate", "admin"].includes(bearer.role)) return dialog(title, described(limits));

  function done({ warnings }, said) {
    toast([said, ...warnings].join(" "), warnings.length ? "warn" : "good");
    refresh();
  }

  // The definition's are not filled in, because a copy of them would outlast its next version.
  const own = limits?.source === "user" ? limits : {};
  const { ranges = [], states = {} } = own.source && fitsForm(own) ? own : {};
  const count = (label, name) => field(label, { name, type: "number", min: 1, placeholder: limits?.[name] ?? 1, value: own[name] > 1 && own[name] });
  const close = dialog(title, [
    described(limits),
    limits && !(own.source && fitsForm(own)) && notice("plain", "Ranges or states that you set replace all of these."),
    muted("A value below the low limit, or above the high one, raises that level."),
    rangeRows(ranges),
    stateRows(states),
    h("div", { class: "bounds pairs" },
      count("Violations in a row to raise", "persistence"), count("Good values in a row to end", "recovery"),
      h("label", { class: "field" }, "Alarm when stale", levelMenu("stale", "Alarm when stale", own.stale, "none")),
      field("Stale after", { name: "stale_after", placeholder: "As 30s", pattern: ".*[A-Za-z].*", value: own.stale_after && `${own.stale_after / 1e6}s` })),
    limits?.source === "user" && h("div", {}, button("Clear these limits", async () => {
      done(await api.send("DELETE", path, { parameters: { channel } }), "The limits are cleared.");
      close();
    })),
  ], "Save", async (form) => {
    const wanted = asRequest(form);
    const isEmpty = Object.values(wanted).every((each) => each === null || JSON.stringify(each) === "{}");
    if (isEmpty) throw new Problem("Give at least one limit.");
    done(await api.send("PUT", path, { json: { limits: [{ channel, ...wanted }] } }), "The limits are set.");
  });
}
