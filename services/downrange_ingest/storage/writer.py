"""Storing batches: real rows, synthetic rows and all that describes them, in one transaction."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from downrange.messages import REALTIME, Receipt, TelemetryStored
from downrange_formats.limits import INTERNAL, MAX_CHANNELS, SCHEMA
from downrange_ingest.batch import Batch
from downrange_ingest.rules.ends import Steps, infer_ends
from downrange_ingest.rules.preparing import Prepared
from downrange_ingest.rules.slices import MAX_ROWS, transactions
from downrange_ingest.rules.summary import Summary
from downrange_ingest.storage import intervals, journal, schemas
from downrange_ingest.storage.appending import Appender
from downrange_ingest.storage.changeset import Changeset
from downrange_ingest.storage.definitions import Definitions
from downrange_ingest.storage.merging import Merger
from downrange_ingest.storage.packet_log import LOGGED, PacketWriter
from downrange_ingest.storage.replacing import Replacing
from downrange_ingest.storage.retired import Retirer
from downrange_ingest.storage.settling import Settler
from downrange_ingest.storage.transactions import Known, Transaction, VehicleTransactions
from downrange_runtime.database import Database
from downrange_runtime.errors import RefusedError
from downrange_runtime.tasks import compute
from downrange_telemetry.channels import Directory
from downrange_telemetry.head import Head
from downrange_telemetry.layout import Mask
from downrange_telemetry.samples import LIGHT_SAMPLES, Samples

Announce = Callable[[TelemetryStored, Samples], Awaitable[None]]


@dataclass(frozen=True, slots=True)
class _Work:
    """What one transaction is to store. `batch` holds sorted samples that all have an end."""

    vehicle: int
    stream: str
    batch: Batch
    steps: Steps
    is_last: bool


@dataclass(frozen=True, slots=True)
class _Commit:
    fresh: Mask | None
    """None if a replace has more to remove before anything can be stored."""
    removed: int
    event: TelemetryStored | None
    head: Head
    logged: int


class SampleWriter:
    def __init__(
        self,
        database: Database,
        announce: Announce,
        clock_us: Callable[[], int],
        max_rows: int = MAX_ROWS,
        head_us: int = 0,
    ) -> None:
        """Live samples stay in the head for `head_us`. With 0 they go straight to the rows."""
        self._database, self._announce = database, announce
        self._clock_us, self._max_rows, self._head_us = clock_us, max_rows, head_us
        self._transactions = VehicleTransactions(database)
        self.merger = Merger(database, self._transactions, clock_us, max_rows // 20)
        self.settler = Settler(
            database, self._transactions, self.merger, clock_us, head_us, 3 * max_rows
        )
        self.packets = PacketWriter(database, self._transactions, clock_us)
        self._appender = Appender(self._transactions, self.packets, clock_us)
        self.definitions = Definitions(database, self._transactions)
        self.retirer = Retirer(database, self._transactions, clock_us)

    async def write(self, vehicle: int, stream: str, batches: Sequence[Batch]) -> list[Receipt]:
        """Store batches as if one after the other. Neighbours share a commit, but no replace."""
        groups: list[list[Batch]] = []
        for batch in batches:
            if not groups or batch.replace or groups[-1][-1].replace:
                groups.append([])
            groups[-1].append(batch)
        return [each for group in groups for each in await self._write(vehicle, stream, group)]

    def known(self, vehicle: int) -> Known | None:
        return self._transactions.known(vehicle)

    async def append(
        self, vehicle: int, stream: str, batches: Sequence[Batch], basis: Known
    ) -> list[Receipt] | None:
        """As `write` for a few samples, if they need no lookup and `basis` still holds."""
        if any(each.replace for each in batches):
            return None
        whole = Batch.join(batches)
        if await self._append(
            vehicle, stream, replace(whole, samples=whole.samples.sorted()), basis
        ):
            return [Receipt(stored=len(each.samples)) for each in batches]
        return None

    async def _append(
        self, vehicle: int, stream: str, batch: Batch, basis: Known | None = None
    ) -> bool:
        if not self._is_for_head(stream):
            return False
        if done := await self._appender.append(vehicle, batch, basis):
            LOGGED.inc(sum(len(each.packets) for each in batch.received))
            await self._announce(done.event, done.samples)
            await self.settler.watch(vehicle, done.head)
        return bool(done)

    def _is_for_head(self, stream: str) -> bool:
        return bool(self._head_us) and stream == REALTIME

    async def name(self, vehicle: int, name: str) -> None:
        async def work(transaction: Transaction) -> None:
            await self._database["vehicles"].update_one(
                {"veh": vehicle}, {"$set": {"name": name}}, session=transaction.session
            )

        await self._transactions.run(vehicle, work)

    async def _write(self, vehicle: int, stream: str, group: list[Batch]) -> list[Receipt]:
        sizes = [len(each.samples) for each in group]
        whole = Batch.join(group)
        is_light = len(whole.samples) <= LIGHT_SAMPLES
        order = await compute(is_light, whole.samples.order)
        samples = whole.samples[order]
        if await self._append(vehicle, stream, replace(whole, samples=samples)):
            return [Receipt(stored=size) for size in sizes]
        # `_schema` goes first, because it says how the other channels are stored.
        declares = samples.among({SCHEMA})
        parts = [part for part in (declares, ~declares) if part.any()]
        is_fresh, removed = np.zeros(len(samples), bool), 0
        for part in parts or ([declares] if whole.replace or whole.lots(stream) else []):
            directory = await self._admit(vehicle, samples.names)
            ended, steps, spans = await compute(
                is_light, self._divide, samples[part], directory, whole.guess
            )
            found = []
            for span in spans:
                is_last = span.stop == len(ended) and (not parts or part is parts[-1])
                work = _Work(vehicle, stream, replace(whole, samples=ended[span]), steps, is_last)
                fresh, gone = await self._commit(work)
                found.append(fresh)
                removed += gone
            is_fresh[part] = np.concatenate(found)
        as_sent = np.empty_like(is_fresh)
        as_sent[order] = is_fresh
        stored = map(np.count_nonzero, np.split(as_sent, np.cumsum(sizes)[:-1]))
        return [
            Receipt(stored=int(count), duplicates=size - int(count), removed=removed)
            for count, size in zip(stored, sizes, strict=True)
        ]

    def _divide(
        self, samples: Samples, directory: Directory, guess: Prepared | None
    ) -> tuple[Samples, Steps, list[slice]]:
        """The samples with their ends, what was learned from them, and each transaction's part."""
        if guess and guess.spacing and guess.spacing.samples is samples:
            ended, steps = guess.spacing.infer(directory.__getitem__)
        else:
            ended, steps = infer_ends(samples, directory.__getitem__)
        if guess and guess.samples is ended:
            return ended, steps, [slice(0, len(ended))]
        return ended, steps, transactions(ended, self._max_rows)

    async def _admit(self, vehicle: int, names: Sequence[str]) -> Directory:
        directory = await self._transactions.directory(vehicle, names)
        if new := len(set(names) - directory.entries.keys() - INTERNAL):
            known = await self._database["vehicles"].find_one({"veh": vehicle}) or {}
            if (total := known.get("channels", 0) + new) > MAX_CHANNELS:
                raise RefusedError(
                    f"vehicle {vehicle} would have {total:,} channels; "
                    f"the limit is {MAX_CHANNELS:,}",
                    code="too_many_channels",
                )
        return directory

    async def _commit(self, work: _Work) -> tuple[Mask, int]:
        removed = 0
        while True:
            commit = await self._transactions.run(work.vehicle, partial(self._apply, work))
            removed += commit.removed
            LOGGED.inc(commit.logged)
            if commit.event:
                samples = work.batch.samples
                if commit.fresh is None or not work.batch.redelivered:
                    samples = samples[slice(0) if commit.fresh is None else commit.fresh]
                await self._announce(commit.event, samples)
            if commit.fresh is not None:
                await self.settler.watch(work.vehicle, commit.head)
                return commit.fresh, removed

    async def _apply(self, work: _Work, transaction: Transaction) -> _Commit:
        batch = work.batch
        changes = Changeset(self._database, work.vehicle, transaction, batch.guess)
        await changes.directory.load([*batch.samples.names, SCHEMA])
        fresh: Mask | None
        removed = 0
        if batch.replace is None:
            fresh = await self._store(changes, work)
        elif await (replacing := Replacing(changes, batch.replace)).has_stored(batch.digest):
            fresh = np.zeros(len(batch.samples), bool)
        else:
            # Removing a row costs several times as much as adding one.
            cleared = await replacing.clear(batch.samples.names, self._max_rows // 6 + 1)
            fresh = await self._store(changes, work) if cleared else None
            removed = replacing.removed
            if cleared and work.is_last:
                await replacing.mark_stored(batch.digest)
        if batch.redelivered:
            # The first delivery may have been committed and never announced.
            changes.changed.append(await asyncio.to_thread(Summary.of, batch.samples))
        event = await self._describe(changes, work, fresh, removed)
        await changes.save(self._clock_us())
        await self.merger.note(changes)
        logged = 0
        if work.is_last and fresh is not None:
            logged = await self.packets.add(work.vehicle, batch.lots(work.stream), transaction)
        return _Commit(fresh, removed, event, changes.directory.head, logged)

    async def _store(self, changes: Changeset, work: _Work) -> Mask:
        samples = work.batch.samples
        is_live = self._is_for_head(work.stream) and not work.batch.replace
        lasts = [changes.directory[name].last for name in samples.names]
        fresh = await (changes.store_live if is_live and len(samples) else changes.store)(samples)
        added = samples[fresh]
        await journal.note_samples(changes, work.stream, added, lasts, self._clock_us())
        # Saying an old description again makes it current, but a second delivery must not.
        await schemas.declare(changes, added if work.batch.redelivered else samples)
        await schemas.infer(changes, added, work.batch.hints)
        for name, _ in added.spans() if work.steps else ():
            changes.directory[name].steps = work.steps[name]
        return fresh

    async def _describe(
        self, changes: Changeset, work: _Work, fresh: Mask | None, removed: int
    ) -> TelemetryStored | None:
        changed = [each.channels for each in changes.changed if each.channels]
        names = {channel.name for each in changed for channel in each}
        # Ingest's own `_schema` samples last for weeks, and would drown the times that matter.
        if SCHEMA not in work.batch.samples.names:
            changed = [each for each in changed if any(c.name != SCHEMA for c in each)]
            names.discard(SCHEMA)
        times = [(channel.first, channel.end) for each in changed for channel in each]
        if work.batch.replace and work.batch.redelivered:
            names.update(work.batch.samples.names)
            times.append((work.batch.replace.begin, work.batch.replace.end))
        if not times:
            return None
        stored = 0 if fresh is None else int(np.count_nonzero(fresh))
        return TelemetryStored(
            vehicle=work.vehicle,
            stream=work.stream,
            channels=sorted(names),
            beg=min(beg for beg, _ in times),
            end=max(end for _, end in times),
            stored=stored,
            duplicates=0 if fresh is None else len(fresh) - stored,
            removed=removed,
            lateness=changes.lateness,
            intervals=await intervals.revise(changes, work.stream, self._clock_us()),
        )
