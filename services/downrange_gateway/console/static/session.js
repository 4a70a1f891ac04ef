// The tab's token. The browser keeps the last one that the gateway accepted, for the next tab.

/** What lasts between visits. A browser may forbid storage, and then it lasts for this one. */
export const saved = (() => {
  try {
    return localStorage;
  } catch {
    return {};
  }
})();

/** Each tab has its own, so that a link that is opened in one does not change who uses the others. */
export const session = { token: saved.token ?? null };

/** Who is signed in, as `GET /token` tells it. Empty until it has. */
export const bearer = {};

let isNew = false;

export function tryToken(token) {
  [session.token, isNew] = [token, true];
  saved.token ??= token;
}

export function keepToken() {
  if (isNew) saved.token = session.token;
  isNew = false;
}

/** A refused token that came from a link gives way to the one that the browser had. */
export function dropToken() {
  if (saved.token === session.token) delete saved.token;
  [session.token, isNew] = [isNew ? (saved.token ?? null) : null, false];
}

const tabs = new BroadcastChannel("sign-out");

export function signOutEverywhere() {
  delete saved.token;
  session.token = null;
  tabs.postMessage(null);
}

export function onSignOut(handler) {
  tabs.onmessage = () => {
    session.token = null;
    handler();
  };
}
