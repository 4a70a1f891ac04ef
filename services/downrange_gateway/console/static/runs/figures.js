// The table of some runs' figures, with each channel's runs below each other.

import { count, mean, reading, text } from "../format.js";
import { muted, notice, swatch, table } from "../widgets.js";

const MOST_ROWS = 400;

const figure = ({ exact }, shown) => (shown === null ? "–" : `${exact ? "" : "~"}${shown}`);
const bound = (edge) => (row) => figure(row, row[edge] === null ? null : reading(row[edge]));

/** Each answer is that of `stats`, with its run's `colour`. */
export function figureTable(answers) {
  const rows = answers.flatMap(({ run, colour, channels }) => channels.map((each, at) => ({ ...each, run: run.name, colour, at }))).sort((a, b) => a.at - b.at);
  return [
    [...new Set(answers.flatMap((each) => each.warnings ?? []))].map((each) => notice("warn", each)),
    table(rows.slice(0, MOST_ROWS), [
      ["Channel", (row) => [row.name, " ", muted(text(row.units ?? ""))], "wrap narrow"],
      ["Run", (row) => [swatch(row.colour), row.run], "wrap narrow"],
      ["Count", (row) => (row.count === null ? "?" : [count(row.count), row.numbers > 0 && row.numbers < row.count && muted(` (${count(row.numbers)} numbers)`)]), "number optional"],
      ["Min", bound("min"), "number"],
      ["Max", bound("max"), "number"],
      ["Mean", (row) => figure(row, row.mean === null ? null : +row.min < +row.max ? mean(+row.mean, +row.min, +row.max) : reading(row.min)), "number"],
    ]),
    rows.length > MOST_ROWS && muted(`And ${count(rows.length - MOST_ROWS)} more rows. Tick channels to see just those.`),
  ];
}
