// The address holds the view, as `#/PAGE?PARAMETERS`. It never keeps the token.

/** A query string. A list repeats its name, and what is empty is left out. */
export function query(parameters = {}) {
  const pairs = Object.entries(parameters).flatMap(([name, values]) =>
    [values].flat().filter((each) => each != null && each !== "").map((each) => [name, each]),
  );
  return pairs.length ? `?${new URLSearchParams(pairs)}` : "";
}

/** The first of these channels, as many as an address can name. Proxies commonly allow 8 kB. */
export function namesThatFit(names) {
  return names.filter((_, i) => !i || query({ channel: names.slice(0, i + 1) }).length < 6000);
}

export function link(page, parameters) {
  return `#/${page}${query(parameters)}`;
}

export function current() {
  const [, page = "", search] = location.hash.match(/^#?(?:\/([^?]*))?\??(.*)$/s);
  return { page, parameters: new URLSearchParams(search) };
}

/** Tells of each `change` of a page's view. */
export const views = new EventTarget();

// It lasts as long as the tab does, unless the browser forbids storage.
const latest = (() => {
  try {
    return sessionStorage;
  } catch {
    return {};
  }
})();

/** A page as it was left, so that a look at another does not cost the view. */
export function linkBack(page, vehicle) {
  return latest[`view ${page} ${vehicle ?? ""}`] ?? link(page, { vehicle });
}

/** Records a view that is already shown. With `isStep`, the browser's Back returns from it. */
export function remember(page, parameters, isStep = false) {
  const [address, key] = [link(page, parameters), `view ${page} ${parameters.vehicle ?? ""}`];
  if (address !== location.hash) history[isStep ? "pushState" : "replaceState"](null, "", address);
  if (latest[key] === address) return;
  latest[key] = address;
  views.dispatchEvent(new Event("change"));
}

/** The address's `[begin, end]`, or null. */
export function rangeOf(parameters) {
  const [begin, end] = ["begin", "end"].map((name) => integer(parameters.get(name)));
  return begin !== null && end !== null && begin < end ? [begin, end] : null;
}

/** The token of the link that was opened, which is taken out of the address. */
export function takeToken() {
  const { page, parameters } = current();
  const token = parameters.get("token") ?? new URLSearchParams(location.search).get("token");
  if (token === null) return null;
  parameters.delete("token");
  const rest = parameters.size ? `?${parameters}` : "";
  history.replaceState(null, "", `${location.pathname}#/${page}${rest}`);
  return token;
}

/** A whole number of the address, or null. */
export function integer(text) {
  return /^-?\d{1,16}$/.test(text ?? "") && Math.abs(text) <= 2 ** 53 ? Number(text) : null;
}
