// The dialog that lists a vehicle's derived channels, and lets an operator set them.

import { Problem } from "../api.js";
import { h } from "../dom.js";
import { bearer } from "../session.js";
import { button, code, dialog, field, muted, notice, toast } from "../widgets.js";

const HINT = 'Use + - * / ^, comparisons, and functions such as sqrt(x), mean(x, 30s) and rate(x). Quote odd names, as "bus V".';

/** `changed(name)` follows a change, and has no name after a deletion. */
export async function showFormulas(api, vehicle, changed) {
  const [path, title] = [`/vehicles/${vehicle}/derived`, "Derived channels"];
  const { derived } = await api.get(path);
  const mayChange = ["operate", "admin"].includes(bearer.role);
  const fields = {
    name: field("Name", { name: "name", placeholder: "power_W", required: true }),
    expression: field("Formula", { name: "expression", placeholder: "bus_V * bus_A", required: true, spellcheck: "false" }, HINT),
    units: field("Units", { name: "units", placeholder: "From the end of the name" }),
  };
  const input = (name) => fields[name].querySelector("input");

  function edit(channel) {
    for (const name of Object.keys(fields)) input(name).value = channel[name] ?? "";
    input("expression").focus();
  }

  async function remove({ name }) {
    const gone = await api.send("DELETE", path, { parameters: { name } });
    toast(`Deleted ${name}, which was ${gone.expression}`);
    close();
    changed();
  }

  const listed = derived.length ? h("ul", { class: "formulas" }, derived.map((each) => h("li", {},
    h("div", { class: "row" }, h("strong", { class: "grow clip" }, each.name),
      each.set_by === null ? muted("From the settings") : mayChange && [
        button("Edit", () => edit(each), { class: "link", "aria-label": `Edit ${each.name}` }),
        button("Delete", () => remove(each), { class: "link", "aria-label": `Delete ${each.name}` })]),
    code(each.expression), each.warnings.map((said) => notice("warn", said)))))
    : muted("A derived channel is worked out from others by a formula, for past and live data.");
  if (!mayChange) return dialog(title, listed);

  const close = dialog(title, [listed, Object.values(fields)], "Save", async ({ name, expression, units }) => {
    try {
      const { warnings } = await api.send("PUT", path, { json: { name: name.trim(), expression, units: units.trim() || null } });
      toast([`${name} is set.`, ...warnings].join(" "), warnings.length ? "warn" : "good");
    } catch (error) {
      // The lines after the first mark the place, which the field's selection does here.
      const column = Number(/at column (\d+):/.exec(error.message)?.[1]);
      if (!column) throw error;
      input("expression").focus();
      input("expression").setSelectionRange(column - 1, column);
      throw new Problem(error.message.split("\n")[0]);
    }
    changed(name.trim());
  });
}
