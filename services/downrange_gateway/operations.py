"""The routes for operators, and the id, the log line and the count of every request."""

import asyncio
import re
import time
from contextlib import suppress
from dataclasses import dataclass, field
from http import HTTPMethod
from typing import Annotated

from fastapi import APIRouter, FastAPI, Query
from pydantic import BaseModel
from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from downrange_gateway.people.tokens import without_tokens
from downrange_gateway.rights import Bearer, Who, needs
from downrange_runtime import metrics, tracing
from downrange_runtime.commands import health_of
from downrange_runtime.dead_letters import Choice, DeadLetters, Done, Letter, Listing, WholeLetter
from downrange_runtime.errors import DownrangeError, UnavailableError
from downrange_runtime.logs import get_logger
from downrange_runtime.requests import Requester
from downrange_runtime.second_chance import retry_and_watch
from downrange_runtime.service import Service
from downrange_runtime.specs import service_specs
from downrange_runtime.topology import DOWNLINK, TELEMETRY, command_queue
from downrange_runtime.watch import depths

REQUEST_ID = "X-Request-ID"
HEALTH_S = 4
MOST_LISTED = 1_000
_REQUESTS = metrics.counter("http_requests", "Requests that were answered.", "method", "status")

log = get_logger(__name__)


class ServiceStatus(BaseModel):
    name: str
    ok: bool
    problems: list[str]


class QueueStatus(BaseModel):
    name: str
    messages: int
    consumers: int


class DiskStatus(BaseModel):
    """MongoDB's disk, or that of its fullest shard, in bytes."""

    free: int
    total: int
    reserve: int
    problem: str | None
    """Why writing has stopped, if it has."""


class Status(BaseModel):
    services: list[ServiceStatus]
    queues: list[QueueStatus]
    dead_letters: int
    disk: DiskStatus | None
    """Null while MongoDB does not say."""


def problems_for(who: Bearer, problems: list[str]) -> list[str]:
    """A service words its problems freely, and may name any vehicle in them."""
    return ["It is not ready."] if problems and who.is_limited else problems


def _vehicle_of(letter: Letter) -> int | None:
    """Only telemetry and file packets have their vehicle in the routing key."""
    form = {TELEMETRY: r"[^.]+\.([0-9]{1,10})", DOWNLINK: r"([0-9]{1,10})"}.get(letter.exchange)
    found = form and re.fullmatch(form, letter.routing_key)
    return int(found[1]) if found else None


@dataclass(frozen=True, slots=True)
class _Seen(Choice):
    who: Bearer = field(kw_only=True)

    def takes(self, letter: Letter) -> bool:
        return self.who.sees(_vehicle_of(letter)) and Choice.takes(self, letter)


async def routes(service: Service, requester: Requester) -> APIRouter:
    router, letters, specs = APIRouter(), DeadLetters(service.bus), service_specs()
    # A service adds its other queues when it answers.
    queues = {command_queue(name).name for name in specs}
    queues.update(*(spec.data_queues for spec in specs.values()))

    async def ask(name: str) -> ServiceStatus:
        try:
            if name == service.name:
                answer = await service.health()
            elif block := await service.bus.block():
                raise block
            else:
                answer = await requester.ask(health_of(name, HEALTH_S))
        except DownrangeError as error:
            return ServiceStatus(name=name, ok=False, problems=[str(error)])
        queues.update(answer.get("queues", ()))
        return ServiceStatus.model_validate(answer)

    async def disk() -> DiskStatus | None:
        with suppress(DownrangeError, TimeoutError):
            if space := await asyncio.wait_for(service.disk.space(), HEALTH_S):
                figures = {"free": space.free, "total": space.total, "reserve": space.reserve}
                return DiskStatus(**figures, problem=space.shortage())
        return None

    async def listing(who: Bearer, limit: int, choice: Choice) -> Listing:
        if not who.is_limited:
            return await letters.list(limit, choice)
        own = (await letters.list(MOST_LISTED, _Seen(who=who))).dead_letters
        return Listing(count=len(own), dead_letters=list(filter(choice.takes, own))[:limit])

    @router.get("/status")
    @needs("read", filters=True)
    async def status(who: Who) -> Status:
        """How each service is, as one of its replicas says, and what waits in the queues."""
        try:
            await service.bus.ping()
        except UnavailableError as error:
            if shortage := service.shortage_at_home():
                raise UnavailableError(f"{shortage} {error}") from None
            raise
        services, space = await asyncio.gather(asyncio.gather(*map(ask, specs)), disk())
        if who.is_limited:
            # The queues and the disk hold the data of all vehicles.
            for each in services:
                each.problems = problems_for(who, each.problems)
            count = (await listing(who, 1, Choice())).count if await letters.count() else 0
            return Status(services=services, queues=[], dead_letters=count, disk=None)
        found = await depths(service.bus, sorted(queues))
        return Status(
            services=services,
            queues=[QueueStatus(name=name, **depth._asdict()) for name, depth in found.items()],
            dead_letters=await letters.count(),
            disk=space,
        )

    @router.get("/dead-letters")
    @needs("read", filters=True)
    async def list_dead_letters(
        who: Who,
        limit: Annotated[int, Query(ge=1, le=MOST_LISTED)] = 100,
        queue: str | None = None,
        code: str | None = None,
    ) -> Listing:
        """The oldest dead letters. They stay where they are."""
        return await listing(who, limit, Choice(queue=queue or None, code=code or None))

    @router.get("/dead-letters/{letter}")
    @needs("read", filters=True)
    async def show_dead_letter(who: Who, letter: str) -> WholeLetter:
        found = await letters.show(letter)
        if not who.sees(_vehicle_of(found)):
            Done(missing=[letter]).check()
        return found

    @router.post("/dead-letters/{letter}/retry")
    @needs("operate", filters=True)
    async def retry_dead_letter(who: Who, letter: str, watch: bool = False) -> dict[str, str]:
        """Put it back into the queue that it came from.

        With `watch`, one that is back within two seconds has `failed_again`, its new id.
        """
        choice = _Seen(frozenset([letter]), who=who)
        if not watch:
            (await letters.retry(choice)).check()
            return {"retried": letter}
        (done := await retry_and_watch(letters, choice)).check()
        again = done.failed_again.get(letter)
        return {"retried": letter} | (
            {"failed_again": again.id, "reason": again.reason} if again else {}
        )

    @router.delete("/dead-letters/{letter}")
    @needs("operate", filters=True)
    async def drop_dead_letter(who: Who, letter: str) -> dict[str, str]:
        (await letters.drop(_Seen(frozenset([letter]), who=who))).check()
        return {"dropped": letter}

    return router


class _Traced:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        trace = tracing.adopt(Headers(scope=scope).get(REQUEST_ID))
        # Each request has a task of its own, in which the server also logs a failure.
        tracing.follow(trace)
        began, status = time.monotonic(), 500
        method = scope["method"] if scope["method"] in HTTPMethod.__members__ else "other"

        async def send_with_id(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                MutableHeaders(scope=message)[REQUEST_ID] = trace
            await send(message)

        try:
            await self._app(scope, receive, send_with_id)
        finally:
            _REQUESTS.labels(method, status).inc()
            # The console reads every second. The query is left out: it may hold anything.
            say = log.debug if method in ("GET", "HEAD") and status < 400 else log.info
            took_ms = round(1000 * (time.monotonic() - began))
            facts = {"path": without_tokens(scope["path"]), "status": status, "ms": took_ms}
            say("request_handled", method=method, **facts, **tracing.caller_field())


def mount(app: FastAPI) -> None:
    app.add_middleware(_Traced)
