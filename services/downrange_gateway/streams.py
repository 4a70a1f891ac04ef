"""The routes that pass on samples and events as they come, as server-sent events.

Each reader has private queues, from which the gateway takes only what it can write. So a slow
reader's backlog stays in the broker, which bounds it as it does for a subscriber on the bus. The
reader of a digest has no backlog, and gets the newest whenever it is ready.
"""

import asyncio
from collections.abc import Callable, Coroutine, Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from typing import Annotated, Any, NamedTuple, Self

import orjson
from fastapi import APIRouter, Query, Response
from pydantic import AfterValidator, Field, model_validator

from downrange.messages import REALTIME, Stream, Vehicle
from downrange.server_events import EVENT_STREAM, HEARTBEAT, HEARTBEAT_S, server_event
from downrange_gateway.answers import BlankIsUnset, VehicleInPath
from downrange_gateway.budgets import Budget
from downrange_gateway.digest import Digest
from downrange_gateway.long_answers import LongAnswer, Reply
from downrange_gateway.rights import Bearer, Who, needs
from downrange_runtime.bus import Inbox
from downrange_runtime.errors import UnavailableError
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service
from downrange_runtime.tasks import pause, run_together
from downrange_runtime.topology import EVENTS, SAMPLES, Message, Queue
from downrange_runtime.validation import Strict

MOST_STREAMS = 256
_CROWDED = f"A gateway serves {MOST_STREAMS} streams, and half as many for one token. Close some."
_PREFETCH = 4
# So often a quiet stream looks whether the gateway is stopping.
_LOOK_S = 0.5
# No display gains from more digests than this allows.
_DIGEST_GAP_S = 0.04
_DESCRIBED: dict[str, Any] = {
    "response_class": Response,
    "responses": {200: {"content": {EVENT_STREAM: {"schema": {"type": "string"}}}}},
}

Render = Callable[[str, dict[str, Any]], bytes]
"""From a message's routing key and its JSON to what the reader gets, which may be nothing."""
Writer = Callable[[Reply], Coroutine[Any, Any, None]]


class _Source(NamedTuple):
    exchange: str
    keys: Sequence[str]
    render: Render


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
        """No channels is all."""
        return _of_channels(message, [each for each in self.channel if each])

    def wants_alarm(self, alarm: dict[str, Any]) -> bool:
        return not any(self.channel) or alarm.get("channel") in self.channel


class EventTypesQuery(BlankIsUnset, Strict):
    type: list[_Pattern] = Field([], max_length=64)


class DigestQuery(EventTypesQuery):
    vehicle: Vehicle | None = None
    channel: list[str] = Field([], max_length=100)
    last: Annotated[int, Field(ge=1, le=100)] = 1

    @model_validator(mode="after")
    def _channels_have_a_vehicle(self) -> Self:
        if self.channel and self.vehicle is None:
            raise ValueError("channel needs its vehicle")
        return self


async def routes(service: Service, _: Requester) -> APIRouter:
    router, readers = APIRouter(), Budget(MOST_STREAMS, _CROWDED)

    async def count() -> float:
        return readers.used

    service.measure("open_streams", "Readers of server-sent events.", count)

    async def beat(reply: Reply) -> None:
        while True:
            await reply.write(HEARTBEAT)
            await asyncio.sleep(HEARTBEAT_S)

    async def until_draining() -> None:
        while service.phase != "draining":
            await pause(_LOOK_S)
        raise UnavailableError("The gateway is stopping.")

    async def pass_on(inbox: Inbox, render: Render, reply: Reply) -> None:
        while True:
            [delivery] = await inbox.take()
            if rendered := _rendered(delivery.message, render):
                await reply.write(rendered)
            await delivery.ack()

    def stream(who: Bearer, *sources: _Source, writers: Sequence[Writer] = ()) -> Response:
        async def write(reply: Reply, inboxes: list[Inbox]) -> None:
            pairs = zip(inboxes, sources, strict=True)
            # When the broker is lost the stream ends, and its reader asks again.
            with suppress(UnavailableError):
                await run_together(
                    until_draining(),
                    *(writer(reply) for writer in (beat, *writers)),
                    *(pass_on(inbox, source.render, reply) for inbox, source in pairs),
                )

        async def answer(reply: Reply) -> None:
            async with readers.taking(who.name, 1), AsyncExitStack() as bound:
                # With a queue for each source, a flood of samples holds up and drops no alarm.
                queues = (Queue("", each.exchange, tuple(each.keys)) for each in sources)
                subscriptions = (service.bus.subscribe(each, _PREFETCH) for each in queues)
                inboxes = [await bound.enter_async_context(each) for each in subscriptions]
                # The queues are bound first, so the reader misses nothing once it has the status.
                await reply.start(200, EVENT_STREAM)
                await reply.until_hung_up(write(reply, inboxes))

        return LongAnswer(answer)

    @router.get("/vehicles/{vehicle}/stream", **_DESCRIBED)
    @needs("read")
    async def stream_vehicle(
        vehicle: VehicleInPath, query: Annotated[SamplesQuery, Query()], who: Who
    ) -> Response:
        """Server-sent events `samples`, with the JSON of `downrange.samples`, and `alarm`."""

        def render(_: str, message: dict[str, Any]) -> bytes:
            channels = query.chosen(message)
            return server_event("samples", {"channels": channels}) if channels else b""

        samples = _Source(SAMPLES, [f"{query.stream}.{vehicle}"], render)
        only_this = replace(who, vehicles=frozenset([vehicle]))
        return stream(who, samples, *_alarms(only_this, query))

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
        samples = _Source(SAMPLES, [f"{query.stream}.{each}" for each in vehicles], render)
        return stream(who, samples, *_alarms(who, query))

    @router.get("/events/stream", **_DESCRIBED)
    @needs("read", filters=True)
    async def stream_events(query: Annotated[EventTypesQuery, Query()], who: Who) -> Response:
        """Server-sent events `event`, each a CloudEvent. `type` takes patterns, as `catalog.*`."""

        def render(_: str, event: dict[str, Any]) -> bytes:
            return server_event("event", event) if who.sees_event(event) else b""

        return stream(who, _Source(EVENTS, query.type or ["#"], render))

    @router.get("/stream/digest", **_DESCRIBED)
    @needs("read", filters=True)
    async def stream_digest(query: Annotated[DigestQuery, Query()], who: Who) -> Response:
        """For a display: the `last` `samples` of the named channels, and which `changes` came."""
        digest, has_news = Digest(query.last), asyncio.Event()

        def keep_samples(_: str, message: dict[str, Any]) -> bytes:
            digest.add_samples(_of_channels(message, query.channel))
            has_news.set()
            return b""

        def keep_event(key: str, event: dict[str, Any]) -> bytes:
            if who.sees_event(event):
                digest.add_event(key, event.get("data"))
                has_news.set()
            return b""

        async def write_digests(reply: Reply) -> None:
            while await has_news.wait():
                has_news.clear()
                if news := digest.take():
                    await reply.write(news)
                    await asyncio.sleep(_DIGEST_GAP_S)

        sources = [_Source(EVENTS, query.type, keep_event)]
        if query.channel:
            who.require_vehicle(query.vehicle)
            sources.append(_Source(SAMPLES, [f"{REALTIME}.{query.vehicle}"], keep_samples))
        return stream(who, *sources, writers=[write_digests])

    return router


def _of_channels(message: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    found = message.get("channels")
    if not isinstance(found, dict):
        return {}
    return {name: found[name] for name in names or found if name in found}


def _alarms(who: Bearer, query: SamplesQuery) -> list[_Source]:
    """A replay raises no alarms."""

    def render(key: str, event: dict[str, Any]) -> bytes:
        alarm = event.get("data")
        if isinstance(alarm, dict) and who.sees_event(event) and query.wants_alarm(alarm):
            return server_event("alarm", alarm | {"event": key})
        return b""

    return [_Source(EVENTS, ["alarm.*"], render)] if query.stream == REALTIME else []


def _rendered(message: Message, render: Render) -> bytes:
    """Anyone on the broker may have sent it. What is no JSON object is passed over."""
    with suppress(orjson.JSONDecodeError, orjson.JSONEncodeError):
        if isinstance(parsed := orjson.loads(message.body), dict):
            return render(message.routing_key, parsed)
    return b""
