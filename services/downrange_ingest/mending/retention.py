"""Applying the retention settings to a vehicle.

What is due follows from what is stored, so a run that is cut short is simply begun again.
"""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial

from bson import ObjectId

from downrange_formats.limits import INTERNAL
from downrange_formats.times import format_time
from downrange_ingest.mending.editing import Editor
from downrange_ingest.mending.erasing import drop_documents
from downrange_ingest.mending.policy import Aging, Stage
from downrange_ingest.mending.retiring import DiffersError, retire_part
from downrange_ingest.mending.workshop import Job, Step, Workshop
from downrange_ingest.settings import RetentionSettings
from downrange_ingest.storage import bounds
from downrange_ingest.storage.clearing import CHANNELS_AT_ONCE, Clearing
from downrange_ingest.storage.stretches import ReplacedError
from downrange_runtime.database import Document
from downrange_runtime.errors import DownrangeError
from downrange_telemetry.archive.intervals import Archive, indexes_of
from downrange_telemetry.cold import DamagedError
from downrange_telemetry.layout import INTERVAL_US, MINUTE
from downrange_telemetry.samples import Samples
from downrange_telemetry.standing import Standing, indexes_in, runs_of

_ATTEMPTS = 8


@dataclass(frozen=True, slots=True)
class Retention:
    workshop: Workshop
    editor: Editor
    archive: Archive
    settings: RetentionSettings
    rebuild: Callable[[int, int], Awaitable[None]]
    """Has a vehicle's interval built anew, and returns once it is."""

    async def intervals(self, vehicle: int) -> list[Aging]:
        database = self.workshop.database
        expired = indexes_in((await Standing.read(database, vehicle)).expired)
        notes = database["intervals"].find({"veh": vehicle}, {"idx": 1, "retired": 1, "expired": 1})
        noted, found = {each["idx"]: each for each in await notes.to_list(None)}, []
        for each in await self.archive.intervals(vehicle, indexes_of(None, None)):
            note, manifest, revision = noted.get(each.index, {}), each.manifest, each.basis.revision
            stage: Stage = "partly retired" if manifest.pinned else "rows"
            if each.index in expired:
                stage = "expired" if note.get("expired") else "expiring"
            elif note.get("retired") == [revision, manifest.generation]:
                stage = "retired"
            marks = each.marks.values()
            last = max([*(mark["last"] for mark in marks), *(part.last for part in manifest.parts)])
            changed = max(mark["at"] for mark in marks)
            found.append(
                Aging(each.index, revision, each.end, last, changed, stage, not each.stale)
            )
        return found

    def old_packets(self, vehicle: int) -> Document | None:
        """Selects the documents of the packet log that are due."""
        if (age := self.settings.of(vehicle).packets) is None:
            return None
        if (cutoff := self.workshop.clock_us() - age) <= 0:
            return None
        # An id tells the second in which its document was written.
        written = ObjectId.from_datetime(datetime.fromtimestamp(cutoff // 10**6 + 1, UTC))
        times = {"idx": {"$lte": cutoff // INTERVAL_US}, "last": {"$lte": cutoff}}
        return {"veh": vehicle, "_id": {"$lt": written}} | times

    async def is_due(self, vehicle: int) -> bool:
        ages, now, query = (
            self.settings.of(vehicle),
            self.workshop.clock_us(),
            self.old_packets(vehicle),
        )
        if query and await self.workshop.database["packets"].find_one(query, {"_id": 1}):
            return True
        return any(each.due(ages, now) for each in await self.intervals(vehicle))

    async def run(self, job: Job) -> None:
        vehicle, ages, now = job.vehicle, self.settings.of(job.vehicle), self.workshop.clock_us()
        step = partial(self.workshop.step, vehicle, job.job)
        if query := self.old_packets(vehicle):
            while await step(partial(self._drop_packets, query)):
                pass
        due = [each for each in await self.intervals(vehicle) if each.due(ages, now)]
        for number, interval in enumerate(due):
            await self.editor.finish(vehicle)
            if interval.due(ages, now) == "expire":
                problem = await self._expire(job, interval)
            else:
                problem = await self._retire(job, interval)
            await step(partial(_report, (number + 1) / len(due), interval, problem))
        await self.workshop.conclude(vehicle, job.job, "done", None)

    async def _drop_packets(self, query: Document, step: Step) -> bool:
        step.job.packets += (count := await drop_documents(self.workshop, step, query))
        return bool(count)

    async def _retire(self, job: Job, aging: Aging) -> str | None:
        """Gives the reason if its rows stay."""
        vehicle, index, faulty = job.vehicle, aging.index, list[int]()
        for _ in range(_ATTEMPTS):
            await self.editor.finish(vehicle)
            interval = await self.archive.interval(vehicle, index)
            # It has changed, so its age counts anew.
            if not interval or interval.basis.revision != aging.revision:
                return None
            manifest = interval.manifest
            try:
                if interval.stale or manifest.filling or manifest.generation in faulty:
                    await self.rebuild(vehicle, index)
                    continue
                for part in manifest.parts:
                    await retire_part(self.workshop, vehicle, job.job, index, part)
            except (DamagedError, NotBuiltError) as error:
                return str(error)
            except DiffersError:
                faulty.append(manifest.generation)
            except ReplacedError:
                pass
            else:
                done = {"retired": [aging.revision, manifest.generation]}
                await self.workshop.step(vehicle, job.job, partial(_note, index, done))
                return None
        return "The archive's copy differs from its rows, or is built anew all the time."

    async def _expire(self, job: Job, aging: Aging) -> str | None:
        step = partial(self.workshop.step, job.vehicle, job.job)
        if not await step(partial(_freeze, aging)):
            return None
        names = await step(_names)
        for start in range(0, len(names), CHANNELS_AT_ONCE):
            while not await step(
                partial(self._thin, aging.index, names[start:][:CHANNELS_AT_ONCE])
            ):
                await self.editor.finish(job.vehicle)
        await step(partial(_note, aging.index, {"expired": True}))
        # Answers are right without it, but the archive holds the samples until then.
        try:
            await self.rebuild(job.vehicle, aging.index)
        except NotBuiltError as error:
            return str(error)
        return None

    async def _thin(self, index: int, names: list[str], step: Step) -> bool:
        """Remove some short samples, but not from the means. Says whether that was all."""
        changes, standing = step.changes, step.changes.known.standing
        if standing.pending:
            return False
        # A delete may have opened the interval to new samples since.
        if index not in indexes_in(standing.expired):
            return True
        begin, end = index * INTERVAL_US, (index + 1) * INTERVAL_US
        entries = map(changes.directory.__getitem__, names)
        names = [each.name for each in entries if each.first < end and each.last >= begin]
        for name in names:
            changes.directory.keep(name).expired = True
        clearing = Clearing(changes, begin, end, self.workshop.room, gives_up_damaged=True)
        await clearing.settle(names)
        cold, is_all = await clearing.cut_cold(names)
        found, is_all = await clearing.find(names, range(MINUTE)) if is_all else ([], False)
        taken = await changes.take_out([(r, r.samples.beginning(begin, end)) for r in found])
        changes.discount(removed := Samples.join([taken, cold]).sorted())
        step.job.removed += len(removed) + clearing.damaged
        if is_all:
            await bounds.narrow(changes, names)
        return is_all


class NotBuiltError(DownrangeError):
    """The backfiller did not build an interval."""


async def _freeze(aging: Aging, step: Step) -> bool:
    """From now on, writes to it are refused. False if one has come since it was found due."""
    changes, key = step.changes, {"veh": step.job.vehicle, "idx": aging.index}
    expired = indexes_in(changes.known.standing.expired)
    if aging.index in expired:
        return True
    found = await changes.database["intervals"].find_one(key, session=changes.session)
    if changes.known.standing.pending or not found or found["rev"] != aging.revision:
        return False
    await changes.database["intervals"].update_one(
        key, {"$unset": {"expired": 1}}, session=changes.session
    )
    await changes.restate(expired=runs_of(expired | {aging.index}))
    return True


async def _names(step: Step) -> list[str]:
    return sorted(step.changes.directory.entries.keys() - INTERNAL)


async def _note(index: int, fields: Document, step: Step) -> None:
    key, changes = {"veh": step.job.vehicle, "idx": index}, step.changes
    await changes.database["intervals"].update_one(key, {"$set": fields}, session=changes.session)


async def _report(progress: float, aging: Aging, problem: str | None, step: Step) -> None:
    step.job.progress = progress
    if problem:
        step.job.warn(f"The interval up to {format_time(aging.end)} was not finished. {problem}")
