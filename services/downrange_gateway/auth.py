"""Bearer tokens, checked before routing so that no route can forget them."""

import secrets

from fastapi import Request
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from downrange_gateway.problems import problem
from downrange_gateway.rights import Bearer, authorize
from downrange_runtime.environment import Environment
from downrange_runtime.errors import RefusedError

API, LIVENESS, CONSOLE = "/api/v1", "/healthz", "/console"
_READING = ("GET", "HEAD")


def is_open(method: str, path: str) -> bool:
    """Liveness and the console's static files, which hold no data, need no token."""
    # A proxy in front of us might resolve these into some other path.
    climbs = ".." in path.split("/") or "\\" in path
    is_static = path in ("/", CONSOLE) or (path.startswith(f"{CONSOLE}/") and not climbs)
    return path == LIVENESS or (is_static and method in _READING)


def tokens_of(environment: Environment) -> dict[str, Bearer]:
    full = environment.require("token")
    reading = (environment.read_token or "").replace(",", " ").split()
    if full in reading:
        raise RefusedError(
            "DOWNRANGE_READ_TOKEN holds DOWNRANGE_TOKEN, which may change everything. "
            "Give readers a token of their own."
        )
    tokens = dict.fromkeys(reading, Bearer("DOWNRANGE_READ_TOKEN", "read"))
    return tokens | {full: Bearer("DOWNRANGE_TOKEN", "admin")}


async def require_right(request: Request) -> None:
    """Every route depends on it."""
    if request.scope["path"] != LIVENESS:
        authorize(request.scope)


class RequireToken:
    """Leaves the caller's `Bearer` in `request.state.bearer`."""

    def __init__(self, app: ASGIApp, tokens: dict[str, Bearer]) -> None:
        self._app = app
        self._tokens = [(token.encode(), bearer) for token, bearer in tokens.items()]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        method, path, answer = scope.get("method", ""), scope["path"], self._app
        bearer = scope.setdefault("state", {})["bearer"] = self._bearer(Headers(scope=scope))
        if bearer is None and not is_open(method, path):
            detail = "Send `Authorization: Bearer TOKEN`, with the gateway's DOWNRANGE_TOKEN."
            answer = problem(401, detail, "unauthorized", {"WWW-Authenticate": "Bearer"})
        await answer(scope, receive, send)

    def _bearer(self, headers: Headers) -> Bearer | None:
        scheme, _, given = headers.get("authorization", "").partition(" ")
        for token, bearer in self._tokens if scheme.lower() == "bearer" else ():
            if secrets.compare_digest(given.strip().encode("latin-1"), token):
                return bearer
        return None
