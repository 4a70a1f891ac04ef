// Plans: a vehicle's plans, and uploading one.

import { integer, link, rangeOf, remember } from "../address.js";
import { fill, h } from "../dom.js";
import { bits } from "../format.js";
import { detail } from "../plans/detail.js";
import { askForPlan } from "../plans/upload.js";
import { card, code, empty, operatorButton, poll } from "../widgets.js";

export function show(context) {
  const { api, signal, vehicle, parameters } = context;
  const [list, shown] = [h("ul"), h("div")];
  let [plans, chosen, isShown] = [[], parameters.get("plan"), false];

  // If the plan is open already, it finds its new revision by itself.
  const askForFile = () => askForPlan(api, vehicle, plans, (address) => {
    location.assign(address);
    refresh();
    shown.firstChild?.dispatchEvent(new Event("revised"));
  });

  const { refresh, status } = poll(signal, 5000, async (running) => {
    ({ plans } = await api.get(`/vehicles/${vehicle}/plans`, {}, running));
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
