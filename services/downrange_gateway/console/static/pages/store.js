// Store: the tree of containers, with each one's size against its quota.

import { link, namesThatFit, remember } from "../address.js";
import { escaped } from "../api.js";
import { fill, h } from "../dom.js";
import { bytes, count, percent } from "../format.js";
import { lastingCard, paged } from "../paging.js";
import { bearer } from "../session.js";
import { formatTime } from "../time.js";
import { badge, button, card, code, dialog, empty, field, meter, muted, operatorButton, notice, page, poll, searchField, table } from "../widgets.js";

const PAGE = 100;
const TONES = { ok: "good", warning: "warn", exceeded: "bad" };
const size = (amount) => h("span", { title: `${count(amount)} bytes` }, bytes(amount));

function against({ used, quota, state }) {
  const share = quota ? used / quota : 1;
  return [h("span", { class: "optional" }, meter(share, TONES[state])), `${percent(share)} of `, size(quota)];
}

export function show({ api, signal, parameters }) {
  const [tree, quotaRows, matches, said] = [h("div", { class: "tree" }), paged(undefined, 10), paged(), h("div")];
  const [limits, results] = [lastingCard(quotaRows.element), lastingCard(matches.element)];
  const asked = parameters.get("path")?.split("/").filter(Boolean) ?? [];
  const way = asked.map((_, i) => `/${asked.slice(0, i + 1).join("/")}`);
  // Each open container, with the name after which each of its pages begins, up to the one shown.
  const open = new Map(["/", ...parameters.getAll("open"), ...way].map((each) => [each, [""]]));
  let [contains, sought, isRevealed] = [parameters.get("contains") ?? "", way.at(-1), false];

  function changed() {
    remember("store", { path: sought, open: namesThatFit([...open.keys()].filter((each) => each !== "/")), contains });
    refresh();
  }

  function list(path, pages) {
    if (pages) open.set(path, pages);
    else open.delete(path);
    if (!pages && way.includes(path)) sought = null;
    changed();
  }

  /** A container's row, and the rows of all that is open below it. */
  async function rowsOf(node, depth, running) {
    const pages = node.kind === "container" && open.get(node.path);
    if (!pages) return [{ ...node, depth }];
    const { children, ...own } = await api.get(`/nodes${escaped(node.path)}`, { limit: PAGE + 1, after: pages.at(-1) }, running);
    const shown = children.slice(0, PAGE);
    const next = children.length > PAGE && shown.at(-1).name;
    // A link to a file leads to it, however far down its container it is.
    if (!isRevealed && next && pages.length === 1 && (way[depth - 1] ?? "/") === node.path && asked[depth] > next) {
      open.set(node.path, ["", [...asked[depth]].slice(0, -1).join("")]);
      return rowsOf(node, depth, running);
    }
    const below = await Promise.all(shown.map((each) => rowsOf(each, depth + 1, running)));
    const more = next || pages.length > 1 ? [{ kind: "more", path: node.path, pages, next, depth: depth + 1 }] : [];
    return [{ ...own, depth }, ...below.flat(), ...more];
  }

  async function search(running) {
    const { nodes, more } = contains ? await api.get("/node-search", { contains, limit: 1000 }, running) : { nodes: [] };
    results.title(contains && (nodes.length ? `${count(nodes.length)}${more ? " of the" : ""} ${nodes.length === 1 ? "match" : "matches"}` : "No name has that text"));
    matches.show(nodes, [["Path", (each) => h("a", { href: link("store", { path: each.path }) }, each.path), "wrap"], ["Kind", (each) => (each.kind === "data" ? "file" : each.kind)]]);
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

  function nameOf({ kind, name, path, depth, pages, next, target, outside }) {
    const isOpen = open.has(path);
    const label = path === "/" ? "/" : name;
    const content = {
      container: () => button([h("span", { class: "twist muted", "aria-hidden": "true" }, isOpen ? "▾" : "▸"), label], () => list(path, isOpen ? null : [""]),
        { class: "link tree-name", "aria-expanded": String(isOpen) }),
      more: () => h("span", { class: "row" }, button("Previous", () => list(path, pages.slice(0, -1)), { disabled: pages.length < 2 }),
        button("Next", () => list(path, [...pages, next]), { disabled: !next })),
      link: () => [label, muted(` → ${target}`)],
      data: () => [label, outside && muted(" (in an outside store)")],
    }[kind]();
    return h("div", { "aria-current": kind !== "more" && path === sought && "true", style: { paddingLeft: `calc(${depth} * var(--indent) + ${kind === "container" ? 0 : 24}px)` } }, content);
  }

  const { refresh, status } = poll(signal, 3000, async (running) => {
    const [{ quotas }, rows] = await Promise.all([api.get("/quotas", {}, running), rowsOf({ kind: "container", path: "/" }, 0, running), search(running)]);
    const quotaOf = new Map(quotas.map((each) => [each.path, each]));
    const urgency = (each) => Object.keys(TONES).indexOf(each.state) + Math.min(0.99, each.used / each.quota || 0);
    limits.title(quotas.length > 0 && "Quotas");
    quotaRows.show([...quotas].sort((a, b) => urgency(b) - urgency(a)), [
      ["Container", (each) => h("a", { href: link("store", { path: each.path }) }, each.path), "wrap"],
      ["State", (each) => [badge(each.state, TONES[each.state]), each.missing > 0 && muted(` a write lacked ${bytes(each.missing)}`)]],
      ["Used", (each) => size(each.used), "number"],
      ["Quota", against],
      ["", quotaButton, "end"],
    ], { key: (each) => each.path });
    fill(tree, rows.length === 1 && open.has("/")
      ? card(null, empty("The store is empty", "Downlinked products arrive here. Add files of your own with ", code("downrange store put"), "."))
      : card("Files", table(rows, [
        ["Name", nameOf, "wrap"],
        ["Modified (UTC)", (row) => row.modified != null && formatTime(row.modified), "optional"],
        ["Size", (row) => ["container", "data"].includes(row.kind) && size(row.used ?? row.size), "number"],
        ["Quota", (row) => row.kind === "container" && quotaOf.has(row.path) && against(quotaOf.get(row.path)), "optional"],
        ["", (row) => (row.kind === "container" ? quotaButton(row) : row.kind === "data" && row.sha256 && !row.outside
          && button("Download", () => api.download(`/files${escaped(row.path)}`, {}, row.name), { "aria-label": `Download ${row.name}` })), "end"],
      ], { key: (row) => `${row.kind} ${row.path}` })));
    if (!isRevealed) {
      const found = tree.querySelector("[aria-current]");
      found?.scrollIntoView({ block: "center" });
      fill(said, Boolean(sought) && !found && notice("warn", `There is nothing at ${sought}. It may have been moved or deleted.`));
    }
    isRevealed = true;
    // No event tells of a new quota, or that the sizes have settled.
  }, { on: ["artifact.*", "quota.*"], gapMs: 1000, restMs: 5000 });
  return page("Store", status, [said, results.element, limits.element, tree],
    searchField("Search names", contains, (text) => (contains = text, changed())));
}
