"""One replica: taking the lanes that are its share, and giving up those that are not."""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

from downrange_ingest.sharing.lanes import INTAKE, Lane
from downrange_ingest.sharing.moving import Mover, behind
from downrange_ingest.sharing.roster import Roster
from downrange_runtime import metrics
from downrange_runtime.bus import Bus
from downrange_runtime.consumer import Consumer, Outcome
from downrange_runtime.errors import UnavailableError
from downrange_runtime.locks import holding
from downrange_runtime.logs import get_logger
from downrange_runtime.outages import patiently
from downrange_runtime.requests import Requester
from downrange_runtime.tasks import run_together
from downrange_runtime.topology import Message, Queue

log = get_logger(__name__)

TICK_S = 0.2
LOCK_RETRY_S = 0.5
# However many lanes a replica holds, only so many have a batch decoded in its memory.
LIVE_AT_ONCE, DUMPS_AT_ONCE = 4, 2

KNOWN = metrics.gauge("lanes", "The pairs of telemetry queues that exist, the intake among them.")
HELD = metrics.gauge("lanes_held", "The pairs of telemetry queues that this replica reads.")


class Replica:
    def __init__(
        self,
        bus: Bus,
        streams: Sequence[str],
        consumers: Callable[[Lane], tuple[Consumer, Consumer]],
    ) -> None:
        """`consumers` makes those of a lane's live and dump queues.

        They are made anew each time, because what they remember of sequence counts goes stale.
        """
        self._bus, self._streams, self._consumers = bus, streams, consumers
        self._roster, self._requester = Roster(bus), Requester(bus)
        self._live, self._dumps = asyncio.Semaphore(LIVE_AT_ONCE), asyncio.Semaphore(DUMPS_AT_ONCE)

    async def run(self) -> None:
        try:
            await run_together(self._roster.run(), self._follow_share())
        finally:
            await self._roster.leave()
            await self._requester.close()

    async def _follow_share(self) -> None:
        tasks: dict[Lane, asyncio.Task[None]] = {}

        def give_up(lanes: Iterable[Lane]) -> None:
            # Cancel only once, unlike a TaskGroup: a second time would abort the current batch.
            for lane in lanes:
                if not tasks[lane].cancelling():
                    tasks[lane].cancel()

        try:
            while True:
                mine = self._roster.mine
                KNOWN.set(len(self._roster.lanes) + 1)
                # One that is still draining stays, so that the lane does not get a second task.
                for lane in [lane for lane, task in tasks.items() if task.done()]:
                    if not (ended := tasks.pop(lane)).cancelled():
                        ended.result()
                give_up(tasks.keys() - mine)
                for lane in mine - tasks.keys():
                    tasks[lane] = asyncio.create_task(patiently(partial(self._claim, lane)))
                await asyncio.sleep(TICK_S)
        finally:
            give_up(tasks)
            await asyncio.gather(*tasks.values(), return_exceptions=True)

    async def _claim(self, lane: Lane) -> None:
        while True:
            try:
                async with holding(self._bus, lane.lock) as lost:
                    await run_together(asyncio.wait_for(lost, None), self._hold(lane))
            except UnavailableError as error:
                if error.code != "locked":
                    raise
            await asyncio.sleep(LOCK_RETRY_S)

    async def _hold(self, lane: Lane) -> None:
        await self._let_last_reader_go(lane)
        live, dump = self._consumers(lane)
        log.info("lane_taken", queue=lane.live.name)
        HELD.inc()
        try:
            if lane == INTAKE:
                mover = Mover(self._bus, self._roster, self._streams)
                await run_together(
                    replace(live, handler=mover.around(live.handler)).run(),
                    replace(dump, handler=mover.around(dump.handler)).run(),
                    mover.run(),
                )
            else:
                await run_together(
                    self._in_lane(live, INTAKE.live, self._live).run(),
                    self._in_lane(dump, INTAKE.dump, self._dumps).run(),
                )
        finally:
            HELD.dec()
            log.info("lane_released", queue=lane.live.name)

    async def _let_last_reader_go(self, lane: Lane) -> None:
        """A killed holder's lock can end a moment before its messages are back in the queue."""
        for _ in range(10):
            names = lane.live.name, lane.dump.name
            if not any(await run_together(*map(self._bus.count_consumers, names))):
                return
            await asyncio.sleep(TICK_S)

    def _in_lane(self, consumer: Consumer, intake: Queue, slots: asyncio.Semaphore) -> Consumer:
        async def in_turn(messages: list[Message]) -> Sequence[Outcome]:
            async with slots:
                return await consumer.handler(messages)

        handler = behind(intake, self._requester, in_turn)
        # Other lanes keep the processor busy while this one waits for the database.
        return replace(consumer, handler=handler, look_ahead=None)
