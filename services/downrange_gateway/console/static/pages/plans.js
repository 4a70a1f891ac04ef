// Plans: a vehicle's plans, and uploading one.

import { integer, link, rangeOf, remember } from "../address.js";
import { Problem } from "../api.js";
import { fill, h } from "../dom.js";
import { bits } from "../format.js";
import { detail } from "../plans/detail.js";
import { card, code, dialog, empty, field, operatorButton, poll, toast } from "../widgets.js";

export function show(context) {
  const { api, signal, vehicle, parameters } = context;
  const [list, shown] = [h("ul"), h("div")];
  let [chosen, isShown] = [parameters.get("plan"), false];

  function askForFile() {
    const name = field("Name", { name: "name", maxlength: 200, required: true }, "A name that exists gets a new revision.");
    const onchange = ({ target }) => (name.querySelector("input").value ||= target.files[0]?.name.replace(/(\.\w+)?(\.gz)?$/, "") ?? "");
    const file = field("File", { name: "file", type: "file", required: true, onchange }, "An Aerie export, or the short form in YAML.");
    dialog("Upload a plan", [file, name], "Upload", async (form) => {
      // These would change the address that the request goes to.
      if (/\/|^\.\.?$/.test(form.name)) throw new Problem("A plan's name has no slash, and is not . or ..");
      const path = `/vehicles/${vehicle}/plans/${encodeURIComponent(form.name)}`;
      const { revision } = await api.send("PUT", path, { body: form.file });
      toast(`Stored as revision ${revision}.`);
      location.assign(link("plans", { vehicle, plan: form.name, revision }));
    });
  }

  const { status } = poll(signal, 5000, async (running) => {
    const { plans } = await api.get(`/vehicles/${vehicle}/plans`, {}, running);
    chosen ||= [...plans].sort((a, b) => b.submitted - a.submitted)[0]?.name;
    fill(list, plans.map(({ name, revision, total }) => h("li", { key: name },
      h("a", { href: link("plans", { vehicle, plan: name }), "aria-current": name === chosen && "true", title: name },
        h("div", { class: "clip" }, name),
        h("div", { class: "muted" }, `Revision ${revision}, ${total.lost ? `loses ${bits(total.lost)}` : "loses nothing"}`)))));
    if (isShown) return;
    isShown = Boolean(chosen);
    const revision = integer(parameters.get("revision"));
    const [begin, end] = rangeOf(parameters) ?? [];
    remember("plans", { vehicle, plan: chosen, revision, begin, end });
    shown.replaceChildren(chosen ? detail(context, chosen, revision) : card(null, empty(`Vehicle ${vehicle} has no plan`,
      "Upload one to see what the recorder holds and loses, or use ", code("downrange plan submit"), ".")));
  });
  return h("div", { class: "sided" },
    h("aside", { class: "card picker", "aria-label": "Plans" }, h("div", { class: "row" }, h("h2", { class: "grow" }, "Plans"), operatorButton("Upload…", askForFile)), list),
    h("div", { class: "stack" }, status, shown));
}
