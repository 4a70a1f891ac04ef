// Uploading a plan, with the settings that its file may lack.

import { link } from "../address.js";
import { Problem } from "../api.js";
import { h } from "../dom.js";
import { bits } from "../format.js";
import { readChosen, textOf } from "../uploads.js";
import { dialog, field, toast } from "../widgets.js";

const CONTACTS_MARK = "\n--- # contacts\n";
// The service words its advice for the command line.
const ADVICE = [["--bins sets", "the field Bins sets"], ["give --skip-unknown", "tick “Skip other subsystems' activities”"]];

const tick = (label, name) => h("label", { class: "check" }, h("input", { type: "checkbox", name }), label);

/** `plans` are those that exist. `onstored` hears of the new revision. */
export function askForPlan(api, vehicle, plans, onstored) {
  const name = field("Name", { name: "name", maxlength: 200, required: true, oninput: tell }, "…");
  const [nameInput, hint] = [name.querySelector("input"), name.querySelector("small")];
  let suggested = "";

  function tell() {
    const known = plans.find((each) => each.name === nameInput.value);
    hint.textContent = known ? `This will be revision ${known.revision + 1} of ${known.name}.` : "A name that exists gets a new revision.";
  }

  function onchange({ target }) {
    if (!target.files.length) return;
    // A name that the user has typed stays, and one that came from a file goes with it.
    const isOwn = nameInput.value && nameInput.value !== suggested;
    suggested = target.files[0].name.replace(/(\.\w+)?(\.gz)?$/, "");
    if (!isOwn) nameInput.value = suggested;
    tell();
  }

  const file = field("File", { type: "file", required: true, onchange }, "An Aerie export, or the short form in YAML.");
  const contacts = field("Contacts", { type: "file" }, "If you have them: a CSV of start, end, station and rate.");
  const settings = h("div", { class: "thirds" },
    field("Bins", { name: "bins", type: "number", min: 1, max: 10_000, placeholder: "2" }),
    field("Recorder", { name: "max_volume", placeholder: "10 Gb" }),
    field("Link", { name: "data_rate", placeholder: "10 kbps" }),
    h("small", { class: "muted" }, "Left empty, each is as the plan sets it, or else as shown."));
  tell();
  dialog("Upload a plan", [file, name, settings, contacts, tick("Free data once it is sent", "free_sent"), tick("Skip other subsystems' activities", "skip_unknown")], "Upload", async ({ name: named, ...parameters }) => {
    // These would change the address that the request goes to.
    if (/\/|^\.\.?$/.test(named)) throw new Problem("A plan's name has no slash, and is not . or ..");
    const [plan, table] = [await readChosen(file.querySelector("input")), await readChosen(contacts.querySelector("input"))];
    const body = table ? [(await textOf(plan)).split(CONTACTS_MARK)[0], await textOf(table)].join(CONTACTS_MARK) : plan;
    const stored = await api.send("PUT", `/vehicles/${vehicle}/plans/${encodeURIComponent(named)}`, { body, parameters }).catch((error) => {
      for (const [said, meant] of ADVICE) error.message = error.message.replaceAll(said, meant);
      throw error;
    });
    toast(`Stored as revision ${stored.revision}, with ${settingsOf(stored.plan)}.`);
    for (const each of stored.warnings ?? []) toast(each, "warn");
    onstored(link("plans", { vehicle, plan: named }));
  });
}

export function settingsOf({ bins, max_volume: recorder, data_rate: rate, free_sent: frees }) {
  return `${bins} bin${bins === 1 ? "" : "s"}, a recorder of ${bits(recorder)}${frees ? " that frees what is sent" : ""} and a link of ${bits(rate)}ps`;
}
