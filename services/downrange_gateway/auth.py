"""The bearer token, checked before routing so that no route can forget it."""

import secrets

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from downrange_gateway.problems import problem

LIVENESS = "/healthz"
CONSOLE = "/console"


def is_open(method: str, path: str) -> bool:
    """Liveness and the console's static files, which hold no data, need no token."""
    # A proxy in front of us might resolve these into some other path.
    climbs = ".." in path.split("/") or "\\" in path
    is_static = path in ("/", CONSOLE) or (path.startswith(f"{CONSOLE}/") and not climbs)
    return path == LIVENESS or (is_static and method in ("GET", "HEAD"))


class RequireToken:
    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app, self._token = app, token.encode()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        scheme, _, token = Headers(scope=scope).get("authorization", "").partition(" ")
        is_ours = secrets.compare_digest(token.strip().encode("latin-1"), self._token)
        is_ours &= scheme.lower() == "bearer"
        if is_ours or is_open(scope.get("method", ""), scope["path"]):
            await self._app(scope, receive, send)
            return
        detail = "Send `Authorization: Bearer TOKEN`, with the gateway's DOWNRANGE_TOKEN."
        refusal = problem(401, detail, "unauthorized", {"WWW-Authenticate": "Bearer"})
        await refusal(scope, receive, send)
