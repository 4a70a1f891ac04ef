// Building and updating elements. A string is always a text node, and never parsed.

/** Attributes that are null or false are left out. `on…` are handlers; `key` is an identity. */
export function h(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (value == null || value === false) continue;
    if (name.startsWith("on")) element[name] = value;
    else if (name === "style") Object.assign(element.style, value);
    else element.setAttribute(name === "key" ? "data-key" : name, value === true ? "" : value);
  }
  element.append(...present(children));
  return element;
}

function present(children) {
  return children.flat(Infinity).filter((each) => each != null && each !== false && each !== "");
}

/** Gives `parent` this content, and keeps the elements that stay, with their focus and selection. */
export function fill(parent, ...children) {
  patchChildren(parent, [...h("div", {}, children).childNodes]);
}

function patchChildren(parent, wanted) {
  const keyOf = (node) => node.dataset?.key;
  const keys = new Set(wanted.map(keyOf));
  for (const old of [...parent.childNodes]) if (keyOf(old) && !keys.has(keyOf(old))) old.remove();
  const keyed = new Map([...parent.childNodes].map((each) => [keyOf(each), each]));
  let place = parent.firstChild;
  for (const node of wanted) {
    const old = keyOf(node) ? keyed.get(keyOf(node)) : place && !keyOf(place) ? place : null;
    keyed.delete(keyOf(node));
    const kept = old?.nodeName === node.nodeName ? patch(old, node) : node;
    if (kept === place) place = place.nextSibling;
    else move(parent, kept, place);
  }
  while (place) {
    const next = place.nextSibling;
    place.remove();
    place = next;
  }
}

function move(parent, node, before) {
  const focused = node.contains(document.activeElement) && document.activeElement;
  parent.insertBefore(node, before);
  if (focused) focused.focus({ preventScroll: true });
}

// What the user or a running action has set, and not the page's data.
const KEPT = new Set(["open", "aria-busy", "style"]);

function patch(old, node) {
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== node.data) old.data = node.data;
    return old;
  }
  for (const name of new Set([...old.getAttributeNames(), ...node.getAttributeNames()])) {
    const value = node.getAttribute(name);
    if (KEPT.has(name) || value === old.getAttribute(name)) continue;
    if (value === null) old.removeAttribute(name);
    else old.setAttribute(name, value);
  }
  if (old.style.cssText !== node.style.cssText) old.style.cssText = node.style.cssText;
  for (const name of ["onclick", "onchange", "checked"]) if (name in old) old[name] = node[name];
  patchChildren(old, [...node.childNodes]);
  return old;
}

/** Runs `draw` at once. While it is called for again and again, it gets a quarter of the time at most. */
export function throttled(signal, draw) {
  let [timer, isDue] = [null, false];
  function run() {
    timer = null;
    if (!isDue || signal.aborted) return;
    isDue = false;
    const started = performance.now();
    draw();
    timer = setTimeout(run, Math.max(30, 3 * (performance.now() - started)));
  }
  return () => {
    isDue = true;
    if (!timer) run();
  };
}

/** Whether a key press is meant for a field or a dialog. A menu keeps the focus after a choice, so it is none. */
export function isTyping(event) {
  const field = "input:not([type=checkbox]), textarea, dialog";
  return event.ctrlKey || event.metaKey || event.altKey || Boolean(event.target.closest(field));
}
