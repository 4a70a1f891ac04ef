"""The bearer token, checked before routing so that no route can forget it."""

import secrets

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from downrange_gateway.problems import problem

LIVENESS = "/healthz"


class RequireToken:
    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app, self._token = app, token.encode()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        scheme, _, token = Headers(scope=scope).get("authorization", "").partition(" ")
        is_ours = secrets.compare_digest(token.strip().encode("latin-1"), self._token)
        if scope["path"] == LIVENESS or (scheme.lower() == "bearer" and is_ours):
            await self._app(scope, receive, send)
            return
        detail = "Send `Authorization: Bearer TOKEN`, with the gateway's DOWNRANGE_TOKEN."
        refusal = problem(401, detail, "unauthorized", {"WWW-Authenticate": "Bearer"})
        await refusal(scope, receive, send)
