// The frame around the pages: the token, the address, the vehicle and the theme.

import { current, integer, link, linkBack, takeToken } from "./address.js";
import { bearer, connect, gateway, saved } from "./api.js";
import { fill, h, isTyping } from "./dom.js";
import { formatTime, now } from "./time.js";
import { button, card, code, dialog, empty, field, muted, notice, poll, table } from "./widgets.js";

const PAGES = ["telemetry", "archive", "plans", "catalog", "store", "health", "packets", "tokens", "audit"];
const FOR_ADMINS = ["tokens", "audit"];
const OF_ALL_VEHICLES = ["store", "health", ...FOR_ADMINS];
const MAX_VEHICLE = 2 ** 32 - 1;
const KEYS = [
  ["1 … 9", "Go to a page"],
  ["/", "Search"],
  ["+ −", "Zoom in and out. With the mouse: drag, or Ctrl and the wheel."],
  ["← →", "Pan. With the mouse: Shift and the wheel."],
  [", .", "Move the cursor, and read the values under it"],
  ["0", "Show everything. With the mouse: double-click."],
  ["L", "Follow live"],
];

const element = (id) => document.getElementById(id);
const titled = (page) => page[0].toUpperCase() + page.slice(1);
const vehicles = new Map();
let visit = new AbortController();
let vehicle = null;

function route() {
  const token = takeToken();
  if (token && saved.token && token !== saved.token) forget();
  if (token) saved.token = token;
  leave();
  const { signal } = visit;
  if (!/^[ -~\xa0-\xff]+$/.test(saved.token ?? "")) return signIn(Boolean(saved.token));
  const { page: named, parameters } = current();
  const page = PAGES.includes(named) ? named : PAGES[0];
  const api = connect(signal);
  const asked = integer(parameters.get("vehicle"));
  if (asked !== null && asked >= 0 && asked <= MAX_VEHICLE) vehicle = asked;
  document.title = `${titled(page)} · Downrange`;
  element("leave").hidden = false;
  showFrame(page);

  let isOpen = false;
  async function open() {
    if (isOpen) return;
    const needsOne = vehicle === null && !OF_ALL_VEHICLES.includes(page);
    if (needsOne) return element("page").replaceChildren(noVehicle(page));
    isOpen = true;
    const module = await import(`./pages/${page}.js`).catch(() => null);
    if (signal.aborted) return;
    // A browser does not try a failed import again until the page is loaded anew.
    element("page").replaceChildren(module?.show({ api, signal, vehicle, parameters })
      ?? card(null, empty("This page could not be loaded", button("Try again", () => location.reload()))));
  }
  if (vehicle !== null || OF_ALL_VEHICLES.includes(page)) open();
  const { status } = poll(signal, 5000, async () => {
    const known = bearer.name || api.get("/token").then((own) => welcome(own, page));
    const [listed] = await Promise.all([api.get("/vehicles"), known]);
    for (const each of listed.vehicles) vehicles.set(each.id, each.name);
    if (!vehicles.size) await others;
    const last = integer(saved.vehicle);
    vehicle ??= vehicles.has(last) ? last : ([...vehicles.keys()][0] ?? null);
    showFrame(page);
    await open();
  });
  element("page").append(status);
  // A vehicle may have plans or products, and no telemetry. Their own pages tell of a failure.
  const others = Promise.allSettled([
    api.get("/plans").then(({ plans }) => plans.map((each) => each.vehicle)),
    api.get("/catalogs", {}, AbortSignal.any([signal, AbortSignal.timeout(3000)])).then((found) => found.vehicles),
  ]).then((answers) => {
    for (const id of answers.flatMap((each) => each.value ?? [])) vehicles.set(id, vehicles.get(id));
    if (!signal.aborted) showFrame(page);
  });
}

function welcome(own, page) {
  Object.assign(bearer, own);
  for (const id of own.vehicles ?? []) vehicles.set(id, vehicles.get(id));
  document.documentElement.dataset.role = own.role;
  const reach = own.vehicles ? `Only for the vehicles ${own.vehicles.join(", ")}` : "For all vehicles";
  const title = reach + (own.expires ? `, until ${formatTime(own.expires)} UTC` : "");
  Object.assign(element("who"), { title, hidden: false });
  fill(element("who"), h("b", { class: "clip" }, own.name), " ", muted(own.role));
  showFrame(page);
}

/** The next token may be for other vehicles, and must not be shown those of this one. */
function forget() {
  for (const key of Object.keys(bearer)) delete bearer[key];
  delete document.documentElement.dataset.role;
  element("who").hidden = true;
  vehicles.clear();
  vehicle = null;
}

function leave() {
  visit.abort();
  visit = new AbortController();
  for (const each of document.querySelectorAll("dialog")) each.close();
  element("page").replaceChildren();
}

function showFrame(page) {
  if (vehicle !== null) saved.vehicle = vehicle;
  const href = (each) => (OF_ALL_VEHICLES.includes(each) ? link(each) : each === page ? link(each, { vehicle }) : linkBack(each, vehicle));
  const managesTokens = bearer.role === "admin" && !bearer.vehicles;
  fill(element("pages"), PAGES.filter((each) => managesTokens || !FOR_ADMINS.includes(each)).map((each) =>
    h("a", { href: href(each), "aria-current": each === page && "page" }, titled(each))));
  const select = element("vehicle");
  const ids = [...new Set([...vehicles.keys(), vehicle ?? []].flat())].sort((a, b) => a - b);
  fill(select,
    ids.map((id) => h("option", { value: id, key: String(id) }, vehicles.get(id) ? `${vehicles.get(id)} (${id})` : `Vehicle ${id}`)),
    !bearer.vehicles && h("option", { value: "", key: "other" }, "Another vehicle…"));
  select.value = vehicle;
  select.hidden = vehicle === null || OF_ALL_VEHICLES.includes(page);
  select.onchange = () => {
    if (select.value) return location.assign(linkBack(page, select.value));
    select.value = vehicle;
    askForVehicle(page);
  };
}

function askForVehicle(page) {
  const number = field("Number", { name: "vehicle", type: "number", min: 0, max: MAX_VEHICLE, required: true });
  dialog("Go to a vehicle", number, "Go", (form) => location.assign(link(page, { vehicle: Number(form.vehicle) })));
}

function noVehicle(page) {
  const go = h("button", { class: "link", onclick: () => askForVehicle(page) }, "go to a vehicle by its number");
  return h("div", { class: "page" }, card(null, empty("No vehicle has data yet",
    "Run ", code("downrange demo"), ", import a file with ", code("downrange telemetry import"), ", or ", go, ".")));
}

function signIn(wasRefused) {
  leave();
  delete saved.token;
  forget();
  element("vehicle").hidden = element("leave").hidden = true;
  fill(element("pages"));
  function onsubmit(event) {
    event.preventDefault();
    const given = new FormData(event.target).get("token").trim();
    saved.token = new URLSearchParams(given.match(/^http.*[#?](token=.*)/)?.[1]).get("token") ?? given;
    route();
  }
  element("page").append(h("form", { class: "card stack sign-in", onsubmit },
    h("h1", {}, "Sign in"),
    wasRefused && h("div", { role: "alert" }, notice("bad", "The gateway does not accept this token.")),
    h("p", { class: "muted" }, code("downrange console"), " prints a link that signs you in. Open it, or paste it or the token here."),
    field("Token", { name: "token", type: "password", required: true }),
    h("button", { class: "primary" }, "Sign in")));
  element("page").querySelector("input").focus();
}

const systemIsDark = matchMedia("(prefers-color-scheme: dark)");

function showTheme() {
  const theme = saved.theme ?? (systemIsDark.matches ? "dark" : "light");
  const other = theme === "dark" ? "light" : "dark";
  document.documentElement.dataset.theme = theme;
  element("theme").textContent = titled(other);
  element("theme").onclick = () => {
    saved.theme = other;
    // Back at the system's theme, the console follows the system again.
    if ((other === "dark") === systemIsDark.matches) delete saved.theme;
    showTheme();
  };
  dispatchEvent(new Event("theme"));
}

function showKeys() {
  dialog("Keys", table(KEYS, [["Key", ([keys]) => h("kbd", {}, keys)], ["Does", ([, does]) => does, "wrap"]]));
}

function showClock() {
  element("clock").textContent = `${formatTime(now())} UTC`;
}

addEventListener("keydown", (event) => {
  if (isTyping(event)) return;
  if (event.key === "?") showKeys();
  else if (event.key === "/") document.querySelector("main input[type=search]")?.focus();
  else if (/^[1-9]$/.test(event.key)) element("pages").children[event.key - 1]?.click();
  else return;
  event.preventDefault();
});
addEventListener("hashchange", route);
gateway.addEventListener("unauthorized", () => signIn(true));
gateway.addEventListener("away", () => (element("away").hidden = false));
gateway.addEventListener("back", () => (element("away").hidden = true));
systemIsDark.addEventListener("change", showTheme);
element("keys").onclick = showKeys;
element("leave").onclick = () => signIn(false);
setInterval(showClock, 1000);
showClock();
showTheme();
route();
