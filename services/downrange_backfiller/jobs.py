"""Rebuild jobs. Any replica takes the next interval of whichever job has waited longest."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from pydantic import BaseModel
from pymongo import ReturnDocument
from pymongo.errors import DuplicateKeyError

from downrange.archive_messages import ArchiveCorrupt, ArchiveRebuilt, Job, Rebuild
from downrange_backfiller.builder import Builder
from downrange_formats.limits import MAX_TIME_US
from downrange_formats.times import now_us
from downrange_runtime.database import Document, is_outage
from downrange_runtime.disk import Disk
from downrange_runtime.errors import DownrangeError, RefusedError
from downrange_runtime.leases import LEASE_S, Leases
from downrange_runtime.logs import get_logger
from downrange_runtime.memory import give_back_memory
from downrange_runtime.tasks import repeat
from downrange_telemetry.archive.intervals import indexes_of
from downrange_telemetry.layout import INTERVAL_US

Emit = Callable[[str, BaseModel, str | None], Awaitable[None]]

POLL_S = 1.0
MAX_TAKEOVERS = 10
# Each holds a window of samples in memory, and a third would only wait for the GIL.
INTERVALS_AT_ONCE = 2
_APART_US = 10**6
_ACTIVE = {"state": {"$in": ["queued", "running"]}}

log = get_logger(__name__)


class Jobs:
    def __init__(
        self, builder: Builder, emit: Emit, lease_s: float = LEASE_S, disk: Disk | None = None
    ) -> None:
        self._disk = disk
        self._builder, self._archive, self._emit = builder, builder.archive, emit
        self._jobs = self._archive.database["jobs"]
        self._leases = Leases(self._jobs, lease_s)
        self._wake = asyncio.Event()
        self._last_places: dict[int, int] = {}

    async def submit(self, request: Rebuild, reason: Any = "request") -> Job | None:
        """None for an automatic job that is already queued, or whose range has no data."""
        indexes = indexes_of(request.begin, request.end)
        count = await self._archive.store["intervals"].count_documents(
            _within(request.vehicle, indexes)
        )
        job = Job(**request.model_dump(), reason=reason, created=now_us(), intervals=count)
        document = job.model_dump() | {"_id": job.job, "next": indexes.start, "served": job.created}
        if reason != "request":
            if not count:
                return None
            # A vehicle's automatic jobs queue up a second apart, so that others get in between.
            place = max(job.created, self._last_places.get(job.vehicle, 0) + _APART_US)
            document["served"] = self._last_places[job.vehicle] = place
            document["key"] = f"{request.vehicle}:{indexes.start}:{indexes.stop}"
        with suppress(DuplicateKeyError):
            await self._jobs.insert_one(document)
        self._wake.set()
        found = await self._jobs.find_one({"_id": job.job})
        return found and Job(**found)

    async def submit_interval(self, vehicle: int, index: int, reason: str) -> None:
        begin = max(index * INTERVAL_US, -MAX_TIME_US)
        await self.submit(Rebuild(vehicle=vehicle, begin=begin, end=begin + 1), reason)

    async def report_corrupt(self, report: ArchiveCorrupt) -> None:
        key = {"veh": report.vehicle, "idx": report.index}
        marked = await self._archive.database["manifests"].update_one(
            key, {"$set": {"corrupt": True}}
        )
        await self.submit_interval(report.vehicle, report.index, "corrupt")
        if marked.modified_count:
            await self._emit("archive.corrupt", report, None)

    async def cancel(self, job: str) -> Job:
        if not (found := await self._end({"_id": job}, "cancelled")):
            found = await self._jobs.find_one({"_id": job})
        if not found:
            raise RefusedError(f"There is no job {job}.", code="not_found")
        return Job(**found)

    async def cancel_all(self, vehicle: int) -> None:
        while await self._end({"vehicle": vehicle}, "cancelled"):
            pass

    async def run(self) -> None:
        try:
            await repeat(self.step, POLL_S, self._wake, name="jobs")
        finally:
            await self._leases.let_go()

    async def step(self) -> bool:
        """Give one job its turn. False if there was no job."""
        document = await self._leases.claim(_ACTIVE, "served")
        if document is None:
            return False
        job = Job(**document)
        try:
            if document["takeovers"] > MAX_TAKEOVERS:
                raise DownrangeError(f"{MAX_TAKEOVERS} replicas died on one of its intervals")
            await self._jobs.update_one({"_id": job.job} | _ACTIVE, {"$set": {"state": "running"}})
            await self._advance(job, document["next"])
        except Exception as error:
            if is_outage(error):
                raise
            log.exception("job_failed", job=job.job)
            await self._end({"_id": job.job}, "failed", str(error) or repr(error))
        if not await self._leases.any_free(_ACTIVE):
            give_back_memory()
        return True

    async def _advance(self, job: Job, start: int) -> None:
        turn = self._take_turn(job, range(start, indexes_of(job.begin, job.end).stop))
        is_over = await self._leases.hold(job.job, turn, lambda held: Job(**held).is_active)
        if is_over is False:
            await self._leases.release(job.job)
        elif is_over and await self._end({"_id": job.job}, "done"):
            await self._compact_if_due()

    async def _take_turn(self, job: Job, remaining: range) -> bool | None:
        """Whether the job has no interval left. None if it was cancelled or taken over.

        While no other job waits it goes on, and reads an interval as it compresses the one before.
        """
        building: dict[int, asyncio.Task[ArchiveRebuilt]] = {}
        is_first = True
        try:
            while True:
                if self._disk:
                    await self._disk.require_room()
                indexes, is_awaited = await asyncio.gather(
                    self._first_indexes(job.vehicle, remaining), self._leases.any_free(_ACTIVE)
                )
                if not indexes or (is_awaited and not is_first and not building):
                    return not indexes
                for index in indexes[: 1 if is_awaited else INTERVALS_AT_ONCE]:
                    if index not in building:
                        work = self._builder.rebuild(job.vehicle, index, job.job)
                        building[index] = asyncio.create_task(work)
                done = await building[indexes[0]]
                del building[done.index]
                await self._emit("archive.rebuilt", done, None)
                remaining, is_first = range(done.index + 1, remaining.stop), False
                progress = {
                    "next": remaining.start,
                    "served": now_us(),
                    "takeovers": 0,
                    "rebuilt": job.rebuilt + 1,
                    "intervals": max(job.intervals, job.rebuilt + len(indexes)),
                    "samples": job.samples + done.samples,
                    "bytes": job.bytes + done.bytes,
                }
                held = await self._leases.renew(job.job, progress)
                if not held or not (job := Job(**held)).is_active:
                    return None
        finally:
            for task in building.values():
                task.cancel()
            await asyncio.gather(*building.values(), return_exceptions=True)

    async def _first_indexes(self, vehicle: int, indexes: range) -> list[int]:
        cursor = self._archive.store["intervals"].find(_within(vehicle, indexes), {"idx": 1})
        found = await cursor.sort("idx").limit(INTERVALS_AT_ONCE).to_list(None)
        return [each["idx"] for each in found]

    async def _end(self, query: Document, state: str, error: str | None = None) -> Document | None:
        ended: Document | None = await self._jobs.find_one_and_update(
            query | _ACTIVE,
            {
                "$set": {"state": state, "error": error, "ended": datetime.now(UTC)},
                "$unset": {"key": 1},
            },
            return_document=ReturnDocument.AFTER,
        )
        if ended:
            await self._emit("archive.job_finished", Job(**ended), f"{ended['_id']}.finished")
        return ended

    async def _compact_if_due(self) -> None:
        database, every = (
            self._archive.database,
            self._archive.settings.back_filler.compact_frequency,
        )
        if every <= 0:
            return
        counted = await database["state"].find_one_and_update(
            {"_id": "compaction"},
            {"$inc": {"jobs": 1}},
            upsert=True,
            return_document=ReturnDocument.AFTER,
        )
        if counted["jobs"] % every == 0:
            try:
                for name in "times", "columns":
                    await database.command({"compact": name, "force": True})
            except DownrangeError as error:
                # Compacting needs its own privilege, and the archive is correct without it.
                log.warning("compaction_failed", cause=str(error))
            else:
                await database["state"].update_one({"_id": "compaction"}, {"$inc": {"runs": 1}})
                log.info("archive_compacted")


def _within(vehicle: int, indexes: range) -> Document:
    return {"veh": vehicle, "idx": {"$gte": indexes.start, "$lt": indexes.stop}}
