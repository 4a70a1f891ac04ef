"""Events wait in the database, from the commit that caused them until each receiver has them.

The bus and each webhook have a queue of their own there, so that none holds up another.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from datetime import UTC, datetime
from functools import partial

from downrange_alarms.rules.board import News
from downrange_alarms.settings import Webhook
from downrange_formats.monitoring import LEVELS
from downrange_runtime.bus import Bus
from downrange_runtime.database import Database, Document
from downrange_runtime.events import Event, publish_event
from downrange_runtime.tasks import repeat, run_together
from downrange_runtime.writes import Write
from downrange_telemetry.alarms.layout import as_alarm

BUS = ""
_AT_ONCE = 200
_LOOK_EVERY_S = 60

Send = Callable[[list[Event]], Awaitable[int]]
"""It deals with the first of these events, in order, and says with how many."""


class Outbox:
    def __init__(self, database: Database, webhooks: Mapping[str, Webhook]) -> None:
        self._collection, self._webhooks = database["outbox"], webhooks
        self._wakes = {name: asyncio.Event() for name in (BUS, *webhooks)}

    def writes(self, vehicle: int, news: Iterable[News], first_us: int) -> Iterator[Write]:
        """A vehicle's events are a microsecond apart at least, which orders and names them."""
        for at, (kind, change, fields) in enumerate(news, first_us):
            alarm = as_alarm(fields | {"veh": vehicle}, first_us)
            event = Event(
                id=f"alarm-{vehicle}-{alarm.id}-{at}",
                source="/downrange/alarms",
                type=kind,
                time=datetime.fromtimestamp(at / 1e6, UTC),
                data=alarm.model_dump() | {"change": change},
            )
            hooks = [name for name, hook in self._webhooks.items() if _is_for(hook, event)]
            entry = {"at": at, "event": event.model_dump_json(exclude={"abridged"})}
            yield from (Write("outbox", entry | {"to": name}) for name in (BUS, *hooks))

    def wake(self) -> None:
        for each in self._wakes.values():
            each.set()

    async def deliver(self, senders: Mapping[str, Send]) -> None:
        await run_together(
            *(
                repeat(
                    partial(self._step, to, send), _LOOK_EVERY_S, self._wakes[to], name="deliver"
                )
                for to, send in senders.items()
            )
        )

    async def _step(self, to: str, send: Send) -> bool:
        found = await self._collection.find({"to": to}).sort("at").limit(_AT_ONCE).to_list(None)
        if not found:
            return False
        count = await send([Event.model_validate_json(each["event"]) for each in found])
        await self._collection.delete_many({"_id": {"$in": [e["_id"] for e in found[:count]]}})
        return count < len(found) or count == _AT_ONCE

    async def sweep(self, before_us: int) -> None:
        """Remove the old events of webhooks that are no longer in the settings."""
        query = {"to": {"$nin": list(self._wakes)}, "at": {"$lt": before_us}}
        await self._collection.delete_many(query)

    async def waiting(self) -> dict[str, float]:
        """By webhook."""
        count = self._collection.count_documents
        return {name: await count({"to": name}) for name in self._webhooks}


async def to_bus(bus: Bus, events: list[Event]) -> int:
    # They leave in this order, and are confirmed together.
    await run_together(*(publish_event(bus, each) for each in events))
    return len(events)


def _is_for(hook: Webhook, event: Event) -> bool:
    alarm: Document = event.data
    return (
        alarm["change"] in hook.changes
        and (hook.vehicles is None or alarm["vehicle"] in hook.vehicles)
        and LEVELS.index(alarm["level"]) >= LEVELS.index(hook.level)
        and (not alarm["shelved"] or alarm["change"] == "shelved")
    )
