// The pieces that pages are made of.

import { Problem } from "./api.js";
import { fill, h } from "./dom.js";
import { listen, live } from "./live.js";

export const badge = (label, tone) => h("span", { class: `badge ${tone}` }, label);
export const muted = (...content) => h("span", { class: "muted" }, content);
export const code = (command) => h("code", {}, command);
export const swatch = (colour) => h("span", { class: "swatch", style: { background: `var(--${colour})` } });
export const notice = (tone, ...content) => h("div", { class: `notice ${tone}` }, h("span", {}, content));
export const empty = (title, ...advice) => h("div", { class: "empty" }, h("strong", {}, title), h("p", {}, advice));

export function card(title, content, ...tools) {
  return h("section", { class: "card" }, title && h("div", { class: "row" }, h("h2", { class: "grow" }, title), tools), content);
}

export function meter(share, tone = "busy", isWide = false) {
  const filled = Math.round(1000 * Math.min(1, share || 0)) / 10;
  return h("span", { class: `meter ${tone}${isWide ? " wide" : ""}`, role: "meter", "aria-label": "Share", "aria-valuenow": filled },
    h("span", { style: { width: `${filled}%` } }));
}

/** Each is `[label, value, remark, tone]`. */
export function figures(...each) {
  return h("dl", { class: "figures" }, each.map(([label, value, remark, tone]) =>
    h("div", { class: "card" }, h("dt", {}, label), h("dd", { class: tone ? `toned ${tone}` : null }, value), remark && h("dd", {}, remark))));
}

/** Each column is `[title, cell of a row, class]`. One that `stacks` does without its titles on a phone. */
export function table(rows, columns, { key, isShort, stacks } = {}) {
  return h("div", { class: `scroll${isShort ? " short" : ""}${stacks ? " stacks" : ""}` }, h("table", {},
    h("thead", {}, h("tr", {}, columns.map(([title, , kind]) => h("th", { class: kind, scope: "col" }, title || h("span", { class: "unseen" }, "Actions"))))),
    h("tbody", {}, rows.map((row) => h("tr", { key: key?.(row) }, columns.map(([, cell, kind]) => h("td", { class: kind }, cell(row))))))));
}

/** A list of `[value, label]`. */
export function choice(label, options, value, onchange) {
  return h("select", { "aria-label": label, onchange: (event) => onchange(event.target.value) },
    options.map(([each, title]) => h("option", { value: each, selected: each === value }, title)));
}

export function checkbox(label, checked, onchange) {
  return h("label", { class: "check" }, h("input", { type: "checkbox", checked, onchange: (event) => onchange(event.target.checked) }), label);
}

/** A search field that waits for a pause in the typing. */
export function searchField(label, value, onsearch) {
  let timer;
  const oninput = ({ target }) => {
    clearTimeout(timer);
    timer = setTimeout(() => target.isConnected && onsearch(target.value.trim()), 200);
  };
  return h("input", { type: "search", placeholder: label, "aria-label": label, maxlength: 200, value, oninput });
}

export function toast(message, tone = "good") {
  const shown = h("div", { class: `toast notice ${tone}`, onclick: () => shown.remove() }, message);
  document.getElementById("toasts").append(shown);
  setTimeout(() => shown.remove(), tone === "good" ? 4000 : 12_000);
}

/** What to tell the user of a failure. One that is not the gateway's is a fault of ours. */
export function explain(error) {
  if (!(error instanceof Problem)) console.error(error);
  return error.message;
}

/** Runs one action at a time, and reports its failure. */
export function button(label, action, attributes = {}) {
  async function onclick({ currentTarget }) {
    if (currentTarget.ariaBusy) return;
    currentTarget.ariaBusy = "true";
    try {
      await action();
    } catch (error) {
      if (error.name !== "AbortError") toast(explain(error), "bad");
    } finally {
      currentTarget.ariaBusy = null;
    }
  }
  return h("button", { type: "button", onclick, ...attributes }, label);
}

/** As `button`, for a change. The style sheet hides it from the roles that may not make one. */
export function operatorButton(label, action, attributes = {}) {
  return button(label, action, { "data-needs": "operate", ...attributes });
}

export function field(label, attributes, hint) {
  return h("label", { class: "field" }, label, h("input", { autocomplete: "off", ...attributes }), hint && h("small", {}, hint));
}

/**
 * A modal form. It stays open, with the cause, if `submit(form, signal)` fails. Without `submit` it
 * only shows. A change that has been sent cannot be called back, so only with `canCancel` does it
 * go on offering Cancel, which aborts the signal. Gives a function that closes it.
 */
export function dialog(title, content, verb, submit, { canCancel = false } = {}) {
  const [failure, closing] = [h("div", { role: "alert" }), new AbortController()];
  const confirm = submit && h("button", { class: "primary" }, verb);
  const cancel = button(submit ? "Cancel" : "Close", close);
  function close() {
    closing.abort();
    shown.close();
    shown.remove();
  }
  async function onsubmit(event) {
    event.preventDefault();
    if (!submit || confirm.ariaBusy) return;
    confirm.ariaBusy = "true";
    if (!canCancel) cancel.textContent = "Close";
    try {
      await submit(Object.fromEntries(new FormData(event.target)), closing.signal);
      close();
    } catch (error) {
      if (error.name === "AbortError") close();
      else if (shown.open) fill(failure, notice("bad", explain(error)));
      else toast(explain(error), "bad");
    }
    [confirm.ariaBusy, cancel.textContent] = [null, "Cancel"];
  }
  const shown = h("dialog", { "aria-label": title, onclose: close },
    h("form", { class: "stack", onsubmit }, h("h2", {}, title), content, failure, h("div", { class: "row actions" }, cancel, confirm)));
  document.body.append(shown);
  shown.showModal();
  shown.querySelector("input")?.select();
  return close;
}

const PATIENCE_MS = 6000;

/** A page with a heading, and the `status` of the poll that fills it. */
export function page(title, status, content, ...tools) {
  fill(status, muted("Loading…"));
  return h("div", { class: "page stack" }, h("div", { class: "row" }, h("h1", { class: "grow" }, title), tools), status, content);
}

/**
 * Runs `step` now, and then every so often while the page is seen. Gives a function that runs it
 * at once, aborting the run before, and an element that tells of a failure.
 *
 * With `on`, a list of event types, it is pushed to: it runs when one comes that is the `vehicle`'s
 * and `concerns(change)`, after a gap of `gapMs`, or of what that gives for the last run's duration.
 * Unprompted, it runs only every `restMs`, for what no event tells of. `everyMs` then holds while
 * the stream is closed, after a failure, and after a step that returns true.
 */
export function poll(pageSignal, everyMs, step, { on, vehicle, concerns, gapMs = everyMs, restMs = 15_000, runsHidden = false } = {}) {
  const status = h("div", { role: "alert" });
  const seeHealth = [" ", h("a", { href: "#/health" }, "Open Health")];
  let [timer, running, isDue, hasEvent, readyAt] = [null, null, false, false, 0];

  function runIn(ms) {
    clearTimeout(timer);
    timer = setTimeout(() => (document.hidden && !runsHidden) || refresh(), ms);
  }

  // A run is left to finish, or under a stream of events none ever would.
  function onchange(isEvent = false) {
    isDue = true;
    hasEvent ||= isEvent;
    if (!running) runIn(readyAt - performance.now());
  }

  async function refresh() {
    clearTimeout(timer);
    running?.abort();
    if (pageSignal.aborted) return;
    // Some events go out before what they tell of is saved, so one more run follows an event's.
    const isQuiet = !hasEvent;
    [running, isDue, hasEvent] = [new AbortController(), false, false];
    const signal = AbortSignal.any([pageSignal, running.signal]);
    const started = performance.now();
    const slow = setTimeout(() => {
      if (!status.querySelector(".notice")) fill(status, notice("warn", "No answer yet. A service may be busy or away.", seeHealth));
    }, PATIENCE_MS);
    let [canRest, hasFailed] = [false, false];
    try {
      canRest = (await step(signal)) !== true && on && isQuiet && live.state === "open";
      fill(status);
    } catch (error) {
      hasFailed = true;
      const isAway = ["unavailable", "timeout", "unroutable"].includes(error.code);
      // That the gateway itself is away is said once, above the page.
      if (!signal.aborted) fill(status, error.code !== "away" && notice("bad", explain(error), isAway && seeHealth));
    }
    clearTimeout(slow);
    if (signal.aborted) return;
    // What is slow to answer is asked for less often.
    const took = performance.now() - started;
    const slowed = (least) => Math.max(least, Math.min(2 * took, 5 * everyMs));
    const gap = hasFailed ? Math.min(everyMs, 2000) : typeof gapMs === "function" ? gapMs(took) : slowed(gapMs);
    [running, readyAt] = [null, performance.now() + gap];
    runIn(isDue ? gap : Math.max(gap, slowed(canRest ? restMs : everyMs)));
  }
  if (on) listen(pageSignal, { types: on, vehicle, concerns, onchange });
  document.addEventListener("visibilitychange", () => (document.hidden ? runsHidden && onchange() : refresh()), { signal: pageSignal });
  queueMicrotask(refresh);
  return { refresh, status };
}
