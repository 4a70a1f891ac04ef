"""The routes that pass on samples and events as they come, as server-sent events.

Each reader has a private queue, from which the gateway takes only what it can write. So a slow
reader's backlog stays in the broker, which bounds it as it does for a subscriber on the bus.
"""

import asyncio
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Annotated, Any

import orjson
from fastapi import APIRouter, Query, Response
from pydantic import AfterValidator, Field

from downrange.messages import REALTIME, Stream
from downrange.server_events import EVENT_STREAM, HEARTBEAT, HEARTBEAT_S, server_event
from downrange_gateway.answers import BlankIsUnset, VehicleInPath
from downrange_gateway.budgets import Budget
from downrange_gateway.long_answers import LongAnswer, Reply
from downrange_gateway.rights import Bearer, Who, needs
from downrange_runtime.bus import Inbox
from downrange_runtime.errors import UnavailableError
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service
from downrange_runtime.topology import EVENTS, SAMPLES, Message, Queue
from downrange_runtime.validation import Strict

MOST_STREAMS = 256
_CROWDED = f"A gateway serves {MOST_STREAMS} streams, and half as many for one token. Close some."
_PREFETCH = 4
# So often a quiet stream looks whether the gateway is stopping.
_LOOK_S = 0.5
_DESCRIBED: dict[str, Any] = {
    "response_class": Response,
    "responses": {200: {"content": {EVENT_STREAM: {"schema": {"type": "string"}}}}},
}

Render = Callable[[str, dict[str, Any]], bytes]
"""From a message's routing key and its JSON to what the reader gets, which may be nothing."""


def _plain_pattern(pattern: str) -> str:
    # The broker's work for each event grows by a power of their number.
    if pattern.split(".").count("#") > 2:
        raise ValueError("a pattern may have at most two #")
    return pattern


_Pattern = Annotated[
    str, Field(pattern=r"^[A-Za-z0-9_*#.-]{1,200}$"), AfterValidator(_plain_pattern)
]


class SamplesQuery(BlankIsUnset, Strict):
    channel: list[str] = Field([])
    stream: Stream = REALTIME

    def chosen(self, message: dict[str, Any]) -> dict[str, Any]:
        """The message's samples of the wanted channels. No channels is all."""
        found = message.get("channels")
        if not isinstance(found, dict):
            return {}
        wanted = [each for each in self.channel if each] or found
        return {name: found[name] for name in wanted if name in found}


class EventTypesQuery(BlankIsUnset, Strict):
    type: list[_Pattern] = Field([], max_length=64)


async def routes(service: Service, _: Requester) -> APIRouter:
    router, readers = APIRouter(), Budget(MOST_STREAMS, _CROWDED)

    async def count() -> float:
        return readers.used

    service.measure("open_streams", "Readers of server-sent events.", count)

    async def pass_on(inbox: Inbox, render: Render, reply: Reply) -> None:
        written_at = -float("inf")
        # When the broker is lost the stream ends, and its reader asks again.
        with suppress(UnavailableError):
            while service.phase != "draining":
                if time.monotonic() - written_at >= HEARTBEAT_S:
                    await reply.write(HEARTBEAT)
                    written_at = time.monotonic()
                try:
                    async with asyncio.timeout(_LOOK_S):
                        [delivery] = await inbox.take()
                except TimeoutError:
                    continue
                if rendered := _rendered(delivery.message, render):
                    await reply.write(rendered)
                await delivery.ack()

    def stream(who: Bearer, exchange: str, keys: Iterable[str], render: Render) -> Response:
        async def answer(reply: Reply) -> None:
            queue = Queue("", exchange, tuple(keys))
            async with (
                readers.taking(who.name, 1),
                service.bus.subscribe(queue, _PREFETCH) as inbox,
            ):
                # The queue is bound first, so the reader misses nothing once it has the status.
                await reply.start(200, EVENT_STREAM)
                await reply.until_hung_up(pass_on(inbox, render, reply))

        return LongAnswer(answer)

    @router.get("/vehicles/{vehicle}/stream", **_DESCRIBED)
    @needs("read")
    async def stream_vehicle(
        vehicle: VehicleInPath, query: Annotated[SamplesQuery, Query()], who: Who
    ) -> Response:
        """Server-sent events `samples`, with the JSON of `downrange.samples`."""

        def render(_: str, message: dict[str, Any]) -> bytes:
            channels = query.chosen(message)
            return server_event("samples", {"channels": channels}) if channels else b""

        return stream(who, SAMPLES, [f"{query.stream}.{vehicle}"], render)

    @router.get("/stream", **_DESCRIBED)
    @needs("read", filters=True)
    async def stream_vehicles(query: Annotated[SamplesQuery, Query()], who: Who) -> Response:
        """The same for all of the token's vehicles. Each event also has its `vehicle`."""

        def render(key: str, message: dict[str, Any]) -> bytes:
            number, channels = key.partition(".")[2], query.chosen(message)
            if not (number.isascii() and number.isdigit() and channels):
                return b""
            return server_event("samples", {"vehicle": int(number), "channels": channels})

        vehicles = ["*"] if who.vehicles is None else who.vehicles
        return stream(who, SAMPLES, (f"{query.stream}.{each}" for each in vehicles), render)

    @router.get("/events/stream", **_DESCRIBED)
    @needs("read", filters=True)
    async def stream_events(query: Annotated[EventTypesQuery, Query()], who: Who) -> Response:
        """Server-sent events `event`, each a CloudEvent. `type` takes patterns, as `catalog.*`."""

        def render(_: str, event: dict[str, Any]) -> bytes:
            return server_event("event", event) if who.sees_event(event) else b""

        return stream(who, EVENTS, query.type or ["#"], render)

    return router


def _rendered(message: Message, render: Render) -> bytes:
    """Anyone on the broker may have sent it. What is no JSON object is passed over."""
    with suppress(orjson.JSONDecodeError, orjson.JSONEncodeError):
        if isinstance(parsed := orjson.loads(message.body), dict):
            return render(message.routing_key, parsed)
    return b""
