// The dialog that exports a view.

import { h } from "../dom.js";
import { exactTime, formatTime } from "../time.js";
import { choice, dialog } from "../widgets.js";

const FORMATS = [["csv", "CSV"], ["parquet", "Parquet"], ["arrow", "Arrow"]];
const TIMES = [["utc", "Dates and times in UTC"], ["us", "Microseconds since 1970"]];

/** The range is that of this moment, although a live view moves on behind the dialog. */
export function askForExport(api, vehicle, channel, { begin, end }) {
  const [format, times] = [choice("Format", FORMATS, "csv", () => {}), choice("Times", TIMES, "utc", () => {})];
  const stem = `vehicle-${vehicle}-${formatTime(begin).replace(/[-:]/g, "").replace(" ", "T")}Z`;
  dialog("Export", [
    h("p", {}, `Every sample of the plotted channels that lies, wholly or in part, from ${exactTime(begin)} up to ${exactTime(end)} UTC.`),
    h("label", { class: "field" }, "Format", format),
    h("label", { class: "field" }, "Times", times),
  ], "Download", (_, signal) => {
    const parameters = { channel, begin, end, overlap: true, format: format.value, times: times.value };
    return api.download(`/vehicles/${vehicle}/archive/values`, parameters, `${stem}.${format.value}`, signal);
  }, { canCancel: true });
}
