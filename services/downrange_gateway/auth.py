"""The guard before the routes: it finds the token's bearer, watches the request, and records it."""

import asyncio
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import Request
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from downrange.store_paths import vehicle_of
from downrange.tokens import Outcome
from downrange_gateway.people.audit import AuditLog
from downrange_gateway.people.journal import REFUSED, UNKNOWN, Deed
from downrange_gateway.people.keyring import Keyring, UnauthorizedError
from downrange_gateway.problems import problem
from downrange_gateway.rights import authorize, right_of
from downrange_runtime import metrics, tracing
from downrange_runtime.errors import DownrangeError, UnavailableError

API, LIVENESS, CONSOLE = "/api/v1", "/healthz", "/console"
CHECK_EVERY_S = 0.5
_READING = ("GET", "HEAD")
_REFUSALS = metrics.counter("token_refusals", "Requests refused for their token.", "reason")
for _reason in "unknown", "expired", "revoked", "forbidden", "unchecked":
    _REFUSALS.labels(_reason)


def is_open(method: str, path: str) -> bool:
    """Liveness and the console's static files, which hold no data, need no token."""
    # A proxy in front of us might resolve these into some other path.
    climbs = ".." in path.split("/") or "\\" in path
    is_static = path in ("/", CONSOLE) or (path.startswith(f"{CONSOLE}/") and not climbs)
    return path == LIVENESS or (is_static and method in _READING)


async def require_right(request: Request) -> None:
    """Every route depends on it."""
    if request.scope["path"] != LIVENESS:
        authorize(request.scope)


class Guard:
    """It stands before routing, so that no route can forget the token."""

    def __init__(self, app: ASGIApp, keyring: Keyring, audit: AuditLog) -> None:
        self._app, self._keyring, self._audit = app, keyring, audit

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if is_open(scope.get("method", ""), scope["path"]):
            await self._app(scope, receive, send)
            return
        state, token, status = scope.setdefault("state", {}), _token(scope), 0
        denial: DownrangeError | None = None

        async def receive_if_allowed() -> Message:
            # FastAPI reads a body before it runs the dependencies, and the right comes first.
            if not status and "route" in scope:
                authorize(scope)
            return await receive()

        async def send_noting_status(message: Message) -> None:
            nonlocal status
            status = status or message.get("status", 0)
            await send(message)

        try:
            state["bearer"] = await self._keyring.admit(token)
            tracing.name_caller(state["bearer"].name)
            async with self._while_valid(token):
                await self._app(scope, receive_if_allowed, send_noting_status)
        except (UnauthorizedError, UnavailableError) as error:
            denial = error
            # An answer that has begun stays unfinished, and the server breaks the connection.
            if not status:
                await _denied(error)(scope, receive, send_noting_status)
        finally:
            self._record(scope, status or 500, denial)

    @asynccontextmanager
    async def _while_valid(self, token: str) -> AsyncIterator[None]:
        """Cancels the work inside, and raises the reason, once the token no longer holds."""
        loop, reasons = asyncio.get_running_loop(), list[DownrangeError]()
        timer: asyncio.TimerHandle

        def check() -> None:
            nonlocal timer
            try:
                self._keyring.check(token)
                timer = loop.call_later(CHECK_EVERY_S, check)
            except DownrangeError as error:
                reasons.append(error)
                limit.reschedule(0)

        timer = loop.call_later(CHECK_EVERY_S, check)
        try:
            async with asyncio.timeout(None) as limit:
                yield
        except TimeoutError:
            if reasons:
                raise reasons[0] from None
            raise
        finally:
            timer.cancel()

    def _record(self, scope: Scope, status: int, denial: DownrangeError | None) -> None:
        state, right = scope["state"], right_of(scope.get("route"))
        name = state["bearer"].name if "bearer" in state else getattr(denial, "name", None)
        code, details = state.get("code"), state.get("remarks", {})
        if denial or status == 403:
            code = getattr(denial, "state", "unchecked") if denial else code
            _REFUSALS.labels(code if denial else "forbidden").inc()
        changes = right and right.role != "read" and scope["method"] not in _READING
        outcome: Outcome
        if right and changes and status not in (403, 405):
            shelf: str = "operate" if "replace" in details else right.role
            outcome = "interrupted" if denial else "done" if status < 400 else "failed"
        elif denial or status == 403:
            shelf, outcome = REFUSED if name else UNKNOWN, "refused"
        else:
            return
        address = scope["client"][0] if scope.get("client") else None
        action = f"{scope.get('method', '')} {scope['path'].removeprefix(API)}"
        vehicle, trace = _vehicle(scope["path"], details), tracing.current()
        self._audit.record(
            Deed(shelf, name, address, action, outcome, status, code, vehicle, trace, details)
        )


def _token(scope: Scope) -> str:
    scheme, _, given = Headers(scope=scope).get("authorization", "").partition(" ")
    # Starlette reads a header as Latin-1, and a variable's token may be any text.
    token = given.encode("latin-1").strip().decode(errors="surrogateescape")
    return token if scheme.lower() == "bearer" else ""


def _denied(error: DownrangeError) -> ASGIApp:
    if isinstance(error, UnauthorizedError):
        return problem(401, str(error), error.code, {"WWW-Authenticate": "Bearer"})
    return problem(503, str(error), error.code)


def _vehicle(path: str, details: dict[str, object]) -> int | None:
    """The vehicle that a request names, in its fields or in a path of the API or the store."""
    if type(named := details.get("vehicle")) is int:
        return named
    # A path of the store comes after one more part, such as `/files`.
    inner = re.sub(r"^/\w+(?=/vehicles/)", "", path.removeprefix(API))
    paths = inner, *(str(details.get(field)) for field in ("path", "to", "from"))
    return next((each for each in map(vehicle_of, paths) if each is not None), None)
