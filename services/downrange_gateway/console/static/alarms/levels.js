// The levels of limits and alarms. Each has a word and a sign beside its colour.

import { h } from "../dom.js";

const SIGNS = { normal: "✓", watch: "●", warning: "▲", distress: "◆", critical: "■", severe: "✖" };

/** From the mildest to the gravest. */
export const LEVELS = Object.keys(SIGNS).slice(1);
export const rank = (level) => LEVELS.indexOf(level);
export const worst = (levels) => LEVELS.findLast((each) => levels.includes(each));

export function levelBadge(level, label = level) {
  return h("span", { class: `badge level-${level}` }, h("span", { "aria-hidden": "true" }, `${SIGNS[level]} `), label);
}
