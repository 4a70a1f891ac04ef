// The controls above the plots: the range, following live, export and the view's link.

import { h } from "../dom.js";
import { rangeFields } from "../range.js";
import { DAY, HOUR, MINUTE, YEAR } from "../time.js";
import { button, choice, dialog, field, toast } from "../widgets.js";

const SPANS = [[MINUTE, "minute"], [10 * MINUTE, "10 minutes"], [HOUR, "hour"], [DAY, "day"], [7 * DAY, "week"], [30 * DAY, "30 days"], [YEAR, "year"]];

/** `actions` are `showLast(span)`, `toggleLive()` and `askForExport()`, and `importer()` and `runs()`, which make their controls. */
export function toolbar(timeline, actions) {
  const range = rangeFields((begin, end) => timeline.move(begin, end, "select"));
  const live = button("Live", actions.toggleLive, { title: "Follow the newest samples", "aria-keyshortcuts": "L" });
  const last = choice("Show the last", [["", "Last…"], ...SPANS.map(([span, name]) => [span, `Last ${name}`])], "", (span) => {
    last.value = "";
    timeline.element.focus({ preventScroll: true });
    actions.showLast(Number(span));
  });
  last.classList.add("spans");

  async function copyLink() {
    try {
      await navigator.clipboard.writeText(location.href);
      toast("The link to this view is copied. It holds no token.");
    } catch {
      // A page that is not served over TLS has no clipboard.
      dialog("Link to this view", field("It holds no token", { value: location.href, readonly: true }));
    }
  }

  return {
    element: h("div", { class: "row" }, range.element, h("span", { class: "muted" }, "UTC"), timeline.buttons(), last, actions.runs(), live,
      h("span", { class: "row actions grow whole" }, actions.importer(), button("Export", actions.askForExport), button("Copy link", copyLink))),
    show(isLive) {
      range.show(timeline.begin, timeline.end);
      live.ariaPressed = String(isLive);
    },
  };
}
