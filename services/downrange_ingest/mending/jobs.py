"""Taking jobs, and running those that have not ended. A lease only spares doing a step in vain."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from downrange import mending_messages as m
from downrange.archive_messages import new_id
from downrange_formats.errors import FormatError, quote
from downrange_ingest.mending.following import Followers
from downrange_ingest.mending.reprocessing import Reprocessor
from downrange_ingest.mending.retention import Retention
from downrange_ingest.mending.usage import usage_of
from downrange_ingest.mending.workshop import Job, OverError
from downrange_runtime import tracing
from downrange_runtime.database import Document, is_outage
from downrange_runtime.errors import DownrangeError, RefusedError
from downrange_runtime.leases import Leases
from downrange_runtime.logs import get_logger
from downrange_runtime.memory import give_back_memory
from downrange_runtime.tasks import repeat, run_together

POLL_S, RETENTION_EVERY_S = 3, 600
# Each holds a window of samples in memory. Deletes and renames never wait for them.
HEAVY_AT_ONCE = 2
_LISTED, _RETENTION_JOBS_KEPT = 100, 10
_RUNNING = {"state": "running"}

log = get_logger(__name__)


class Jobs:
    def __init__(
        self,
        reprocessor: Reprocessor,
        retention: Retention,
        followers: Followers,
        emit: Callable[[str, m.Mending, str], Awaitable[None]],
        require_room: Callable[[], Awaitable[None]],
    ) -> None:
        self._reprocessor, self._retention, self._followers = reprocessor, retention, followers
        self._workshop, self._editor = reprocessor.workshop, reprocessor.editor
        self._emit, self._require_room = emit, require_room
        self._database, self._jobs = self._workshop.database, self._workshop.database["jobs"]
        self._leases, self._wake = Leases(self._database["turns"]), asyncio.Event()
        self._heavy = asyncio.Semaphore(HEAVY_AT_ONCE)
        self._taken: set[tuple[int, str]] = set()

    async def reprocess(self, request: m.Reprocess) -> m.Mending:
        return self._started(await self._reprocessor.start(request, tracing.caller()))

    async def edit(self, request: m.Start) -> m.Mending:
        return self._started(await self._editor.start(request, tracing.caller()))

    async def apply_retention(self, request: m.ApplyRetention) -> m.Mendings:
        jobs = [
            await self._retain(each, tracing.caller()) for each in await self._vehicles(request)
        ]
        return m.Mendings(jobs=list(map(self._started, jobs)))

    async def usage(self, request: m.ApplyRetention) -> m.Usages:
        vehicles = await self._vehicles(request)
        return m.Usages(vehicles=[await usage_of(self._retention, each) for each in vehicles])

    async def latest(self, request: m.OfVehicle) -> m.Mendings:
        found = self._jobs.find({"veh": request.vehicle}, {"changed": {"$slice": _LISTED}})
        listed = await found.sort("created", -1).limit(_LISTED).to_list(None)
        return m.Mendings(jobs=[m.Mending(**each) for each in listed])

    async def one(self, request: m.OfJob) -> m.Mending:
        if job := await self._workshop.find(request.vehicle, request.job):
            return job.public()
        raise RefusedError(f"There is no job {quote(request.job)}.", code="not_found")

    async def cancel(self, request: m.OfJob) -> m.Mending:
        job = await self.one(request)
        if job.is_active and job.kind not in ("reprocess", "retention"):
            raise RefusedError("A delete or a rename cannot be stopped halfway.", code="conflict")
        with suppress(OverError):
            await self._workshop.conclude(job.vehicle, job.job, "cancelled", None)
        self._wake.set()
        return await self.one(request)

    async def count_running(self) -> float:
        return await self._jobs.count_documents(_RUNNING)

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as group:
                await run_together(
                    repeat(lambda: self._take_up(group), POLL_S, self._wake, name="jobs"),
                    repeat(self._retain_due, RETENTION_EVERY_S, name="retention"),
                )
        finally:
            await self._leases.let_go()

    def _started(self, job: Job) -> m.Mending:
        self._wake.set()
        return job.public()

    async def _vehicles(self, request: m.ApplyRetention) -> list[int]:
        query: Document = {"deleted": {"$ne": True}}
        if request.vehicle is not None:
            query["veh"] = request.vehicle
        return sorted(await self._database["vehicles"].distinct("veh", query))

    async def _retain_due(self) -> None:
        for vehicle in await self._vehicles(m.ApplyRetention()):
            running = {"veh": vehicle, "kind": "retention"} | _RUNNING
            is_set = any(e is not None for _, e in self._retention.settings.of(vehicle))
            is_concerned = is_set or await self._database["cold"].find_one({"veh": vehicle})
            if (
                is_concerned
                and not await self._jobs.find_one(running)
                and await self._retention.is_due(vehicle)
            ):
                self._started(await self._retain(vehicle, None))

    async def _retain(self, vehicle: int, by: str | None) -> Job:
        ended = {"veh": vehicle, "kind": "retention", "state": {"$ne": "running"}}
        old = self._jobs.find(ended, {"job": 1}).sort("created", -1).skip(_RETENTION_JOBS_KEPT)
        await self._jobs.delete_many(ended | {"job": {"$in": [e["job"] async for e in old]}})
        now = self._workshop.clock_us()
        await self._workshop.save(
            job := Job(job=new_id(), vehicle=vehicle, kind="retention", by=by, created=now)
        )
        return job

    async def _take_up(self, group: asyncio.TaskGroup) -> None:
        found = self._jobs.find(_RUNNING, {"veh": 1, "job": 1, "kind": 1}).sort("created")
        for each in await found.to_list(None):
            # A vehicle's reprocesses and runs of retention go one after the other.
            is_heavy = each["kind"] in ("reprocess", "retention")
            if (turn := (each["veh"], "" if is_heavy else each["job"])) not in self._taken:
                self._taken.add(turn)
                group.create_task(self._guarded(turn, each["job"]))

    async def _guarded(self, turn: tuple[int, str], key: str) -> None:
        lease = "job {} {}".format(*turn)
        try:
            if await self._leases.acquire(lease):
                if await self._leases.hold(lease, self._carry_out(turn[0], key), lambda _: True):
                    self._wake.set()
                await self._database["turns"].delete_one({"_id": lease})
        except Exception as error:
            # It is taken up again at the next look.
            log.warning("job_interrupted", vehicle=turn[0], job=key, cause=str(error))
        finally:
            self._taken.discard(turn)

    async def _carry_out(self, vehicle: int, key: str) -> bool:
        """Whether it has ended."""
        if (job := await self._workshop.find(vehicle, key)) and not job.outcome:
            with suppress(OverError):
                await self._work(job)
            job = await self._workshop.find(vehicle, key)
        return not job or not job.is_active or (bool(job.outcome) and await self._follow(job))

    async def _work(self, job: Job) -> None:
        if job.kind not in ("reprocess", "retention"):
            return await self._editor.finish(job.vehicle)
        try:
            async with self._heavy:
                if job.kind == "retention":
                    await self._retention.run(job)
                else:
                    await self._reprocessor.run(job, self._require_room)
        except Exception as error:
            if is_outage(error) or isinstance(error, OverError):
                raise
            if not isinstance(error, DownrangeError | FormatError):
                log.exception("job_failed", vehicle=job.vehicle, job=job.job)
            await self._workshop.conclude(job.vehicle, job.job, "failed", str(error) or repr(error))
        finally:
            give_back_memory()

    async def _follow(self, job: Job) -> bool:
        key = {"veh": job.vehicle, "job": job.job}
        for service, ask in self._followers.of(job).items():
            if service not in job.followed:
                try:
                    await ask()
                except DownrangeError as error:
                    log.warning("job_waits", job=job.job, service=service, cause=str(error))
                    job.waiting_for = service
                    await self._jobs.update_one(key, {"$set": {"waiting_for": service}})
                else:
                    job.followed.append(service)
                    await self._jobs.update_one(key, {"$set": {"followed": job.followed}})
        if len(job.followed) < len(self._followers.of(job)):
            return False
        assert job.outcome
        job.state, job.ended, job.waiting_for = job.outcome, self._workshop.clock_us(), None
        job.progress = 1 if job.state == "done" else job.progress
        await self._emit(
            "telemetry.job_finished", job.public(), f"{job.vehicle}.{job.job}.finished"
        )
        ended = job.model_dump(include={"state", "ended", "waiting_for", "progress"})
        await self._jobs.update_one(key, {"$set": ended})
        log.info("job_finished", vehicle=job.vehicle, kind=job.kind, state=job.state, by=job.by)
        return True
