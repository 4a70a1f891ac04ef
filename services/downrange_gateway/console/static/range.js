// The fields From and To. They take effect together, on Enter or once both are left.

import { h } from "./dom.js";
import { exactTime, parseTime } from "./time.js";
import { toast } from "./widgets.js";

/** `apply(begin, end)` takes what was typed. With `isOptional`, an empty field is null. */
export function rangeFields(apply, isOptional = false) {
  const edited = new Set();
  const fields = ["From", "To"].map((label) => h("input", {
    class: "moment", "aria-label": `${label} (UTC)`, placeholder: label, spellcheck: "false", autocomplete: "off",
    oninput: ({ target }) => edited.add(target),
  }));
  const element = h("span", { class: "group range", onkeydown }, fields);
  let shown = [null, null];

  function submit() {
    if (!edited.size) return;
    let [begin, end] = fields.map((each) => parseTime(each.value));
    const wrong = fields.filter((each) => parseTime(each.value) === null && (each.value.trim() || !isOptional));
    for (const each of fields) each.ariaInvalid = wrong.includes(each) ? "true" : null;
    if (wrong.length) return toast("Write a time as 2026-01-31 12:00:00.000250, or its first part.", "bad");
    if (begin !== null && end !== null && begin >= end) {
      if (edited.size > 1 || shown.includes(null)) {
        fields[1].ariaInvalid = "true";
        return toast("To must be after From.", "bad");
      }
      // One end that is moved past the other takes that one along.
      if (edited.has(fields[0])) end = begin + shown[1] - shown[0];
      else begin = end - (shown[1] - shown[0]);
    }
    edited.clear();
    apply(begin, end);
  }

  function onkeydown({ key, target }) {
    if (key === "Enter") submit();
    if (key !== "Escape") return;
    edited.clear();
    show(...shown);
    target.blur();
  }

  element.addEventListener("focusout", ({ target, relatedTarget }) => {
    // The focus stays in the field while its user is in another window, perhaps to copy a time.
    if (!fields.includes(relatedTarget) && document.activeElement !== target && target.isConnected) submit();
  });

  /** What is being typed stays. What could not be used goes when the range next changes. */
  function show(...range) {
    if (String(range) !== String(shown) && !fields.includes(document.activeElement)) edited.clear();
    shown = range;
    for (const [i, input] of fields.entries()) {
      const value = range[i] === null ? "" : exactTime(range[i]);
      if (edited.has(input)) continue;
      input.ariaInvalid = null;
      if (input.value === value) continue;
      const [start, stop] = [input.selectionStart, input.selectionEnd === input.value.length ? value.length : input.selectionEnd];
      input.value = value;
      if (input === document.activeElement) input.setSelectionRange(start, stop);
    }
  }

  return { element, show };
}
