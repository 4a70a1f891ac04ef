// The dialog that imports a file, after it has shown what the file was understood to hold.

import { fill, h } from "../dom.js";
import { exactTime } from "../time.js";
import { button, checkbox, choice, dialog, field, muted, notice, table, toast } from "../widgets.js";

const MOST_LISTED = 200;
const AUTOMATIC = ["", "As the file shows"];
const each = (...values) => [AUTOMATIC, ...values.map((value) => [value, value])];
// The labels are the command's options, because the warnings name those.
const TEXTS = {
  time_column: "DATE+TIME", epoch: "2026-03-01T12:00Z", timezone: "Europe/Berlin", time_format: "%Y%m%d%H%M%S",
  series: "target,packet", names: "time,volts,amps", text: "flags", header_line: "1", delimiter: "tab", encoding: "cp1251",
};
const CHOICES = { time_unit: each("s", "ms", "us", "ns", "min", "h", "d"), date_order: each("dmy", "mdy"), layout: each("wide", "long"), decimal: each(".", ",") };
const FLAGS = ["loose_numbers", "one_day"];
const LISTS = ["series", "names", "text"];
const label = (option) => `--${option.replace("_", "-")}`;

/** `ondone(answer)` is called once the samples are stored. */
export function importButton(api, vehicle, ondone) {
  return button("Import", () => askForImport(api, vehicle, ondone), { "data-needs": "publish" });
}

function askForImport(api, vehicle, ondone) {
  const options = {};
  const shown = h("div", { class: "stack", "aria-live": "polite" }, muted("A CSV, TSV, JSON, Parquet or LabVIEW table, or a file of this vehicle's packets."));
  const input = h("input", { type: "file", required: true, onchange: () => preview() });
  // The request whose preview is on show. Nothing else is ever imported.
  let [seen, reading] = [null, null];

  function set(option, value) {
    options[option] = LISTS.includes(option) ? value.split(",").map((name) => name.trim()) : value;
    preview();
  }

  async function preview() {
    const [body] = input.files;
    reading?.abort();
    seen = null;
    if (!body) return;
    const { signal } = (reading = new AbortController());
    const request = { body, parameters: { ...options, name: body.name } };
    fill(shown, muted("Reading…"));
    try {
      const found = await api.send("POST", `/vehicles/${vehicle}/imports/preview`, { ...request, signal });
      signal.throwIfAborted();
      seen = request;
      fill(shown, understood(found));
      more.open ||= found.warnings.length > 0;
    } catch (error) {
      if (signal.aborted) return;
      fill(shown, notice("bad", error.message));
      more.open = true;
    }
  }

  const typed = (option) => ({ onchange: ({ target }) => set(option, target.value.trim()) });
  const asRun = h("div", { class: "options" },
    field(label("run"), { maxlength: 100, ...typed("run") }, "A name, to make a run of it."),
    field(label("zero"), { placeholder: TEXTS.epoch, ...typed("zero") }, "What its elapsed times count from."));
  const more = h("details", {}, h("summary", {}, "Options"), h("div", { class: "options" },
    Object.entries(TEXTS).map(([option, placeholder]) => field(label(option), { placeholder, ...typed(option) })),
    Object.entries(CHOICES).map(([option, values]) => h("label", { class: "field" }, label(option), choice(label(option), values, "", (value) => set(option, value)))),
    FLAGS.map((option) => checkbox(label(option), false, (checked) => set(option, checked || null)))));

  dialog(`Import into vehicle ${vehicle}`, h("div", { class: "stack import" }, h("label", { class: "field" }, "File", input), asRun, shown, more), "Import", async () => {
    if (!seen) throw new Error("Nothing was stored. Import once the preview above shows what you expect.");
    const request = seen;
    const answer = await api.send("POST", `/vehicles/${vehicle}/imports`, request);
    toast(`Stored ${answer.stored.toLocaleString("en")} samples; ${answer.duplicates.toLocaleString("en")} were duplicates.`);
    for (const warning of answer.warnings.filter((text) => !shown.textContent.includes(text))) toast(warning, "warn");
    ondone(answer);
  });
}

function understood({ tool, time, beg, end, channels, warnings, run }) {
  const zone = time.zone && `zone ${time.zone}${time.zone_from === "default" ? " (assumed)" : ""}`;
  const clock = [time.field, time.unit && `in ${time.unit}`, time.epoch && `from ${time.epoch}`, zone].filter(Boolean).join(", ");
  const facts = [["Export of", tool], ["Time", clock], ["Span", `${exactTime(beg)} to ${exactTime(end)} UTC`],
    ["Run", run && `${run.name}, with its zero at ${exactTime(run.zero)} UTC`]].filter(([, said]) => said);
  return [
    h("dl", {}, facts.flatMap(([name, said]) => [h("dt", {}, name), h("dd", {}, said)])),
    warnings.map((text) => notice("warn", text)),
    table(channels.slice(0, MOST_LISTED), [
      ["Channel", (channel) => channel.name],
      ["Type", (channel) => channel.type],
      ["Units", (channel) => channel.units ?? ""],
      ["Samples", (channel) => channel.samples.toLocaleString("en"), "number"],
    ], { isShort: true }),
    channels.length > MOST_LISTED && muted(`And ${(channels.length - MOST_LISTED).toLocaleString("en")} more channels.`),
  ];
}
