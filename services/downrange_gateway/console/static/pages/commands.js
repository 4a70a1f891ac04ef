// Commands: a form for each command of the dictionary, and the history.

import { remember } from "../address.js";
import { fill, h } from "../dom.js";
import { formatTime } from "../time.js";
import { badge, button, card, code, dialog, empty, field, muted, operatorButton, page, poll, searchField, table, toast } from "../widgets.js";

const [SHOWN, PAGE, MOST] = [200, 50, 10_000];
const TONES = { sent: "busy", dispatched: "busy", completed: "good", failed: "bad", refused: "bad", no_answer: "warn" };
// After these, the command may have gone out all the same.
const UNCERTAIN = ["away", "timeout", "unavailable"];

const newId = () => [...crypto.getRandomValues(new Uint32Array(4))].join("-");
const quoted = (argument) => (/^[^\s"]+$/.test(argument) ? argument : JSON.stringify(argument));

function parameterField({ name, type, choices, description }, index) {
  const hint = [type, description].filter(Boolean).join(": ");
  if (!choices.length) return field(name, { name: index, required: type !== "string" }, hint);
  const options = [h("option", { value: "" }, "Choose…"), choices.map((each) => h("option", { value: each }, each))];
  return h("label", { class: "field" }, name, h("select", { name: index, required: true }, options), h("small", {}, hint));
}

export function show({ api, signal, vehicle, parameters }) {
  const base = `/vehicles/${vehicle}/commands`;
  const view = { vehicle, contains: parameters.get("contains") ?? "" };
  const [choices, sent] = [h("div"), h("div")];
  let [known, limit] = [[], PAGE];

  function askToSend({ name, description, parameters: wanted }) {
    // Pressing Send again after a lost answer repeats the id, and so sends nothing twice.
    let id = newId();
    dialog(name, [h("p", {}, description, " ", muted(`It goes to vehicle ${vehicle}.`)), wanted.map(parameterField)], "Send", async (values) => {
      try {
        await api.send("POST", base, { json: { id, name, arguments: wanted.map((_, index) => values[index]) } });
      } catch (error) {
        if (![...UNCERTAIN, "invalid"].includes(error.code)) id = newId();
        throw error;
      } finally {
        history.refresh();
      }
      toast(`Sent ${name}.`);
    });
  }

  function listKnown() {
    const words = view.contains.toLowerCase().split(/\s+/);
    const matching = known.filter((each) => words.every((word) => `${each.name} ${each.description}`.toLowerCase().includes(word)));
    fill(choices, card("The dictionary's commands", matching.length ? [table(matching.slice(0, SHOWN), [
      ["Command", (each) => each.name],
      ["Arguments", (each) => each.parameters.map(({ name }) => name).join(", "), "wrap"],
      ["Description", (each) => each.description, "wrap"],
      ["", (each) => operatorButton("Send…", () => askToSend(each), { "aria-label": `Send ${each.name}` }), "end"],
    ], { key: (each) => each.name, isShort: true, stacks: true }), matching.length > SHOWN && muted(`Search to find the other ${matching.length - SHOWN}.`)]
      : empty("No command matches")));
  }

  const { status } = poll(signal, 30_000, async (running) => {
    try {
      known = (await api.get(`${base}/known`, {}, running)).commands;
    } catch (error) {
      if (error.code !== "no_dictionary") throw error;
      return fill(choices, card(null, empty("This vehicle has no F´ dictionary", "Register one with ", code("downrange telemetry register"), ".")));
    }
    listKnown();
  });
  // Its being dispatched is told by the vehicle's own event.
  const history = poll(signal, 2000, async (running) => {
    const { commands } = await api.get(base, { limit }, running);
    const more = commands.length === limit && limit < MOST && button("Show older ones", () => {
      limit = Math.min(4 * limit, MOST);
      history.refresh();
    });
    fill(sent, commands.length > 0 && card("History", [table(commands.reverse(), [
      ["Sent (UTC)", (each) => formatTime(each.sent)],
      ["By", (each) => each.by ?? muted("unknown")],
      ["Command", (each) => [each.name, ...each.arguments.map(quoted)].join(" "), "wrap"],
      ["State", (each) => badge(each.state.replace("_", " "), TONES[each.state])],
      ["Answer", (each) => each.detail, "wrap"],
    ], { key: (each) => each.id, stacks: true }), more && h("div", { class: "row actions" }, more)]));
  }, { on: ["command.*", "telemetry.stored"], vehicle, gapMs: 1000 });
  remember("commands", view);
  return page("Commands", status, [choices, history.status, sent], searchField("Search commands", view.contains, (contains) => {
    remember("commands", Object.assign(view, { contains }));
    listKnown();
  }));
}
