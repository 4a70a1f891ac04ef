"""Deletes and renames. One is recorded in the ledger at once, and then carried out in steps.

A vehicle has one under way at most. A message that would land in its range waits for it, and
helps it along, because the steps cannot tell new samples from old.
"""

from collections import Counter
from contextlib import suppress
from functools import partial

from downrange.mending_messages import DeleteSamples, RenameChannel, Start
from downrange_formats.errors import quote
from downrange_formats.limits import MAX_TIME_US, SCHEMA
from downrange_formats.times import format_time
from downrange_ingest.derived import keeping
from downrange_ingest.mending import erasing, means
from downrange_ingest.mending.workshop import Job, OverError, Step, Workshop, drop_empty
from downrange_ingest.rules.edits import Edit, renamed
from downrange_ingest.storage import bounds, ledger, schemas
from downrange_ingest.storage.changeset import Changeset
from downrange_ingest.storage.clearing import CHANNELS_AT_ONCE, Clearing
from downrange_ingest.storage.replacing import follow_rename
from downrange_ingest.storage.settling import Settler
from downrange_ingest.storage.transactions import Transaction
from downrange_runtime.database import is_outage
from downrange_runtime.errors import RefusedError
from downrange_runtime.logs import get_logger
from downrange_runtime.validation import suggest
from downrange_telemetry.channels import Directory
from downrange_telemetry.layout import INTERVAL_US, MINUTE_US, whole_range
from downrange_telemetry.packet_log import PacketLog
from downrange_telemetry.standing import Standing, indexes_in, runs_of
from downrange_telemetry.windows import Windows

_COUNTED_AT_ONCE = 1_000_000

log = get_logger(__name__)


class _BusyError(Exception):
    pass


class Editor:
    def __init__(self, workshop: Workshop, settler: Settler) -> None:
        self._workshop, self._database, self._settler = workshop, workshop.database, settler

    async def start(self, request: Start, by: str | None = None) -> Job:
        """A plain `Start` deletes the vehicle."""
        await keeping.check_edit(self._database, request)
        if request.dry_run:
            return await self._preview(request, by)
        while True:
            with suppress(_BusyError):
                record = partial(self._record, request, by)
                if await self._database["vehicles"].find_one({"veh": request.vehicle}) is None:
                    await self._make_hidden(request)
                return await self._workshop.transactions.run(request.vehicle, record)
            await self.finish(request.vehicle)

    async def finish(self, vehicle: int) -> None:
        """Carry out the edit that is under way. Any number of callers may do so at once."""
        while pending := (await Standing.read(self._database, vehicle)).pending:
            key = pending["job"]
            try:
                while not await self._workshop.step(vehicle, key, self._advance):
                    pass
                await self._settler.settle(vehicle)
                await self._workshop.step(vehicle, key, self._close)
            except OverError:
                pass
            except Exception as error:
                if is_outage(error):
                    raise
                # Left pending, it would hold up the vehicle's data for ever.
                log.exception("job_failed", vehicle=vehicle, job=key)
                with suppress(OverError):
                    await self._workshop.conclude(vehicle, key, "failed", str(error) or repr(error))

    async def _make_hidden(self, request: Start) -> None:
        """A vehicle without telemetry may have plans or files, and must not be listed meanwhile."""
        _job_of(request, None, 0, Directory(self._database, request.vehicle), Standing())
        hidden = {"$setOnInsert": {"revision": 0, "deleted": True, "marked": True}}
        await self._database["vehicles"].update_one({"veh": request.vehicle}, hidden, upsert=True)

    async def _preview(self, request: Start, by: str | None) -> Job:
        directory, now = Directory(self._database, request.vehicle), self._workshop.clock_us()
        await directory.load()
        job = _job_of(
            request, by, now, directory, await Standing.read(self._database, request.vehicle)
        )
        begin, end = whole_range(job.begin, job.end)
        channels = [directory[name] for name in _names(job, directory)]
        counts = Counter({c.name: c.count for c in channels if begin <= c.first and c.last < end})
        if partly := [each.name for each in channels if each.name not in counts]:
            windows = Windows(self._database, job.vehicle, partly, _COUNTED_AT_ONCE)
            async for _, samples in windows.read(begin, end):
                counts.update({name: span.stop - span.start for name, span in samples.spans()})
        job.count((+counts).items(), "removed")
        job.count([(job.to, job.removed)] if job.to else [], "added")
        if not job.channels:
            apids = await PacketLog(self._database, job.vehicle, None, begin, end).summary()
            job.packets = sum(each["packets"] for each in apids)
        job.state, job.progress, job.ended = "done", 1, now
        return job

    async def _record(self, request: Start, by: str | None, transaction: Transaction) -> Job:
        workshop, vehicle, standing = self._workshop, request.vehicle, transaction.known.standing
        if repeated := await workshop.find(vehicle, request.job, transaction.session):
            return repeated
        if standing.pending:
            raise _BusyError
        changes = Changeset(self._database, vehicle, transaction)
        await (directory := changes.directory).load()
        now = max(workshop.clock_us(), standing.edited_at + 1)
        job = _job_of(request, by, now, directory, standing)
        begin, end = whole_range(job.begin, job.end)
        channels = [directory[name] for name in _names(job, directory)]
        job.total = sum(each.count for each in channels)
        # What is later than all that is stored is new, so live data need not wait.
        reach = max([each.last + 1 for each in channels] + [now] * (not job.channels))
        if job.kind == "delete_vehicle":
            job.count(((each.name, each.count) for each in channels), "removed")
            apids = await PacketLog(self._database, vehicle, None, begin, end).summary()
            job.packets, reach = sum(each["packets"] for each in apids), MAX_TIME_US + 1
            await erasing.hide(changes)
        elif job.to:
            await follow_rename(changes, job.channels[0], job.to)
            await keeping.follow_rename(changes, job.channels[0], job.to)
            if job.to not in directory.entries:
                await schemas.copy(changes, job.channels[0], job.to)
                await changes.save(now)
        assert job.kind in ("delete", "rename", "delete_vehicle")
        edit = Edit(transaction.known.revision, now, job.kind, job.channels, begin, end, job.to, by)
        await ledger.record(changes, edit)
        names = [*job.channels, *filter(None, [job.to])]
        pending = {"job": job.job, "channels": names, "begin": begin, "end": min(end, reach)}
        await changes.restate(edited_at=now, pending=pending)
        await workshop.save(job, transaction.session)
        return job

    async def _advance(self, step: Step) -> bool:
        """Whether only the last step is left."""
        job, changes = step.job, step.changes
        pending = changes.known.standing.pending
        assert pending
        if job.kind == "delete_vehicle":
            return await erasing.erase_some(changes, self._workshop.room)
        begin, end = pending["begin"], pending["end"]
        names = [name for name in _names(job, changes.directory) if name > job.done_channel]
        if not (names := names[:CHANNELS_AT_ONCE]):
            return bool(job.channels) or await erasing.erase_packets(
                self._workshop, step, begin, end
            )
        changes.keeps_frozen_means = True
        clearing = Clearing(changes, begin, end, self._workshop.room, gives_up_damaged=not job.to)
        removed, is_all = await clearing.remove(names)
        job.tally(removed, "removed")
        job.removed += clearing.damaged
        job.progress = min(0.99, job.removed / max(1, job.total))
        if job.to and len(removed):
            moved = renamed(removed, names[0], job.to).sorted()
            job.tally(moved[await changes.store(moved)], "added")
        if is_all and changes.known.standing.expired:
            minutes = await means.take_frozen(changes, names, *whole_range(job.begin, job.end))
            if job.to and len(minutes):
                await means.give_frozen(changes, names[0], job.to, minutes)
            if is_all := not len(minutes):
                await bounds.narrow(changes, [n for n in names if changes.directory[n].expired])
        if is_all:
            job.done_channel = names[-1]
        return False

    async def _close(self, step: Step) -> None:
        job, changes = step.job, step.changes
        is_whole = job.begin is None and job.end is None
        await drop_empty(changes, _names(job, changes.directory), even_described=is_whole)
        if not job.channels and (expired := indexes_in(changes.known.standing.expired)):
            # Nothing is left there that a new sample could disagree with.
            begin, end = whole_range(job.begin, job.end)
            free = {i for i in expired if begin <= i * INTERVAL_US <= end - INTERVAL_US}
            await changes.restate(expired=runs_of(expired - free))
            query = {"veh": job.vehicle, "idx": {"$in": list(free)}}
            await self._database["intervals"].update_many(
                query, {"$unset": {"expired": 1}}, session=changes.session
            )
        await changes.restate(pending=None)
        job.outcome = "done"


def _names(job: Job, directory: Directory) -> list[str]:
    return sorted(directory.entries.keys() & (job.channels or directory.entries.keys() - {SCHEMA}))


def _job_of(
    request: Start, by: str | None, now: int, directory: Directory, standing: Standing
) -> Job:
    """Refuses what cannot be done."""
    said = request.model_dump(exclude={"channel", "merge", "by"})
    job = Job(**said, kind="delete_vehicle", by=by or request.by, created=now)
    if isinstance(request, RenameChannel):
        job.kind, job.channels = "rename", [request.channel]
    elif isinstance(request, DeleteSamples):
        job.kind, job.channels = "delete", sorted(set(request.channels))
        _check_edges(request, standing)
    for name in job.channels:
        if name not in directory.entries:
            raise RefusedError(
                f"Vehicle {job.vehicle} has no channel {quote(name)}"
                f"{suggest(name, directory.entries)}.",
                code="not_found",
            )
    if isinstance(request, RenameChannel) and request.to in directory.entries:
        if not request.merge:
            raise RefusedError(
                f"Vehicle {job.vehicle} has a channel {quote(request.to)} already. Choose another "
                "name, or give --merge to put the samples of both into it.",
                code="conflict",
            )
        if standing.expired:
            _check_mergeable(request, directory, standing)
    return job


def _check_edges(request: DeleteSamples, standing: Standing) -> None:
    for time in request.begin, request.end:
        if time and time % MINUTE_US and any(a < time < b for a, b in standing.frozen_spans):
            raise RefusedError(
                f"Retention has left only means of whole minutes around {format_time(time)}. "
                "Let the range begin and end on a full minute there.",
                code="expired",
            )


def _check_mergeable(request: RenameChannel, directory: Directory, standing: Standing) -> None:
    both = directory[request.channel], directory[request.to]
    first = max(each.first for each in both) // MINUTE_US * MINUTE_US
    end = -(-min(each.end for each in both) // MINUTE_US) * MINUTE_US
    if any(max(a, first) < min(b, end) for a, b in standing.frozen_spans):
        raise RefusedError(
            "Both channels reach into a range of which retention has left only means, and those "
            "cannot be merged. Delete that range from one of them first.",
            code="expired",
        )
