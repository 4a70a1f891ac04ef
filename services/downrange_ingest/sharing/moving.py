"""Moving a vehicle from the intake to its lane, without a later message passing an earlier."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress

from downrange_formats.errors import FormatError
from downrange_ingest.decoding.message import parse_route
from downrange_ingest.sharing.lanes import LANES, Lane
from downrange_ingest.sharing.roster import Roster
from downrange_runtime.bus import Bus
from downrange_runtime.consumer import Handler, Outcome
from downrange_runtime.errors import UnavailableError
from downrange_runtime.markers import answering_markers, catch_up, is_marker
from downrange_runtime.requests import Requester
from downrange_runtime.tasks import run_together
from downrange_runtime.topology import Message, Queue

MARKER_TIMEOUT_S = 60


class Mover:
    """Binds vehicles to their lanes. It runs in the replica that holds the intake."""

    def __init__(self, bus: Bus, roster: Roster, streams: Sequence[str]) -> None:
        self._bus, self._roster, self._streams = bus, roster, streams
        self._seen: set[str] = set()
        self._due: asyncio.Queue[str] = asyncio.Queue()

    def around(self, handler: Handler) -> Handler:
        """`handler`, noting the vehicles that pass and answering the markers."""

        async def handle(messages: list[Message]) -> Sequence[Outcome]:
            if self._roster.others:
                self._note({each.routing_key for each in messages})
            return await handler(messages)

        return answering_markers(handle)

    async def run(self) -> None:
        await self._find_lanes()
        while True:
            vehicle = await self._due.get()
            lane = Lane.of(int(vehicle))
            for each in LANES[0], lane:
                if each not in self._roster.lanes:
                    await self._bus.declare(each.live, each.dump)
                    self._roster.lanes.add(each)
            await self._bus.declare(*lane.bound(vehicle, self._streams))

    def _note(self, keys: set[str]) -> None:
        for key in keys:
            with suppress(FormatError):
                parse_route(key, self._streams)
                if (vehicle := key.partition(".")[2]) not in self._seen:
                    self._seen.add(vehicle)
                    self._due.put_nowait(vehicle)

    async def _find_lanes(self) -> None:
        async def look(lane: Lane) -> bool:
            return await self._bus.count_consumers(lane.live.name) is not None

        # Lane 0 is made before any other, so a broker that has none is asked only once.
        if await look(LANES[0]):
            found = await run_together(*map(look, LANES))
            self._roster.lanes.update(LANES[at] for at, exists in enumerate(found) if exists)


def behind(intake: Queue, requester: Requester, handler: Handler) -> Handler:
    """`handler` for a lane: it first lets the intake finish with a vehicle that is new to it."""
    cleared: set[str] = set()

    async def handle(messages: list[Message]) -> Sequence[Outcome]:
        if keys := {each.routing_key for each in messages} - cleared:
            # These keys are bound, so all that the intake has of them lies ahead of the marker.
            while not await _catches_up(requester, intake):
                pass
            cleared.update(keys)
        return await handler(messages)

    return handle


async def _catches_up(requester: Requester, intake: Queue) -> bool:
    try:
        await catch_up(requester, intake, "ingest", MARKER_TIMEOUT_S)
    except UnavailableError as error:
        if error.code != "timeout":
            raise
        return False
    return True


def route_of(message: Message) -> str | None:
    """Its key for `Consumer`. A marker has none, because it must follow all before it."""
    return None if is_marker(message) else message.routing_key
