"""`client.tokens`: named tokens and the audit log, and the messages of their routes."""

import re
from collections.abc import AsyncIterator, Iterable
from typing import TYPE_CHECKING, Annotated, Any, Literal, cast

import orjson
from pydantic import AfterValidator, Field
from typing_extensions import TypedDict

from downrange.messages import Duration, Span, Vehicle
from downrange_formats.times import AnyDuration
from downrange_runtime.commands import Role
from downrange_runtime.validation import Strict, validate

if TYPE_CHECKING:
    from downrange.http import Gateway

AUDIT_PAGE = 1_000
_CENTURY_US = 36_525 * 86_400 * 10**6
Outcome = Literal["done", "failed", "refused", "interrupted"]


def _checked_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.@-]{0,63}", name):
        raise ValueError(
            "a token's name has 1 to 64 letters from A to Z, digits or any of _ . @ -, "
            "and starts with a letter or a digit"
        )
    if name.upper().startswith("DOWNRANGE_"):
        raise ValueError("names that start with DOWNRANGE_ stand for the gateway's variables")
    return name


def _checked_life(duration_us: int) -> int:
    if not 0 < duration_us <= _CENTURY_US:
        raise ValueError("a token must last longer than 0 s, and 100 years at most")
    return duration_us


class TokenName(Strict):
    name: Annotated[str, AfterValidator(_checked_name)]


class NewToken(TokenName):
    role: Role
    vehicles: Annotated[list[Vehicle], Field(min_length=1, max_length=100)] | None = None
    """Null is all vehicles."""
    expires_in: Annotated[Duration, AfterValidator(_checked_life)] | None = None


class Identity(TypedDict):
    name: str
    role: Role
    vehicles: list[int] | None
    expires: int | None


class OwnToken(Identity):
    access: Literal["full", "read"]
    """`read` for the role `read`, and `full` for every role that may change something."""


class ListedToken(Identity):
    created: int
    created_by: str
    expired: bool


class CreatedToken(ListedToken):
    token: str


class AuditQuery(Span):
    name: Annotated[str, Field(max_length=64)] | None = None
    outcome: Outcome | None = None
    vehicle: Vehicle | None = None
    contains: Annotated[str, Field(max_length=200, pattern=r"^[^\x00]*$")] | None = None
    limit: Annotated[int, Field(ge=1, le=AUDIT_PAGE)] = 100
    next: Annotated[str, Field(pattern=r"^[0-9a-f-]{1,40}$")] | None = None
    """The `next` of the page before."""


class AuditEntry(TypedDict):
    """It stands for `count` requests from `time` to `last`. `name` is null for an unknown token."""

    id: str
    time: int
    last: int
    count: int
    name: str | None
    address: str | None
    action: str
    vehicle: int | None
    details: dict[str, Any]
    outcome: Outcome
    status: int
    code: str | None
    trace: str | None


class AuditPage(TypedDict):
    entries: list[AuditEntry]
    next: str | None


class Tokens:
    """All but `whoami` need the role `admin`, on a token that is for all vehicles."""

    def __init__(self, gateway: "Gateway") -> None:
        self._gateway = gateway

    async def create(
        self,
        name: str,
        role: Role,
        *,
        vehicles: Iterable[int] | None = None,
        expires_in: AnyDuration | None = None,
    ) -> CreatedToken:
        """The answer's `token` is given this once. With no `vehicles`, it is for all of them."""
        fields = {"name": name, "role": role, "vehicles": vehicles, "expires_in": expires_in}
        body = validate(NewToken, fields, "token").model_dump()
        return cast(CreatedToken, await self._change("POST", "/tokens", json=body))

    async def revoke(self, name: str) -> ListedToken:
        named = validate(TokenName, {"name": name}, "token")
        return cast(ListedToken, await self._change("DELETE", f"/tokens/{named.name}"))

    async def whoami(self) -> OwnToken:
        return cast(OwnToken, await self._gateway.json("/token"))

    async def audit(self, *, limit: int | None = None, **filters: Any) -> AsyncIterator[AuditEntry]:
        """The audit log, newest first.

        `filters` are `name`, `outcome`, `vehicle`, `contains`, `begin`, `end` and `run`.
        """
        query = validate(AuditQuery, filters, "audit log").model_dump()
        while limit is None or limit > 0:
            query["limit"] = min(limit or AUDIT_PAGE, AUDIT_PAGE)
            page: AuditPage = await self._gateway.json("/audit", query)
            for entry in page["entries"]:
                yield entry
            if not page["next"]:
                return
            query["next"] = page["next"]
            limit = limit and limit - len(page["entries"])

    async def list(self) -> list[ListedToken]:
        """Those that have not been revoked, by name."""
        return [*(await self._gateway.json("/tokens"))["tokens"]]

    async def _change(self, method: str, path: str, **request: Any) -> Any:
        async with self._gateway.stream(method, path, **request) as response:
            return orjson.loads(await response.aread())
