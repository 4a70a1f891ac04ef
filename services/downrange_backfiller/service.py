"""The backfiller service, put together."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from downrange import archive_messages as messages
from downrange.commands import backfiller as commands
from downrange.messages import TelemetryStored
from downrange_backfiller.builder import Builder
from downrange_backfiller.jobs import POLL_S, Jobs
from downrange_backfiller.realtime import RealtimeFiller
from downrange_backfiller.replays import Replays
from downrange_backfiller.scanner import Scanner
from downrange_formats.times import now_us
from downrange_runtime.bus import Delivery
from downrange_runtime.events import Event
from downrange_runtime.leases import LEASE_S, Leases
from downrange_runtime.listener import Listener
from downrange_runtime.service import Service
from downrange_runtime.tasks import repeat, run_together
from downrange_runtime.validation import validate
from downrange_telemetry import layout
from downrange_telemetry.archive import manifest
from downrange_telemetry.archive.intervals import Archive
from downrange_telemetry.archive.settings import ArchiveSettings

# One that is missed costs a rebuild at most.
NEWS = "telemetry.stored", "archive.rebuilt"
_NICENESS = 10


class Leader:
    """One replica scans and fills live. The others stand by, and do jobs and replays."""

    def __init__(self, archive: Archive, jobs: Jobs, filler: RealtimeFiller) -> None:
        self._archive, self._jobs, self._filler = archive, jobs, filler
        self._leases = Leases(archive.database["state"])
        self._scanner: Scanner | None = None
        self._claimed_at = -LEASE_S

    async def run(self) -> None:
        try:
            await run_together(
                repeat(self._scan, POLL_S, name="scan"), repeat(self._flush, POLL_S, name="flush")
            )
        finally:
            await self._leases.let_go()

    def hear(self, delivery: Delivery) -> None:
        event = validate(Event, delivery.message.body, "event")
        if self._scanner and event.type == "telemetry.stored":
            self._filler.runs.hear(validate(TelemetryStored, event.data, event.type), now_us())
        elif self._scanner and event.type == "archive.rebuilt":
            rebuilt = validate(messages.ArchiveRebuilt, event.data, event.type)
            self._scanner.look_again(rebuilt.vehicle, rebuilt.index)

    async def claim(self) -> None:
        leads = await self._leases.acquire("leader")
        self._scanner = (self._scanner or Scanner(self._archive, self._jobs)) if leads else None
        self._claimed_at = time.monotonic()

    async def _scan(self) -> None:
        if time.monotonic() - self._claimed_at > LEASE_S / 4:
            await self.claim()
        if self._scanner:
            await self._scanner.scan(now_us())

    async def _flush(self) -> None:
        await self._filler.flush(now_us())


def _give_way() -> None:
    """Where cores are few, ingest comes first: a late rebuild only makes some reads slower."""
    os.nice(_NICENESS)
    # Linux may share time by session first, and the local stack gives each service its own.
    if os.getsid(0) == os.getpid():
        with suppress(OSError):
            Path("/proc/self/autogroup").write_text(str(_NICENESS))


async def serve(service: Service) -> None:
    _give_way()
    settings, database = (
        service.settings.section(ArchiveSettings),
        service.database(manifest.DATABASE),
    )
    await service.wait_for(lambda: database.prepare(manifest.FORMAT_VERSION, manifest.COLLECTIONS))
    archive = Archive(
        await service.readable(layout.DATABASE, layout.FORMAT_VERSION), database, settings
    )
    builder = Builder(archive)
    jobs, replays = (
        Jobs(builder, service.emit, disk=service.disk),
        Replays(archive, service.bus, service.emit),
    )
    pool = service.closing.enter_context(ThreadPoolExecutor(settings.realtime_filler.num_threads))
    leader = Leader(archive, jobs, RealtimeFiller(builder, jobs, service.emit, pool))

    async def purge(request: messages.Purge) -> dict[str, int]:
        await jobs.cancel_all(request.vehicle)
        return await builder.purge(request.vehicle)

    async def set_automatic(request: messages.SetAutomatic) -> commands.Automatic:
        change = {"$set": {"enabled": request.enabled}}
        await database["state"].update_one({"_id": "automatic"}, change, upsert=True)
        return {"automatic": await archive.is_automatic()}

    service.measure(
        "stale_intervals", "Intervals whose archive is behind their samples.", archive.count_stale
    )
    service.handle(commands.REBUILD, jobs.submit)
    service.handle(commands.CANCEL_JOB, lambda request: jobs.cancel(request.job))
    service.handle(commands.PURGE, purge)
    service.handle(commands.SET_AUTOMATIC, set_automatic)
    service.handle(commands.REPORT_CORRUPT, jobs.report_corrupt)
    service.handle(commands.START_REPLAY, replays.start)
    service.handle(commands.STEER_REPLAY, replays.steer)
    await service.wait_for(service.bus.declare)
    await service.wait_for(leader.claim)
    await run_together(
        Listener(service.bus, NEWS, leader.hear, settings.slack_s).run(),
        leader.run(),
        jobs.run(),
        replays.run(),
        service.answer_commands(),
    )
