"""Hears the planner's events, and wakes the replica that sends."""

import asyncio
import time
from collections.abc import Sequence

from downrange.catalog_messages import Start
from downrange.commands.catalog import ADVANCE
from downrange.pass_messages import Advance
from downrange.plan_messages import Playback
from downrange_catalog.config import Config
from downrange_catalog.passes.storage import PassStore, is_watched, transmission_of
from downrange_runtime import markers
from downrange_runtime.bus import Bus
from downrange_runtime.consumer import Outcome
from downrange_runtime.database import Database
from downrange_runtime.events import Event
from downrange_runtime.requests import Requester
from downrange_runtime.topology import COMMANDS, EVENTS, Message, Queue
from downrange_runtime.validation import validate

NEWS = Queue("downrange.catalog.passes", EVENTS, ("playback.*",), single_active=True)
CATCH_UP_S = 60


async def wake(bus: Bus, vehicle: int | None = None) -> None:
    # Only the broker knows which replica is the active one, so the call goes through it.
    call = Advance(vehicle=vehicle).model_dump_json().encode()
    await bus.publish(COMMANDS, Message(ADVANCE.name, call))


async def catch_up(requester: Requester) -> None:
    """Returns once every event that is with the broker now has been heard."""
    await markers.catch_up(requester, NEWS, "catalog", CATCH_UP_S)


class Listener:
    def __init__(
        self, database: Database, config: Config, bus: Bus, agendas: Sequence[asyncio.Event] = ()
    ) -> None:
        self._lists, self._agendas = database["lists"], agendas
        self._vehicles, self._book = database["vehicles"], PassStore(database)
        self._config, self._bus = config, bus

    async def __call__(self, messages: list[Message]) -> list[Outcome]:
        heard_s, woken = time.time(), set()
        for message in messages:
            if markers.is_marker(message):
                continue
            event = validate(Event, message.body, "event")
            told = validate(Playback, event.data, event.type)
            if event.type == "playback.started":
                await self._open(told)
            if await self._book.hear(told, heard_s):
                woken.add(told.vehicle)
            for agenda in self._agendas if told.live else ():
                agenda.set()
        for vehicle in woken:
            await wake(self._bus, vehicle)
        return [{} for _ in messages]

    async def _open(self, told: Playback) -> None:
        is_built = await self._vehicles.count_documents({"_id": told.vehicle, "built": True})
        if not (is_built or is_watched(told)):
            return
        named = {"vehicle": told.vehicle, "transmission": transmission_of(told)}
        validate(Start, named, "playback.started")
        settings = self._config.last_good(told.vehicle)
        driven = bool(is_built) and settings.follow_plans
        if driven or is_watched(told):
            is_known = (
                driven or told.live or await self._lists.count_documents({"_id": told.vehicle})
            )
            # Passes are sent in the order of these times, so each needs its own.
            await self._book.open(
                told, time.time(), settings.bins, driven=driven, tentative=not is_known
            )
