// Signing in, and opening the page and the vehicle that the address names.

import { current, integer, link, takeToken, views } from "./address.js";
import { countAlarms } from "./alarms/open.js";
import { connect, gateway } from "./api.js";
import { h, isTyping } from "./dom.js";
import { MAX_VEHICLE, askForVehicle, element, showBearer, showKeys, showPages, showVehicles, titled } from "./frame.js";
import { placeRun } from "./runs/choosing.js";
import { bearer, dropToken, keepToken, onSignOut, saved, session, signOutEverywhere, tryToken } from "./session.js";
import { button, card, code, empty, field, notice, poll, toast } from "./widgets.js";

const PAGES = ["overview", "telemetry", "alarms", "log", "commands", "links", "archive", "plans", "catalog", "runs", "store", "health", "packets", "tokens", "audit"];
const FOR_ADMINS = ["tokens", "audit"];
const OF_ALL_VEHICLES = ["alarms", "links", "store", "health", ...FOR_ADMINS];

const vehicles = new Map();
let visit = new AbortController();
let [page, vehicle] = [null, null];

function route() {
  const token = takeToken();
  if (token && token !== session.token) forget();
  if (token) tryToken(token);
  leave();
  if (!session.token) return signIn(false);
  // No header can carry any other.
  if (!/^[ -~\xa0-\xff]+$/.test(session.token)) return refuse();
  const { signal } = visit;
  const { page: named, parameters } = current();
  page = PAGES.includes(named) ? named : parameters.has("channel") ? "telemetry" : PAGES[0];
  const api = connect(signal);
  const asked = integer(parameters.get("vehicle"));
  if (asked !== null && asked >= 0 && asked <= MAX_VEHICLE) vehicle = asked;
  document.title = `${titled(page)} · Downrange`;
  countAlarms({ api, signal }, element("alarms"), document.title);
  element("leave").hidden = false;
  showFrame();

  let isOpen = false;
  async function open() {
    if (isOpen) return;
    // The page of runs reads its own, and takes several.
    const namesRun = Boolean(parameters.get("run")) && page !== "runs";
    const needsOne = vehicle === null && (namesRun || !OF_ALL_VEHICLES.includes(page));
    if (needsOne) return element("page").replaceChildren(noVehicle());
    isOpen = true;
    const module = await import(`./pages/${page}.js`).catch(() => null);
    const failure = namesRun && await placeRun(api, vehicle, parameters).catch((error) => error);
    if (signal.aborted) return;
    if (failure) return element("page").replaceChildren(card(null, empty(failure.message, h("a", { href: link("runs", { vehicle }) }, "See the runs"))));
    // A browser does not try a failed import again until the page is loaded anew.
    element("page").replaceChildren(module?.show({ api, signal, vehicle, parameters })
      ?? card(null, empty("This page could not be loaded", button("Try again", () => location.reload()))));
  }
  if (vehicle !== null || (OF_ALL_VEHICLES.includes(page) && !parameters.has("run"))) open();
  const { status } = poll(signal, 2000, async () => {
    const known = bearer.name || api.get("/token").then(welcome);
    const [listed] = await Promise.all([api.get("/vehicles"), known]);
    keepToken();
    for (const each of listed.vehicles) vehicles.set(each.id, each.name);
    if (!vehicles.size) await others;
    if (signal.aborted) return;
    const last = integer(saved.vehicle);
    vehicle ??= vehicles.has(last) ? last : ([...vehicles.keys()][0] ?? null);
    showFrame();
    await open();
    return vehicle === null;
  }, { on: [] });
  element("page").append(status);
  // A vehicle may have plans or products, and no telemetry. Their own pages tell of a failure.
  const others = Promise.allSettled([
    api.get("/plans").then(({ plans }) => plans.map((each) => each.vehicle)),
    api.get("/catalogs", {}, AbortSignal.any([signal, AbortSignal.timeout(3000)])).then((found) => found.vehicles),
  ]).then((answers) => {
    if (signal.aborted) return;
    for (const id of answers.flatMap((each) => each.value ?? [])) vehicles.set(id, vehicles.get(id));
    showFrame();
  });
}

function welcome(own) {
  Object.assign(bearer, own);
  keepToken();
  for (const id of own.vehicles ?? []) vehicles.set(id, vehicles.get(id));
  showBearer();
  showFrame();
}

/** The next token may be for other vehicles, and must not be shown those of this one. */
function forget() {
  for (const key of Object.keys(bearer)) delete bearer[key];
  showBearer();
  element("alarms").hidden = true;
  vehicles.clear();
  vehicle = null;
}

function leave() {
  visit.abort();
  visit = new AbortController();
  for (const each of document.querySelectorAll("dialog")) each.close();
  element("page").replaceChildren();
}

function showFrame() {
  if (vehicle !== null) saved.vehicle = vehicle;
  const vehicleOf = (each) => (OF_ALL_VEHICLES.includes(each) ? null : vehicle);
  const managesTokens = bearer.role === "admin" && !bearer.vehicles;
  showPages(PAGES.filter((each) => page && (managesTokens || !FOR_ADMINS.includes(each))), page, vehicleOf);
  showVehicles(vehicles, vehicleOf(page), page);
}

function noVehicle() {
  const go = h("button", { class: "link", onclick: () => askForVehicle(page) }, "go to a vehicle by its number");
  return h("div", { class: "page" }, card(null, empty("No vehicle has data yet",
    "Run ", code("downrange demo"), ", import a file with ", code("downrange telemetry import"), ", or ", go, ".")));
}

function refuse() {
  dropToken();
  if (!session.token) return signIn(true);
  toast("The gateway does not accept this token, so you stay signed in as before.", "warn");
  forget();
  route();
}

function signIn(wasRefused) {
  leave();
  forget();
  page = null;
  showFrame();
  document.title = "Downrange";
  element("leave").hidden = element("away").hidden = true;
  function onsubmit(event) {
    event.preventDefault();
    const given = new FormData(event.target).get("token").trim();
    tryToken(new URLSearchParams(given.match(/^http.*[#?](token=.*)/)?.[1]).get("token") ?? given);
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

addEventListener("keydown", (event) => {
  if (isTyping(event)) return;
  if (event.key === "?") showKeys();
  else if (event.key === "/") document.querySelector("main input[type=search]")?.focus();
  else if (/^[1-9]$/.test(event.key)) element("pages").children[event.key - 1]?.click();
  else return;
  event.preventDefault();
});
addEventListener("hashchange", route);
views.addEventListener("change", showFrame);
gateway.addEventListener("unauthorized", refuse);
gateway.addEventListener("away", () => (element("away").hidden = false));
gateway.addEventListener("back", () => (element("away").hidden = true));
onSignOut(() => signIn(false));
element("leave").onclick = () => {
  signOutEverywhere();
  signIn(false);
};
route();
