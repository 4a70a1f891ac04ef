"""The realtime filler: adds live data to an interval without building all of it again."""

import asyncio
from concurrent.futures import Executor

from downrange_backfiller.builder import Builder
from downrange_backfiller.jobs import Emit, Jobs
from downrange_backfiller.runs import Runs
from downrange_runtime.database import is_outage
from downrange_runtime.logs import get_logger
from downrange_runtime.outages import patiently
from downrange_runtime.tasks import run_together

log = get_logger(__name__)


class RealtimeFiller:
    def __init__(self, builder: Builder, jobs: Jobs, emit: Emit, pool: Executor) -> None:
        self._builder, self._jobs, self._emit, self._pool = builder, jobs, emit, pool
        self.runs = Runs(builder.archive.settings)
        self._slots = asyncio.Semaphore(builder.archive.settings.realtime_filler.num_threads)

    async def flush(self, now: int) -> None:
        await run_together(*(self._flush(*key, now) for key in self.runs.due(now)))

    async def _flush(self, vehicle: int, index: int, now: int) -> None:
        async with self._slots:
            interval = await self._builder.archive.interval(vehicle, index, committed=True)
            # Flushing beside a rebuild would end first, and make it start over.
            if interval is None or interval.manifest.building_until > now:
                return
            run, seen = self.runs.take((vehicle, index)), interval.manifest.seen
            if seen and seen.revision >= max(run.revisions):
                return
            done = None
            try:
                if not run.is_late:
                    done = await self._builder.extend(vehicle, interval, run, self._pool)
            except Exception as error:
                # After an outage, the rebuild that follows is all there is to do.
                if not is_outage(error):
                    log.exception("flush_failed", vehicle=vehicle, index=index)
        if done:
            await self._emit("archive.rebuilt", done, None)
        else:
            await patiently(
                lambda: self._jobs.submit_interval(vehicle, index, "realtime"), is_outage
            )
