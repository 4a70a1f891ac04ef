// A run in place of a range: as `run=` in any page's address, and as a menu beside From and To.

import { Problem } from "../api.js";
import { fill, h } from "../dom.js";
import { toast } from "../widgets.js";
import { askForRun, runPath } from "./editing.js";

const MOST_OFFERED = 500;
// No run's name has a slash.
const NEW = "/new";

/** Writes the span of the address's run into `parameters`, whose own begin and end narrow it. */
export async function placeRun(api, vehicle, parameters) {
  const run = await api.get(runPath(vehicle, parameters.get("run")));
  for (const edge of ["begin", "end"]) {
    const given = parameters.has(edge) ? Number(parameters.get(edge)) : run[edge];
    if (!(given >= run.begin && given <= run.end)) throw new Problem(`The ${edge} in the address lies outside the run ${run.name}.`);
    parameters.set(edge, given);
  }
}

/** `apply(begin, end)` takes the chosen run's span. With `shown()`, it offers to make a run of that range. */
export function runMenu(api, vehicle, apply, shown) {
  const menu = h("select", { class: "runs", "aria-label": `Runs of vehicle ${vehicle}`, hidden: !shown, onchange, onfocus: load });
  let runs = [];

  function render() {
    menu.hidden = !shown && !runs.length;
    fill(menu, h("option", { value: "" }, "Run…"),
      shown && h("option", { value: NEW, key: NEW, "data-needs": "publish" }, "Make a run of this range…"),
      runs.map(({ name }) => h("option", { value: name, key: name }, name)));
  }

  async function load() {
    // The page itself tells of a gateway that is away.
    const found = vehicle === null ? null : await api.get(`/vehicles/${vehicle}/runs`).catch(() => null);
    runs = found?.runs.slice(-MOST_OFFERED).reverse() ?? runs;
    render();
  }

  function onchange() {
    const [name, run] = [menu.value, runs.find((each) => each.name === menu.value)];
    menu.value = "";
    if (run) apply(run.begin, run.end);
    if (name !== NEW) return;
    const { begin, end } = shown();
    askForRun(api, vehicle, { begin, end }, (added) => {
      toast(`Added the run ${added.name}.`);
      load();
    });
  }

  render();
  load();
  return menu;
}
