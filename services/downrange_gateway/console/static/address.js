// The address holds the view, as `#/PAGE?PARAMETERS`. It never keeps the token.

/** A query string. A list repeats its name, and what is empty is left out. */
export function query(parameters = {}) {
  const pairs = Object.entries(parameters).flatMap(([name, values]) =>
    [values].flat().filter((each) => each != null && each !== "").map((each) => [name, each]),
  );
  return pairs.length ? `?${new URLSearchParams(pairs)}` : "";
}

export function link(page, parameters) {
  return `#/${page}${query(parameters)}`;
}

export function current() {
  const [, page = "", search] = location.hash.match(/^#?(?:\/([^?]*))?\??(.*)$/s);
  return { page, parameters: new URLSearchParams(search) };
}

const latest = new Map();

/** A page as it was left, so that a look at another does not cost the view. */
export function linkBack(page, vehicle) {
  return latest.get(`${page} ${vehicle}`) ?? link(page, { vehicle });
}

/** Records a view that is already shown. With `isStep`, the browser's Back returns from it. */
export function remember(page, parameters, isStep = false) {
  const address = link(page, parameters);
  latest.set(`${page} ${parameters.vehicle}`, address);
  if (address !== location.hash) history[isStep ? "pushState" : "replaceState"](null, "", address);
}

/** The token of the link that was opened, which is taken out of the address. */
export function takeToken() {
  const { page, parameters } = current();
  const token = parameters.get("token") ?? new URLSearchParams(location.search).get("token");
  if (token === null) return null;
  parameters.delete("token");
  const rest = parameters.size ? `?${parameters}` : "";
  history.replaceState(null, "", `${location.pathname}#/${page || "telemetry"}${rest}`);
  return token;
}

/** A whole number of the address, or null. */
export function integer(text) {
  return /^-?\d{1,16}$/.test(text ?? "") && Math.abs(text) <= 2 ** 53 ? Number(text) : null;
}
