// The list of channels, and its search.

import { fill, h } from "../dom.js";
import { count, counted, text } from "../format.js";
import { button } from "../widgets.js";

const MOST_LISTED = 200;

/** `toggle(name)` plots a channel or takes it off. `show(channels, plotted)` updates the list. */
export function picker(toggle, showFormulas) {
  let [channels, plotted, found] = [[], [], []];
  const [list, total] = [h("ul"), h("p", { class: "muted grow", role: "status" })];
  const search = h("input", { type: "search", placeholder: "Search channels", "aria-label": "Search channels", oninput: render });

  function render() {
    const typed = search.value.trim();
    const words = typed.toLowerCase().split(/\s+/);
    found = channels.filter(({ name, units, description }) => {
      const said = `${name} ${text(units ?? "")} ${text(description ?? "")}`.toLowerCase();
      return words.every((word) => said.includes(word));
    });
    // A member of an object, as `nav.wheels[2]`, is in no list.
    const holds = ({ name }) => typed.startsWith(`${name}.`) || typed.startsWith(`${name}[`);
    if (!found.length && channels.some(holds)) found = [{ name: typed, type: "member" }];
    const exact = found.findIndex((each) => each.name === typed);
    if (exact > 0) found.unshift(...found.splice(exact, 1));
    fill(list, found.slice(0, MOST_LISTED).map(({ name, units, type, description, derived }, i) =>
      h("li", { key: name }, h("label", { title: `${name}${derived ? ` = ${text(derived)}` : ""}${description ? `: ${text(description)}` : ""}` },
        h("input", { type: "checkbox", "aria-label": name, tabindex: i ? -1 : 0, checked: plotted.includes(name), onchange: () => toggle(name) }),
        h("span", { class: "grow clip" }, name),
        h("span", { class: "muted clip" }, text(units ?? type ?? ""))))));
    if (found.length > MOST_LISTED) fill(total, `${MOST_LISTED} of ${count(found.length)}. Search for the others.`);
    else fill(total, typed && !found.length ? "No channel matches." : counted(found.length, "channel"));
  }

  // The list is one stop for Tab, however long it is, and the arrows move within it.
  function onkeydown(event) {
    const stops = [search, ...list.querySelectorAll("input")];
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (step) stops[stops.indexOf(event.target) + step]?.focus();
    else if (event.key === "Enter") (event.target === search ? stops[1] : event.target)?.click();
    else if (event.key === "Escape") event.target.blur();
    else return;
    event.preventDefault();
  }

  return {
    element: h("aside", { class: "card picker", "aria-label": "Channels", onkeydown }, search, list,
      h("div", { class: "row" }, total, showFormulas && button("Formulas", showFormulas, { class: "link" }))),
    show(...given) {
      [channels, plotted] = given;
      render();
    },
  };
}
