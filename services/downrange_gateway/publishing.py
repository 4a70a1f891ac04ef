"""The route that publishes telemetry, as a station would on the bus."""

import asyncio
import uuid
from collections.abc import Awaitable, Callable
from typing import Annotated, Any, Self

import orjson
from fastapi import APIRouter, HTTPException, Query, Request, Response
from pydantic import Field, model_validator

from downrange.messages import (
    ARROW,
    CCSDS,
    REALTIME,
    Duration,
    Receipt,
    Replace,
    RunName,
    Stream,
    Time,
)
from downrange.run_messages import Run
from downrange_formats.errors import quote
from downrange_formats.limits import MAX_MESSAGE_BYTES
from downrange_gateway.answers import BlankIsUnset, VehicleInPath
from downrange_gateway.bodies import check_size, whole_body
from downrange_gateway.budgets import Budget
from downrange_gateway.declarations import declares_schema
from downrange_gateway.long_answers import LongAnswer, Reply
from downrange_gateway.problems import problem
from downrange_gateway.rights import Who, needs, remark
from downrange_runtime.bus import Bus
from downrange_runtime.errors import DownrangeError, RefusedError, UnavailableError
from downrange_runtime.requests import Requester
from downrange_runtime.service import HEARTBEAT_S, Service
from downrange_runtime.topology import JSON, TELEMETRY, Message
from downrange_runtime.validation import Strict, validate
from downrange_telemetry import layout
from downrange_telemetry.runs import find_run

# A body is held until its receipt comes. Live data has a budget of its own, because dumps can wait
# for ingest a long time.
BUDGET_BYTES = 64 * 2**20
# A request takes about this much besides its body.
_LEAST_BYTES = 2**16
# The body of a request that waits stays in the network, but for what the server has read ahead.
_MOST_WAITING, _WAIT_S = 128, 30
_CROWDED = "The gateway holds as much telemetry as it can, waiting for ingest. Send it again."
# `curl -d` calls whatever it sends a form.
_CONTENT_TYPES = {each: each for each in (JSON, ARROW, CCSDS)}
_CONTENT_TYPES |= dict.fromkeys(("", "application/x-www-form-urlencoded"), JSON)
_BINARY = {"schema": {"type": "string", "format": "binary"}}
_BODIES = {JSON: {"schema": {"type": "object"}}, ARROW: _BINARY, CCSDS: _BINARY}
_PIPELINED = "With `pipelined`: the broker has it. The body is the receipt, or a problem document."


class PublishQuery(BlankIsUnset, Strict):
    stream: Stream = REALTIME
    replace_begin: Time | None = None
    replace_end: Time | None = None
    replace_run: RunName | None = None
    """Replace in this run's span, which the two above may narrow."""
    replace_id: str | None = None
    replace_apids: str | None = None
    timeout: Annotated[Duration, Field(gt=0, le=3_600 * 10**6)] = 300 * 10**6
    pipelined: bool = False

    @model_validator(mode="after")
    def _whole_range(self) -> Self:
        ends = self.replace_begin, self.replace_end
        if (
            None in ends
            and not self.replace_run
            and {*ends, self.replace_id, self.replace_apids} != {None}
        ):
            raise ValueError("a replace needs both replace_begin and replace_end, or replace_run")
        return self

    def to_replace(self, run: Run | None) -> Replace | None:
        edges = self.replace_begin, self.replace_end
        begin, end = run.narrowed(*edges) if run else edges
        if begin is None:
            return None
        named = {"id": self.replace_id} if self.replace_id else {}
        span = {"begin": begin, "end": end, "apids": self.replace_apids}
        return validate(Replace, span | named, "the replace")


class _TelemetryBus(Bus):
    """Connections of its own, so that no command waits behind a large body."""

    def __init__(self, url: str) -> None:
        super().__init__(url, heartbeat_s=HEARTBEAT_S)
        self.on_confirm: dict[str | None, Callable[[], Awaitable[None]]] = {}
        """By a message's id, what to do once the broker has it."""

    async def publish(self, exchange: str, message: Message, *, mandatory: bool = True) -> None:
        await super().publish(exchange, message, mandatory=mandatory)
        if confirmed := self.on_confirm.pop(message.message_id, None):
            await confirmed()


async def routes(service: Service, _: Requester) -> APIRouter:
    router, bus = APIRouter(), _TelemetryBus(service.environment.require("amqp_url"))
    requester, samples = Requester(bus), service.database(layout.DATABASE)
    service.closing.push_async_exit(bus)
    service.closing.push_async_callback(requester.close)
    live, others = (
        Budget(BUDGET_BYTES, _CROWDED, most_waiting=_MOST_WAITING, wait_s=_WAIT_S) for _ in range(2)
    )

    async def held_bytes() -> dict[str, float]:
        return {REALTIME: live.used, "others": others.used}

    service.measure("publishing_bytes", "Telemetry that awaits its receipt.", held_bytes, "stream")

    async def relay(message: Message, query: PublishQuery, request: Request, reply: Reply) -> None:
        if query.pipelined:
            bus.on_confirm[message.message_id] = lambda: reply.start(202, JSON)
        try:
            timeout_s = query.timeout / 1e6
            receipt = await requester.request(TELEMETRY, message, "ingest", timeout_s=timeout_s)
        except DownrangeError as error:
            if not reply.has_started:
                raise
            # The audit log would else know only the status 202.
            remark(request, failed=error.code)
            await reply.write(_late_problem(error))
            return
        finally:
            bus.on_confirm.pop(message.message_id, None)
        if not reply.has_started:
            await reply.start(200, JSON)
        await reply.write(orjson.dumps(receipt))

    @router.post(
        "/vehicles/{vehicle}/samples",
        response_model=Receipt,
        responses={202: {"description": _PIPELINED}},
        openapi_extra={"requestBody": {"required": True, "content": _BODIES}},
    )
    @needs("publish")
    async def publish(
        vehicle: VehicleInPath, query: Annotated[PublishQuery, Query()], who: Who, request: Request
    ) -> Response:
        """Store telemetry, and answer after the commit. It is safe to send it again.

        A replace and samples of `_schema` need the role `operate`.
        """
        headers: dict[str, Any] = {}
        run = await find_run(samples, vehicle, query.replace_run) if query.replace_run else None
        if replace := query.to_replace(run):
            remark(request, replace=replace.model_dump(exclude={"id"}))
            who.require("operate", "Replacing samples")
            headers["replace"] = replace.model_dump_json()
        content_type = _content_type(request)
        size = int(request.headers.get("content-length", MAX_MESSAGE_BYTES))
        check_size(size, MAX_MESSAGE_BYTES)
        budget = live if query.stream == REALTIME else others

        async def answer(reply: Reply) -> None:
            async with budget.taking(who.name, max(size, _LEAST_BYTES)):
                body = await whole_body(request, MAX_MESSAGE_BYTES)
                if not who.may("operate") and await asyncio.to_thread(
                    declares_schema, body, content_type
                ):
                    who.require("operate", "Describing a channel with a sample of `_schema`")
                key = f"{query.stream}.{vehicle}"
                message = Message(key, body, content_type, headers, uuid.uuid4().hex)
                await reply.until_hung_up(relay(message, query, request, reply))

        return LongAnswer(answer)

    return router


def _content_type(request: Request) -> str:
    if request.headers.get("content-encoding", "identity").lower() != "identity":
        raise HTTPException(415, "Send the body as it is, with no Content-Encoding.")
    given = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    if given not in _CONTENT_TYPES:
        cause = f"The content type {quote(given)} is not {JSON}, {ARROW} or {CCSDS}."
        raise HTTPException(415, cause)
    return _CONTENT_TYPES[given]


def _late_problem(error: DownrangeError) -> bytes:
    """The status has been sent, so only the document tells whether to try again."""
    status = 400 if isinstance(error, RefusedError) else 500
    status = 503 if isinstance(error, UnavailableError) else status
    return bytes(problem(status, str(error), error.code).body)
