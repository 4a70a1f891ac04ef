// Times are whole microseconds since 1970, which a double holds exactly, and are shown in UTC.

export const MS = 1e3;
export const SECOND = 1e6;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;
export const YEAR = 365 * DAY;
export const LIMIT = 2 ** 53;

export const now = () => Date.now() * MS;
const past = (time, step) => ((time % step) + step) % step;

/** `2026-01-01 00:00:00.000000` */
function whole(time) {
  const micros = past(Math.round(time), SECOND);
  const date = new Date((Math.round(time) - micros) / MS).toISOString();
  return `${date.slice(0, 10)} ${date.slice(11, 19)}.${String(micros).padStart(6, "0")}`;
}

/** With as many decimals as it takes to be exact. */
export const exactTime = (time) => whole(time).replace(/\.000000$|000$/, "");

/** With the decimals that tell apart times `step` apart. */
export function formatTime(time, step = SECOND) {
  return time == null ? "–" : whole(time).slice(0, step < MS ? 26 : step < SECOND ? 23 : 19);
}

const WRITTEN = /^(\d{4}-\d\d-\d\d)(?:[T ]+(\d\d:\d\d)(?::(\d\d)(?:[.,](\d{1,6}))?)?)? *(?:Z|UTC|([+-]\d\d):?(\d\d))?$/i;

/** Null if the text is no time. */
export function parseTime(text) {
  const [, date, clock = "00:00", seconds = "00", fraction = "", hours, minutes] = text.trim().match(WRITTEN) ?? [];
  const written = `${date}T${clock}:${seconds}`;
  const millis = Date.parse(`${written}Z`);
  // Date.parse takes 30 February for a day in March.
  if (Number.isNaN(millis) || !new Date(millis).toISOString().startsWith(written)) return null;
  const zone = hours ? hours * HOUR + (hours[0] + minutes) * MINUTE : 0;
  const time = millis * MS + Number(fraction.padEnd(6, "0")) - zone;
  return Math.abs(time) <= LIMIT ? time : null;
}

const UNITS = [[DAY, "d"], [HOUR, "h"], [MINUTE, "min"], [SECOND, "s"], [MS, "ms"], [1, "µs"]];

export function formatDuration(span) {
  const [size, name] = UNITS.find(([each]) => span >= each) ?? (span ? UNITS.at(-1) : [1, "s"]);
  return `${Number((span / size).toPrecision(3)).toLocaleString("en")} ${name}`;
}

/** As a clock counts, in whole seconds and at most two units: `2 h 31 min`. */
export function formatWait(span) {
  const at = UNITS.findIndex(([size]) => span >= size || size === SECOND);
  const [[large, name], [small, smallName]] = UNITS.slice(at);
  const rest = large > SECOND && Math.floor((span % large) / small);
  return `${Math.floor(Math.max(0, span) / large).toLocaleString("en")} ${name}${rest ? ` ${rest} ${smallName}` : ""}`;
}

const MONTH = 30 * DAY;
const STEPS = [
  ...[1, 10, 100, MS, 10 * MS, 100 * MS].flatMap((unit) => [unit, 2 * unit, 5 * unit]),
  ...[SECOND, MINUTE].flatMap((unit) => [1, 2, 5, 10, 15, 30].map((count) => count * unit)),
  ...[1, 2, 3, 6, 12, 24, 48, 168, 336].map((count) => count * HOUR),
  ...[1, 2, 3, 6, 12, 24, 60, 120, 240, 600, 1200, 6000].map((count) => count * MONTH),
];

/** From a run's zero, with the decimals that tell apart times `step` apart: `T+1:02.5`, `T−3 s`. */
export function formatElapsed(time, step = 1) {
  const size = Math.abs(time);
  const fraction = `.${String(size % SECOND).padStart(6, "0")}`.slice(0, step < MS ? 7 : step < SECOND ? 4 : 0).replace(/\.?0*$/, "");
  const [hours, minutes, seconds] = [size / HOUR, (size % HOUR) / MINUTE, (size % MINUTE) / SECOND].map(Math.floor);
  const clock = (hours ? [hours, minutes, seconds] : [minutes, seconds]).map((each, i) => String(each).padStart(i ? 2 : 1, "0")).join(":");
  return `T${time < 0 ? "−" : "+"}${size < MINUTE ? `${seconds}${fraction} s` : clock + fraction}`;
}

/** As the command line takes it: `T+2.5s`, `T-1m`. Null if it is not that. */
export function parseElapsed(text) {
  const [, number, unit = "us"] = text.trim().replace("−", "-").match(/^T([+-](?:0$|\d+(?:\.\d+)?(?= ?\D+$))) ?(us|ms|s|m|min|h|d)?$/) ?? [];
  return number ? Math.round(number * { us: 1, ms: MS, s: SECOND, m: MINUTE, min: MINUTE, h: HOUR, d: DAY }[unit]) : null;
}

/** As `ticks`, for times from a zero. */
export function elapsedTicks(begin, end, most) {
  const step = STEPS.find((each) => (end - begin) / each <= most) ?? STEPS.at(-1);
  const first = begin + past(-begin, step);
  return Array.from({ length: Math.floor((end - first) / step) + 1 }, (_, i) => ({ time: first + i * step, label: formatElapsed(first + i * step) }));
}

/** At most `most` round times of a range, each with a label and, where it changes, its date. */
export function ticks(begin, end, most) {
  const step = STEPS.find((each) => (end - begin) / each <= most) ?? STEPS.at(-1);
  const times = [];
  if (step >= MONTH) {
    const months = step / MONTH;
    const year = new Date(begin / MS).getUTCFullYear();
    for (let month = 12 * year - past(12 * year, months); ; month += months) {
      const time = Date.UTC(Math.floor(month / 12), month % 12) * MS;
      if (time > end) break;
      if (time >= begin) times.push(time);
    }
  } else {
    const first = begin + past(-begin, step);
    for (let offset = 0; offset <= end - first; offset += step) times.push(first + offset);
  }
  const [from, to] = step >= MONTH ? [0, step < 12 * MONTH ? 7 : 4] : step >= DAY ? [0, 10]
    : step >= SECOND ? [11, step < MINUTE ? 19 : 16] : [17, step < MS ? 26 : 23];
  const context = (time) => whole(time).slice(0, Math.max(0, from - 1));
  return times.map((time, i) => {
    const isNew = from && (!i || context(time) !== context(times[i - 1]));
    return { time, label: `${from === 17 ? ":" : ""}${whole(time).slice(from, to)}${isNew ? `\n${context(time)}` : ""}` };
  });
}
