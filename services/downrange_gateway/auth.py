"""Bearer tokens, checked before routing so that no route can forget them."""

import secrets
from functools import cache
from re import Pattern
from typing import Literal, get_args

from starlette.datastructures import Headers
from starlette.routing import compile_path
from starlette.types import ASGIApp, Receive, Scope, Send

from downrange_gateway.commands import matched_path
from downrange_gateway.problems import problem
from downrange_runtime.commands import Role
from downrange_runtime.environment import Environment
from downrange_runtime.errors import RefusedError
from downrange_runtime.specs import public_commands

API, LIVENESS, CONSOLE = "/api/v1", "/healthz", "/console"
Access = Literal["full", "read"]

_ROLES: dict[Access, Role] = {"full": "admin", "read": "read"}
_READING = ("GET", "HEAD")
# These are POSTs only because they take a file. They store nothing.
_CALCULATIONS = (f"{API}/plans/simulate", f"{API}/plans/size")


def is_open(method: str, path: str) -> bool:
    """Liveness and the console's static files, which hold no data, need no token."""
    # A proxy in front of us might resolve these into some other path.
    climbs = ".." in path.split("/") or "\\" in path
    is_static = path in ("/", CONSOLE) or (path.startswith(f"{CONSOLE}/") and not climbs)
    return path == LIVENESS or (is_static and method in _READING)


@cache
def _declared_routes() -> list[tuple[str, Pattern[str], Role | None]]:
    return [
        (each.http[0], compile_path(API + matched_path(each))[0], each.role)
        for each in public_commands()
    ]


def role_needed(method: str, path: str) -> Role:
    """A command's route has the declared role. Of the others, those that change need `operate`."""
    for declared_method, pattern, role in _declared_routes():
        if role and method == declared_method and pattern.match(path):
            return role
    only_reads = method in _READING or (method == "POST" and path in _CALCULATIONS)
    return "read" if only_reads else "operate"


def may_call(access: Access, method: str, path: str) -> bool:
    ranked = get_args(Role)
    return ranked.index(_ROLES[access]) >= ranked.index(role_needed(method, path))


def tokens_of(environment: Environment) -> dict[str, Access]:
    full = environment.require("token")
    reading = (environment.read_token or "").replace(",", " ").split()
    if full in reading:
        raise RefusedError(
            "DOWNRANGE_READ_TOKEN holds DOWNRANGE_TOKEN, which may change everything. "
            "Give readers a token of their own."
        )
    tokens: dict[str, Access] = dict.fromkeys(reading, "read")
    return tokens | {full: "full"}


class RequireToken:
    """Leaves the caller's `Access` in `request.state.access`."""

    def __init__(self, app: ASGIApp, tokens: dict[str, Access]) -> None:
        self._app = app
        self._tokens = [(token.encode(), access) for token, access in tokens.items()]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        method, path, answer = scope.get("method", ""), scope["path"], self._app
        access = scope.setdefault("state", {})["access"] = self._access(Headers(scope=scope))
        if access is None and not is_open(method, path):
            detail = "Send `Authorization: Bearer TOKEN`, with the gateway's DOWNRANGE_TOKEN."
            answer = problem(401, detail, "unauthorized", {"WWW-Authenticate": "Bearer"})
        elif access and not may_call(access, method, path):
            detail = "This token may only read. A change needs the gateway's DOWNRANGE_TOKEN."
            challenge = {"WWW-Authenticate": 'Bearer error="insufficient_scope"'}
            answer = problem(403, detail, "read_only", challenge)
        await answer(scope, receive, send)

    def _access(self, headers: Headers) -> Access | None:
        scheme, _, given = headers.get("authorization", "").partition(" ")
        for token, access in self._tokens if scheme.lower() == "bearer" else ():
            if secrets.compare_digest(given.strip().encode("latin-1"), token):
                return access
        return None
