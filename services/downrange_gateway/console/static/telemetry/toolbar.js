// The controls above the plots: the range, following live, export and the view's link.

import { h } from "../dom.js";
import { DAY, HOUR, MINUTE, YEAR, exactTime, parseTime } from "../time.js";
import { button, choice, dialog, field, toast } from "../widgets.js";

const SPANS = [[MINUTE, "minute"], [10 * MINUTE, "10 minutes"], [HOUR, "hour"], [DAY, "day"], [7 * DAY, "week"], [30 * DAY, "30 days"], [YEAR, "year"]];
const FORMATS = [["csv", "CSV"], ["parquet", "Parquet"], ["arrow", "Arrow"]];

/** `actions` are `showLast(span)`, `toggleLive()`, `exportAs(format)` and `record()`. */
export function toolbar(timeline, actions) {
  const [from, to] = ["From", "To"].map((label) =>
    h("input", { class: "moment", "aria-label": `${label} (UTC)`, spellcheck: "false", onchange: jump }));
  const live = button("Live", actions.toggleLive, { title: "Follow the newest samples", "aria-keyshortcuts": "L" });
  const last = choice("Show the last", [["", "Last…"], ...SPANS.map(([span, name]) => [span, `Last ${name}`])], "", (span) => {
    last.value = "";
    actions.showLast(Number(span));
  });

  function jump({ target }) {
    let [begin, end] = [from, to].map((each) => parseTime(each.value));
    from.ariaInvalid = begin === null ? "true" : null;
    to.ariaInvalid = end === null ? "true" : null;
    if (begin === null || end === null) return toast("Write a time as 2026-01-31 12:00:00.000250, or its first part.", "bad");
    // One end that is moved past the other takes that one along.
    if (begin >= end && target === from) end = begin + timeline.span;
    else if (begin >= end) begin = end - timeline.span;
    timeline.move(begin, end, "select");
  }

  function askForExport() {
    const format = choice("Format", FORMATS, "csv", () => {});
    dialog("Export", [
      h("p", {}, `Every sample of the plotted channels that begins from ${exactTime(timeline.begin)} up to ${exactTime(timeline.end)} UTC.`),
      h("label", { class: "field" }, "Format", format),
    ], "Download", () => actions.exportAs(format.value));
  }

  async function copyLink() {
    actions.record();
    try {
      await navigator.clipboard.writeText(location.href);
      toast("The link to this view is copied. It holds no token.");
    } catch {
      // A page that is not served over TLS has no clipboard.
      dialog("Link to this view", field("It holds no token", { value: location.href, readonly: true }));
    }
  }

  return {
    element: h("div", { class: "row" }, h("span", { class: "group" }, from, to), h("span", { class: "muted" }, "UTC"), timeline.buttons(), last, live,
      h("span", { class: "grow" }), button("Export", askForExport), button("Copy link", copyLink)),
    show(isLive) {
      for (const [input, time] of [[from, timeline.begin], [to, timeline.end]]) {
        if (input !== document.activeElement) Object.assign(input, { value: exactTime(time), ariaInvalid: null });
      }
      live.ariaPressed = String(isLive);
    },
  };
}
