// Tokens: who has one, and creating and revoking them.

import { link } from "../address.js";
import { fill, h } from "../dom.js";
import { formatTime } from "../time.js";
import { badge, button, card, code, dialog, empty, field, muted, page, poll, table, toast } from "../widgets.js";

const ROLES = [
  ["read", "looks"],
  ["publish", "also adds data, and replaces none"],
  ["operate", "also replaces data, and runs plans and passes"],
  ["admin", "also manages tokens"],
];

function showOnce({ name, token }) {
  const shown = (label, value) => field(label, { value, readonly: true, onfocus: ({ target }) => target.select() });
  dialog(`The token of ${name}`, [
    h("p", {}, "Copy it now. It is not stored, so it cannot be shown again."),
    shown("Token", token),
    shown("A link that signs in with it", `${location.origin}${location.pathname}#token=${token}`),
  ]);
}

export function show({ api, signal }) {
  const list = h("div");

  function askToCreate() {
    dialog("Create a token", [
      field("Name", { name: "name", required: true, maxlength: 64 }, "Of a person or a program. The audit log shows it."),
      h("label", { class: "field" }, "Role", h("select", { name: "role" }, ROLES.map(([role, does]) => h("option", { value: role }, `${role}: ${does}`)))),
      field("Vehicles", { name: "vehicles", pattern: " *\\d+([ ,]+\\d+)* *" }, "Their numbers, as 7, 8. Leave it empty for all."),
      field("Expires in", { name: "expires" }, "As 12h or 90d. Leave it empty for never."),
    ], "Create", async ({ name, role, vehicles, expires }) => {
      const json = { name: name.trim(), role, vehicles: vehicles.match(/\d+/g)?.map(Number), expires_in: expires.trim() || null };
      showOnce(await api.send("POST", "/tokens", { json }));
      refresh();
    });
  }

  function askToRevoke({ name }) {
    dialog(`Revoke the token of ${name}?`, h("p", {}, "It stops working within five seconds, and its streams and downloads end."), "Revoke", async () => {
      await api.send("DELETE", `/tokens/${encodeURIComponent(name)}`);
      toast("Revoked.");
      refresh();
    });
  }

  const { refresh, status } = poll(signal, 5000, async (running) => {
    const { tokens } = await api.get("/tokens", {}, running);
    fill(list, card(null, tokens.length ? table(tokens, [
      ["Name", (each) => h("a", { href: link("audit", { name: each.name }), title: "See what it has done" }, each.name), "wrap"],
      ["Role", (each) => badge(each.role, "plain")],
      ["Vehicles", (each) => each.vehicles?.join(", ") ?? muted("all"), "wrap"],
      ["Expires (UTC)", (each) => (each.expires === null ? muted("never") : [formatTime(each.expires), " ", each.expired && badge("expired", "warn")])],
      ["Created (UTC)", (each) => formatTime(each.created)],
      ["By", (each) => each.created_by, "wrap"],
      ["", (each) => button("Revoke…", () => askToRevoke(each), { "aria-label": `Revoke ${each.name}` }), "end"],
    ], { key: (each) => each.name }) : empty("No named token yet", "Give each person and program one, here or with ", code("downrange tokens create"), ".")));
  });
  return page("Tokens", status, list, button("New token…", askToCreate, { class: "primary" }));
}
