// The dialogs that add, change and delete a run.

import { Problem } from "../api.js";
import { h } from "../dom.js";
import { exactTime, parseElapsed, parseTime } from "../time.js";
import { dialog, field, toast } from "../widgets.js";

export const runPath = (vehicle, name) => `/vehicles/${vehicle}/runs/${encodeURIComponent(name)}`;

function timesOf(form) {
  const zero = parseTime(form.zero);
  if (zero === null && form.zero.trim()) throw new Problem("Write the zero as 2026-01-31 12:00:00.25, or leave it empty.");
  const [begin, end] = [form.begin, form.end].map((text) => parseTime(text) ?? (zero === null || parseElapsed(text) === null ? null : zero + parseElapsed(text)));
  if (begin === null || end === null) throw new Problem("Write From and To as 2026-01-31 12:00:00.25, or give a zero and write them as T-10s.");
  if (end <= begin) throw new Problem("To must be after From.");
  return { begin, end, zero: zero ?? begin };
}

/** Changes `run` if it has a name, and otherwise adds one. `ondone(run)` follows. */
export function askForRun(api, vehicle, run, ondone) {
  const time = (label, name, hint) => field(label, { name, value: run[name] == null ? "" : exactTime(run[name]), required: name !== "zero", spellcheck: "false" }, hint);
  dialog(run.name ? "Change the run" : "Add a run", [
    field("Name", { name: "name", value: run.name, required: true, maxlength: 100 }),
    time("From (UTC)", "begin"),
    time("To (UTC)", "end"),
    time("Zero (UTC)", "zero", "Elapsed time counts from it. Empty is From. With a zero, From and To may be written as T-10s and T+1m."),
    h("label", { class: "field" }, "Notes", h("textarea", { name: "notes", rows: 3, maxlength: 4000 }, run.notes)),
  ], run.name ? "Save" : "Add", async (form) => {
    const given = { name: form.name.trim(), ...timesOf(form), notes: form.notes };
    if (!run.name) return ondone(await api.send("POST", `/vehicles/${vehicle}/runs`, { json: given }));
    // Only what was edited, so that a colleague's change to the rest stays.
    const edited = Object.entries(given).filter(([key, value]) => value !== run[key]);
    const json = Object.fromEntries(edited.map(([key, value]) => [key === "name" ? "new_name" : key, value]));
    ondone(await api.send("PATCH", runPath(vehicle, run.name), { json }));
  });
}

export function askToDelete(api, vehicle, { name }, ondone) {
  dialog(`Delete the run ${name}?`, h("p", {}, "Its name, zero and notes go. Its samples stay."), "Delete", async () => {
    await api.send("DELETE", runPath(vehicle, name));
    toast("Deleted.");
    ondone();
  });
}
