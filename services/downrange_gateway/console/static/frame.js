// The bars above the pages: the links to them, the vehicle, who is signed in, the theme and the clock.

import { link, linkBack } from "./address.js";
import { fill, h } from "./dom.js";
import { live } from "./live.js";
import { bearer, saved } from "./session.js";
import { formatTime, now } from "./time.js";
import { dialog, field, muted, table } from "./widgets.js";

export const MAX_VEHICLE = 2 ** 32 - 1;
const KEYS = [
  ["1 … 9", "Go to a page"],
  ["/", "Search"],
  ["+ −", "Zoom in and out. With the mouse: drag, or Ctrl and the wheel. By touch: pinch."],
  ["← →", "Pan. With the mouse: Shift and the wheel. By touch: drag."],
  [", .", "Move the cursor, and read the values under it. By touch: tap."],
  ["0", "Show everything. With the mouse: double-click."],
  ["L", "Follow live"],
];

export const element = (id) => document.getElementById(id);
export const titled = (page) => page[0].toUpperCase() + page.slice(1);

/** `vehicleOf(page)` is null for a page that is about all vehicles. */
export function showPages(pages, shown, vehicleOf) {
  fill(element("pages"), pages.map((each) =>
    h("a", { key: each, href: linkBack(each, vehicleOf(each)), "aria-current": each === shown && "page", onclick: () => showMenu(false) }, titled(each))));
  element("menu").hidden = !pages.length;
  element("menu").textContent = `☰ ${shown ? titled(shown) : ""}`;
}

function showMenu(isOpen) {
  element("menu").ariaExpanded = String(isOpen);
}

/** `names` has each vehicle's name by its number. */
export function showVehicles(names, vehicle, page) {
  const select = element("vehicle");
  const ids = [...new Set([...names.keys(), vehicle ?? []].flat())].sort((a, b) => a - b);
  fill(select,
    ids.map((id) => h("option", { value: id, key: String(id) }, names.get(id) ? `${names.get(id)} (${id})` : `Vehicle ${id}`)),
    !bearer.vehicles && h("option", { value: "", key: "other" }, "Another vehicle…"));
  select.value = vehicle;
  select.hidden = vehicle === null;
  select.onchange = () => {
    if (select.value) return location.assign(linkBack(page, select.value));
    select.value = vehicle;
    askForVehicle(page);
  };
}

export function askForVehicle(page) {
  const number = field("Number", { name: "vehicle", type: "number", min: 0, max: MAX_VEHICLE, required: true });
  dialog("Go to a vehicle", number, "Go", (form) => location.assign(link(page, { vehicle: Number(form.vehicle) })));
}

export function showBearer() {
  const { name, role, vehicles, expires } = bearer;
  const reach = vehicles ? `Only for the vehicles ${vehicles.join(", ")}` : "For all vehicles";
  document.documentElement.dataset.role = role ?? "";
  Object.assign(element("who"), { title: reach + (expires ? `, until ${formatTime(expires)} UTC` : ""), hidden: !name });
  fill(element("who"), h("b", { class: "clip" }, name), " ", muted(role));
}

export function showKeys() {
  dialog("Keys", table(KEYS, [["Key", ([keys]) => h("kbd", {}, keys)], ["Does", ([, does]) => does, "wrap"]]));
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

function showClock() {
  element("clock").textContent = `${formatTime(now())} UTC`;
}

live.addEventListener("change", () => (element("polling").hidden = live.state !== "closed"));
systemIsDark.addEventListener("change", showTheme);
element("keys").onclick = showKeys;
element("menu").onclick = () => showMenu(element("menu").ariaExpanded !== "true");
setInterval(showClock, 1000);
showClock();
showTheme();
