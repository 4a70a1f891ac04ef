// Long tables, a page at a time.

import { fill, h } from "./dom.js";
import { count } from "./format.js";
import { button, muted, table } from "./widgets.js";

export const PAGE = 50;

/** A table that keeps its page when `show` gives it new rows. `onturn` hears of each other page. */
export function paged(onturn = () => {}, size = PAGE) {
  const element = h("div");
  let [first, rows, columns, options] = [0, [], [], {}];
  const last = () => size * Math.max(0, Math.ceil(rows.length / size) - 1);

  function turn(to) {
    first = to;
    draw();
    onturn();
  }

  function draw() {
    first = Math.min(first, last());
    const shown = rows.slice(first, first + size);
    fill(element, rows.length > 0 && table(shown, columns, options), rows.length > size && h("p", { class: "row actions" },
      muted(`${count(first + 1)} to ${count(first + shown.length)} of ${count(rows.length)}`),
      [["First", 0], ["Previous", Math.max(0, first - size)], ["Next", Math.min(last(), first + size)], ["Last", last()]]
        .map(([label, to]) => button(label, () => turn(to), { disabled: to === first }))));
  }

  return {
    element,
    shown: () => rows.slice(first, first + size),
    goTo: (row) => (first = size * Math.floor(Math.max(0, row) / size)),
    show(...given) {
      [rows, columns, options] = given;
      draw();
      return element;
    },
  };
}

/** A card whose content is kept, while its title and tools may change. */
export function lastingCard(...content) {
  const head = h("div", { class: "row" });
  const element = h("section", { class: "card", hidden: true }, head, content);
  return {
    element,
    title(title, ...tools) {
      element.hidden = !title;
      fill(head, h("h2", { class: "grow" }, title), tools);
    },
  };
}
