"""A job's steps. Each is one transaction, which changes the samples and the job's document.

So a step counts once, whoever takes it and whenever a process is killed, and live commits pass
between the steps.
"""

from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from typing import Literal, TypeVar

from pydantic import Field

from downrange.mending_messages import MAX_LISTED_CHANNELS, Change, Mending
from downrange.messages import DUMP, TelemetryStored
from downrange_formats.limits import SCHEMA
from downrange_ingest.storage import intervals, schemas
from downrange_ingest.storage.changeset import Changeset
from downrange_ingest.storage.merging import Merger
from downrange_ingest.storage.packet_log import PacketWriter
from downrange_ingest.storage.transactions import Transaction, VehicleTransactions
from downrange_runtime import metrics
from downrange_runtime.database import Database, Session
from downrange_telemetry.samples import Samples

T = TypeVar("T")
Outcome = Literal["done", "failed", "cancelled"]
_MOST_WARNINGS = 20

MENDED = metrics.counter("samples_mended", "Samples that jobs removed, added or retired.", "change")


class Job(Mending):
    """With what it takes to carry on."""

    outcome: Outcome | None = None
    """Set once the sample store is finished with. Other services may have yet to follow."""
    followed: list[str] = Field([])
    done_until: int | None = None
    done_channel: str = ""
    total: int = 0
    touched: tuple[int, int] | None = None
    """The range in which samples have changed."""

    def tally(self, samples: Samples, how: Literal["removed", "added"]) -> None:
        """Of sorted samples."""
        self.count(((name, span.stop - span.start) for name, span in samples.spans()), how)

    def count(self, counts: Iterable[tuple[str, int]], how: Literal["removed", "added"]) -> None:
        listed = {each.name: each for each in self.changed}
        for name, count in counts:
            setattr(self, how, getattr(self, how) + count)
            if name in listed or len(listed) < MAX_LISTED_CHANNELS:
                change = listed.setdefault(name, Change(name=name))
                setattr(change, how, getattr(change, how) + count)
        self.changed = [listed[name] for name in sorted(listed)]

    def warn(self, text: str) -> None:
        if text not in self.warnings and len(self.warnings) < _MOST_WARNINGS:
            self.warnings.append(text)

    def public(self) -> Mending:
        return Mending(**self.model_dump())


@dataclass(frozen=True, slots=True)
class Step:
    job: Job
    changes: Changeset
    transaction: Transaction


class OverError(Exception):
    """The job has ended, or has gone with its vehicle."""


@dataclass(frozen=True, slots=True)
class Workshop:
    database: Database
    transactions: VehicleTransactions
    merger: Merger
    packets: PacketWriter
    announce: Callable[[TelemetryStored, Samples], Awaitable[None]]
    clock_us: Callable[[], int]
    max_rows: int

    @property
    def room(self) -> int:
        """Removing a row costs several times as much as adding one."""
        return self.max_rows // 6 + 1

    async def find(self, vehicle: int, job: str, session: Session | None = None) -> Job | None:
        found = await self.database["jobs"].find_one({"veh": vehicle, "job": job}, session=session)
        return Job(**found) if found else None

    async def save(self, job: Job, session: Session | None = None) -> None:
        key = {"veh": job.vehicle, "job": job.job}
        await self.database["jobs"].replace_one(key, key | job.model_dump(), True, session=session)

    async def step(self, vehicle: int, key: str, work: Callable[[Step], Awaitable[T]]) -> T:
        async def attempt(transaction: Transaction) -> tuple[T, TelemetryStored | None, int]:
            job = await self.find(vehicle, key, transaction.session)
            if job is None or job.outcome:
                raise OverError
            before, changes = job.model_copy(), Changeset(self.database, vehicle, transaction)
            await changes.directory.load()
            result = await work(Step(job, changes, transaction))
            event = await self._describe(changes, job, before)
            await changes.save(self.clock_us())
            await self.merger.note(changes)
            await self.save(job, transaction.session)
            return result, event, job.retired - before.retired

        result, event, retired = await self.transactions.run(vehicle, attempt)
        MENDED.labels("retired").inc(retired)
        if event:
            MENDED.labels("removed").inc(event.removed)
            MENDED.labels("added").inc(event.stored)
            await self.announce(event, Samples.empty())
        return result

    async def conclude(self, vehicle: int, key: str, outcome: Outcome, error: str | None) -> None:
        async def work(step: Step) -> None:
            step.job.outcome, step.job.error = outcome, error
            if (pending := step.changes.known.standing.pending) and pending["job"] == key:
                await step.changes.restate(pending=None)

        await self.step(vehicle, key, work)

    async def _describe(self, changes: Changeset, job: Job, before: Job) -> TelemetryStored | None:
        extents = [c for each in changes.changed for c in each.channels if c.name != SCHEMA]
        if not extents:
            return None
        first, last = min(each.first for each in extents), max(each.last for each in extents)
        begin, end = job.touched or (first, last + 1)
        job.touched = min(begin, first), max(end, last + 1)
        return TelemetryStored(
            vehicle=job.vehicle,
            stream=DUMP,
            channels=sorted({each.name for each in extents}),
            beg=first,
            end=max(each.end for each in extents),
            stored=job.added - before.added,
            duplicates=0,
            removed=job.removed - before.removed,
            lateness=0,
            intervals=await intervals.revise(changes, DUMP, self.clock_us()),
        )


async def drop_empty(
    changes: Changeset, names: Iterable[str], even_described: bool = False
) -> None:
    """Take those off the list of channels that have nothing left, not even a user's description."""
    directory = changes.directory
    # Without its entry, a channel's samples in the head would count as unsettled again.
    in_head = set(directory.head.whole().samples.names)
    entries = [directory.entries[name] for name in names if name in directory.entries]
    empty = {e.name for e in entries if not (e.count or e.expired)} - in_head - {SCHEMA}
    if empty and not even_described:
        query = {"veh": changes.vehicle, "chn": {"$in": list(empty)}, "declared": {"$ne": {}}}
        found = changes.database["schemas"].find(query, {"chn": 1}, session=changes.session)
        empty -= {each["chn"] async for each in found}
    if empty:
        await schemas.forget(changes, empty)
        for name in empty:
            directory.drop(name)
