"""Tokens and the audit log, put together, and their routes."""

import asyncio
from contextlib import suppress
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from downrange.tokens import (
    AuditPage,
    AuditQuery,
    CreatedToken,
    ListedToken,
    NewToken,
    OwnToken,
    TokenName,
)
from downrange_formats.times import now_us
from downrange_gateway.answers import BlankIsUnset
from downrange_gateway.people import layout
from downrange_gateway.people.audit import WRITE_EVERY_S, AuditLog
from downrange_gateway.people.keyring import RENEW_EVERY_S, Keyring, tokens_of
from downrange_gateway.people.tokens import TokenStore, without_tokens
from downrange_gateway.rights import Who, needs, remark
from downrange_gateway.settings import GatewaySettings
from downrange_runtime.errors import UnavailableError
from downrange_runtime.logs import get_logger
from downrange_runtime.service import Service
from downrange_runtime.tasks import repeat
from downrange_runtime.validation import validate
from downrange_telemetry.layout import DATABASE as SAMPLES

_LAST_WRITE_S = 3

log = get_logger(__name__)


class _AuditQuery(BlankIsUnset, AuditQuery):
    pass


class Office:
    def __init__(self, service: Service) -> None:
        self._service = service
        # A service's health is that of its first database, which must not be this one.
        name = service.settings.database_prefix + layout.DATABASE
        self._database = layout.OwnDatabase(service.database(SAMPLES).sibling(name))
        self._tokens = TokenStore(self._database)
        self.keyring = Keyring(tokens_of(service.environment), self._tokens.all)
        kept = service.settings.section(GatewaySettings).audit.entries
        self.audit = AuditLog(self._database, service.disk, kept)

    async def open(self) -> None:
        service = self._service
        await service.wait_for(self._prepare)
        meaning = "Entries of the audit log that have yet to be written."
        service.measure("audit_waiting", meaning, self.audit.count_waiting)
        chores = [
            asyncio.create_task(repeat(self.keyring.keep_fresh, RENEW_EVERY_S)),
            asyncio.create_task(repeat(self.audit.write, WRITE_EVERY_S)),
        ]

        @service.closing.push_async_callback
        async def _close() -> None:
            for each in chores:
                each.cancel()
            await asyncio.wait(chores)
            with suppress(UnavailableError, TimeoutError):
                await asyncio.wait_for(self.audit.write(), _LAST_WRITE_S)

    async def _prepare(self) -> None:
        try:
            await self._tokens.all()
        except UnavailableError as error:
            if error.code != layout.NOT_GRANTED:
                raise
            log.warning("named_tokens_unavailable", cause=str(error))

    async def _take_effect_here(self) -> None:
        """The change is stored, so it must be answered even if it cannot be read back."""
        with suppress(UnavailableError):
            await self.keyring.renew()

    def routes(self) -> APIRouter:
        router = APIRouter(tags=["people"])

        @router.get("/token")
        @needs("read", filters=True)
        async def token(who: Who) -> OwnToken:
            """Whose the caller's token is, and what it may do."""
            return {
                "name": who.name,
                "role": who.role,
                "vehicles": None if who.vehicles is None else sorted(who.vehicles),
                "expires": who.expires,
                "access": "read" if who.role == "read" else "full",
            }

        @router.get("/tokens")
        @needs("admin")
        async def list_tokens() -> dict[str, list[ListedToken]]:
            """The named tokens that have not been revoked."""
            return {"tokens": await self._tokens.live(now_us())}

        @router.post("/tokens", status_code=201)
        @needs("admin")
        async def create_token(
            new: NewToken, who: Who, request: Request, response: Response
        ) -> CreatedToken:
            """The answer has the token itself, which is not stored and is never shown again."""
            remark(request, **new.model_dump(exclude_none=True))
            response.headers["Cache-Control"] = "no-store"
            return await self._tokens.create(new, who.name, now_us())

        @router.delete("/tokens/{name}")
        @needs("admin")
        async def revoke_token(name: str) -> ListedToken:
            """Every gateway refuses it within five seconds, and ends what it has open."""
            named = validate(TokenName, {"name": without_tokens(name)}, "token")
            revoked = await self._tokens.revoke(named.name, now_us())
            await self._take_effect_here()
            return revoked

        @router.get("/audit")
        @needs("admin")
        async def audit(query: Annotated[_AuditQuery, Query()]) -> AuditPage:
            """Who changed what, and who was refused, newest first."""
            return await self.audit.page(query)

        return router
