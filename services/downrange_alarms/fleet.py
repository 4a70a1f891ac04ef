"""The watches of all vehicles, and when each takes a step.

One replica leads: it follows the commits and sends the events. Every replica takes commands.
"""

import asyncio
import time
from collections.abc import Callable, Coroutine, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

import orjson

from downrange.commands import ingest
from downrange_alarms.outbox import Outbox
from downrange_alarms.storage import Storage
from downrange_alarms.watch import Shared, Watch
from downrange_runtime.bus import Bus, Delivery
from downrange_runtime.commands import Caller
from downrange_runtime.database import Database
from downrange_runtime.errors import DownrangeError
from downrange_runtime.leases import Leases
from downrange_runtime.listener import Listener
from downrange_runtime.tasks import repeat, run_together
from downrange_telemetry import journal

POLL_S, CLAIM_EVERY_S, TRIM_EVERY_S = 1, 2, 10
# Commits that come faster than this are checked together.
_BETWEEN_STEPS_S = 0.02
_SUBSCRIBING_S, _DAY_S = 1, 86_400


class Fleet:
    def __init__(self, shared: Shared, database: Database, outbox: Outbox) -> None:
        self._shared, self._database, self._outbox = shared, database, outbox
        self._watches: dict[int, tuple[Watch, asyncio.Event]] = {}
        self._tasks: list[asyncio.Task[Any]] = []
        self._is_urgent = asyncio.Event()
        self._trimmed: dict[int, int] = {}

    def watch(self, vehicle: int) -> Watch:
        if vehicle not in self._watches:
            watch = Watch(self._shared, Storage(self._database, self._outbox, vehicle), vehicle)
            wake = asyncio.Event()
            self._watches[vehicle] = watch, wake
            steps = repeat(partial(self._step, watch), _DAY_S, wake, name="watch")
            self._tasks.append(asyncio.create_task(steps))
        return self._watches[vehicle][0]

    def wake(self, vehicle: int) -> None:
        self.watch(vehicle)
        self._watches[vehicle][1].set()

    async def catch_up(self, vehicles: Iterable[int], limit_s: float) -> bool:
        """Whether all that they have stored by now was checked and saved in time."""
        samples = self._shared.samples
        async with samples.snapshot() as session:
            revisions = await journal.revisions(samples, session, vehicles)
        waits = [
            self.watch(v).wait_until_saved(seq, self._watches[v][1]) for v, seq in revisions.items()
        ]
        with suppress(TimeoutError):
            async with asyncio.timeout(limit_s):
                await asyncio.gather(*waits)
                return True
        return False

    async def _step(self, watch: Watch) -> bool:
        has_more = await watch.step()
        if watch.is_urgent:
            self._is_urgent.set()
        await asyncio.sleep(0 if has_more else _BETWEEN_STEPS_S)
        return has_more

    async def run(
        self, bus: Bus, caller: Caller, deliver: Callable[[], Coroutine[Any, Any, None]]
    ) -> None:
        leases = Leases(self._database["leases"])

        async def lead() -> None:
            await run_together(
                repeat(self._poll, POLL_S, name="poll"),
                repeat(partial(self._trim, caller), TRIM_EVERY_S, name="trim"),
                self._listen(bus),
                deliver(),
            )

        async def claim() -> None:
            if await leases.acquire("leader"):
                await leases.hold("leader", lead(), lambda _: True)

        try:
            await repeat(claim, CLAIM_EVERY_S, name="lead")
        finally:
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)
            await leases.let_go()

    async def _look(self) -> tuple[dict[int, int], dict[int, int], dict[int, Any]]:
        samples = self._shared.samples
        async with samples.snapshot() as session:
            revisions = await journal.revisions(samples, session)
            journaled = await journal.newest(samples, session)
            # Only what a majority has, since the journal is trimmed by it.
            found = self._database["watches"].find(
                {}, {"veh": 1, "seq": 1, "stamp": 1}, session=session
            )
            saved = {each["veh"]: each for each in await found.to_list(None)}
        return revisions, journaled, saved

    async def _poll(self) -> None:
        """Events only make a step sooner. This finds all that is due."""
        revisions, journaled, saved = await self._look()
        for vehicle in revisions.keys() | journaled.keys() | saved.keys():
            watch = self.watch(vehicle)
            if saved.get(vehicle, {}).get("stamp") != watch.position.stamp:
                watch.may_be_outdated = True
                self._outbox.wake()
            if watch.is_due(revisions.get(vehicle, journal.START), journaled.get(vehicle, 0)):
                self.wake(vehicle)

    async def _listen(self, bus: Bus) -> None:
        """Each commit makes an event, so a deployment without limits is spared them."""
        await self._is_urgent.wait()

        async def bridge() -> None:
            until = time.monotonic() + _SUBSCRIBING_S
            while time.monotonic() < until:
                await asyncio.sleep(0.1)
                for watch, wake in self._watches.values():
                    if watch.is_urgent:
                        wake.set()

        await run_together(Listener(bus, ("telemetry.stored",), self._hear, 0).run(), bridge())

    def _hear(self, delivery: Delivery) -> None:
        known = self._watches.get(orjson.loads(delivery.message.body)["data"]["vehicle"])
        if known and known[0].is_urgent:
            known[1].set()

    async def _trim(self, caller: Caller) -> None:
        _, journaled, saved = await self._look()
        positions = {
            vehicle: seq
            for vehicle, each in saved.items()
            if (seq := each["seq"]) > 0
            and (seq != self._trimmed.get(vehicle) or journaled.get(vehicle, seq + 1) <= seq)
        }
        # While ingest is away, the journal does not grow either.
        with suppress(DownrangeError):
            if positions:
                await caller.ask(ingest.TRIM_JOURNAL, positions=positions)
                self._trimmed |= positions

    async def lag_s(self) -> float:
        """How long the oldest commit that is in the collection `journal` has waited."""
        _, journaled, saved = await self._look()
        now = oldest = self._shared.clock_us()
        for vehicle in journaled:
            seq = saved.get(vehicle, {}).get("seq", journal.START)
            query = {"veh": vehicle, "seq": {"$gt": seq}, "at": {"$exists": True}}
            found = await self._shared.samples["journal"].find_one(
                query, {"at": 1}, sort=[("seq", 1)]
            )
            oldest = min(oldest, found["at"] if found else now)
        return (now - oldest) / 1e6
