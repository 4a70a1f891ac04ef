// Store: the tree of containers, with each one's size against its quota.

import { link } from "../address.js";
import { escaped } from "../api.js";
import { fill, h } from "../dom.js";
import { bytes, count, percent } from "../format.js";
import { bearer } from "../session.js";
import { formatTime } from "../time.js";
import { badge, button, card, code, dialog, empty, field, meter, muted, operatorButton, page, poll, table } from "../widgets.js";

const PAGE = 100;
const TONES = { ok: "good", warning: "warn", exceeded: "bad" };
const size = (amount) => h("span", { title: `${count(amount)} bytes` }, bytes(amount));

function against({ used, quota, state }) {
  const share = quota ? used / quota : 1;
  return [meter(share, TONES[state]), `${percent(share)} of `, size(quota)];
}

export function show({ api, signal, parameters }) {
  const [limits, tree] = [h("div"), h("div")];
  const asked = parameters.get("path")?.split("/").filter(Boolean) ?? [];
  // How many children each open container lists.
  const open = new Map([["/", PAGE], ...asked.map((_, i) => [`/${asked.slice(0, i + 1).join("/")}`, PAGE])]);

  function list(path, limit) {
    if (limit) open.set(path, limit);
    else open.delete(path);
    refresh();
  }

  /** A container's row, and the rows of all that is open below it. */
  async function rowsOf(node, depth, running) {
    const limit = node.kind === "container" && open.get(node.path);
    if (!limit) return [{ ...node, depth }];
    const { children, ...own } = await api.get(`/nodes${escaped(node.path)}`, { limit: limit + 1 }, running);
    const below = await Promise.all(children.slice(0, limit).map((each) => rowsOf(each, depth + 1, running)));
    const more = children.length > limit ? [{ kind: "more", path: node.path, limit, depth: depth + 1 }] : [];
    return [{ ...own, depth }, ...below.flat(), ...more];
  }

  function askForQuota({ path, quota }) {
    const input = field("Quota", { name: "quota", value: quota }, "Bytes, or as 50GB. Leave it empty for no quota.");
    dialog(`Quota of ${path}`, input, "Save", async (form) => {
      const address = `/quotas${escaped(path)}`;
      await (form.quota.trim() ? api.send("PUT", address, { json: form }) : api.send("DELETE", address));
      refresh();
    });
  }

  const isShared = (path) => ["/", "/vehicles"].includes(path);
  const quotaButton = (row) => !(bearer.vehicles && isShared(row.path))
    && operatorButton("Quota…", () => askForQuota(row), { "aria-label": `Set the quota of ${row.path}` });

  function nameOf({ kind, name, path, depth, limit, target, outside }) {
    const isOpen = open.has(path);
    const label = path === "/" ? "/" : name;
    const content = {
      container: () => button([h("span", { class: "twist muted", "aria-hidden": "true" }, isOpen ? "▾" : "▸"), label], () => list(path, isOpen ? 0 : PAGE),
        { class: "link tree-name", "aria-expanded": String(isOpen) }),
      more: () => button("Show more", () => list(path, 2 * limit), { class: "link" }),
      link: () => [label, muted(` → ${target}`)],
      data: () => [label, outside && muted(" (in an outside store)")],
    }[kind]();
    return h("div", { style: { paddingLeft: `${20 * depth + (kind === "container" ? 0 : 24)}px` } }, content);
  }

  const { refresh, status } = poll(signal, 3000, async (running) => {
    const [{ quotas }, rows] = await Promise.all([api.get("/quotas", {}, running), rowsOf({ kind: "container", path: "/" }, 0, running)]);
    const quotaOf = new Map(quotas.map((each) => [each.path, each]));
    const urgency = (each) => Object.keys(TONES).indexOf(each.state) + Math.min(0.99, each.used / each.quota || 0);
    fill(limits, quotas.length > 0 && card("Quotas", table([...quotas].sort((a, b) => urgency(b) - urgency(a)).slice(0, PAGE), [
      ["Container", (each) => h("a", { href: link("store", { path: each.path }) }, each.path), "wrap"],
      ["State", (each) => [badge(each.state, TONES[each.state]), each.missing > 0 && muted(` a write lacked ${bytes(each.missing)}`)]],
      ["Used", (each) => size(each.used), "number"],
      ["Quota", against],
      ["", quotaButton, "end"],
    ], { key: (each) => each.path, isShort: true })));
    fill(tree, rows.length === 1 && open.has("/")
      ? card(null, empty("The store is empty", "Downlinked products arrive here. Add files of your own with ", code("downrange store put"), "."))
      : card("Files", table(rows, [
        ["Name", nameOf, "wrap"],
        ["Modified (UTC)", (row) => row.modified != null && formatTime(row.modified)],
        ["Size", (row) => ["container", "data"].includes(row.kind) && size(row.used ?? row.size), "number"],
        ["Quota", (row) => row.kind === "container" && quotaOf.has(row.path) && against(quotaOf.get(row.path))],
        ["", (row) => (row.kind === "container" ? quotaButton(row) : row.kind === "data" && row.sha256 && !row.outside
          && button("Download", () => api.download(`/files${escaped(row.path)}`, {}, row.name), { "aria-label": `Download ${row.name}` })), "end"],
      ], { key: (row) => `${row.kind} ${row.path}` })));
    // No event tells of a new quota, or that the sizes have settled.
  }, { on: ["artifact.*", "quota.*"], gapMs: 1000, restMs: 5000 });
  return page("Store", status, [limits, tree]);
}
