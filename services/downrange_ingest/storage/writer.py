"""Storing batches: real rows, synthetic rows and all that describes them, in one transaction."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from downrange.messages import REALTIME, Receipt, TelemetryStored
from downrange_formats.limits import INTERNAL, MAX_CHANNELS, SCHEMA
from downrange_ingest.batch import Batch
from downrange_ingest.mending.editing import Editor
from downrange_ingest.mending.workshop import Workshop
from downrange_ingest.rules.admitting import (
    as_edited,
    check_writable,
    is_admitted,
    is_concerned,
    must_wait,
)
from downrange_ingest.rules.duplicates import same_instant
from downrange_ingest.rules.ends import Steps, infer_ends
from downrange_ingest.rules.preparing import Prepared
from downrange_ingest.rules.slices import MAX_ROWS, transactions
from downrange_ingest.rules.summary import Summary
from downrange_ingest.rules.warnings import conflict_warnings, hiding_warnings, withheld_warning
from downrange_ingest.storage import bounds, intervals, journal, ledger, schemas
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
from downrange_telemetry.samples import LIGHT_SAMPLES, NO_END, Samples
from downrange_telemetry.standing import Standing

Announce = Callable[[TelemetryStored, Samples], Awaitable[None]]


@dataclass(frozen=True, slots=True)
class _Work:
    """What one transaction is to store. `batch` holds sorted samples that all have an end."""

    vehicle: int
    stream: str
    batch: Batch
    steps: Steps
    is_last: bool
    inferred: Mask
    """The samples that came without an end."""


@dataclass(frozen=True, slots=True)
class _Commit:
    fresh: Mask | None
    """None if a replace has more to remove before anything can be stored."""
    removed: int
    event: TelemetryStored | None
    head: Head
    logged: int
    conflicts: Sequence[Samples]


class _EditedError(Exception):
    """A delete or a rename concerns the batch, and must be dealt with first."""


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
        self.workshop = Workshop(
            database, self._transactions, self.merger, self.packets, announce, clock_us, max_rows
        )
        self.editor = Editor(self.workshop, self.settler)

    async def write(self, vehicle: int, stream: str, batches: Sequence[Batch]) -> list[Receipt]:
        """Store batches as if one after the other. Neighbours share a commit, but no replace."""
        groups: list[list[Batch]] = []
        for batch in batches:
            if not groups or batch.replace or groups[-1][-1].replace:
                groups.append([])
            groups[-1].append(batch)
        receipts = []
        for group in groups:
            try:
                receipts += await self._write(vehicle, stream, group)
            except _EditedError:
                receipts += [await self._write_edited(vehicle, stream, each) for each in group]
        return receipts

    async def _write_edited(self, vehicle: int, stream: str, batch: Batch) -> Receipt:
        """Store what the deletes and renames since its reception leave of it."""
        while True:
            standing = await Standing.read(self._database, vehicle)
            edits = await ledger.since_time(self._database, vehicle, batch.received_us)
            left = await asyncio.to_thread(as_edited, batch, edits)
            if standing.pending and must_wait(left, standing.pending):
                await self.editor.finish(vehicle)
                continue
            with suppress(_EditedError):
                [receipt] = await self._write(vehicle, stream, [left])
                if withheld := len(batch.samples) - len(left.samples):
                    receipt.warnings = [*receipt.warnings, withheld_warning(withheld)]
                return receipt

    async def is_first(self, vehicle: int, trouble: str) -> bool:
        """Whether the vehicle has yet to be told of this. `mark_told` ends that."""
        return not await self._database["vehicles"].find_one({"veh": vehicle, "told": trouble})

    async def mark_told(self, vehicle: int, trouble: str) -> None:
        change = {"$addToSet": {"told": trouble}}
        await self._database["vehicles"].update_one({"veh": vehicle}, change)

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
                {"veh": vehicle},
                {"$set": {"name": name, "deleted": False}},
                session=transaction.session,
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
        is_fresh, removed, conflicts = np.zeros(len(samples), bool), 0, list[Samples]()
        hidden: list[str] = []
        for part in parts or ([declares] if whole.replace or whole.lots(stream) else []):
            directory = await self._admit(vehicle, samples.names)
            hidden = await self._hidden_by(vehicle, samples, directory)
            ended, steps, spans = await compute(
                is_light, self._divide, samples[part], directory, whole.guess
            )
            found, inferred = [], samples.end[part] == NO_END
            if len(spans) > 1 or len(parts) > 1:
                # A message that is refused must be stored in no part.
                check_writable(whole, await Standing.read(self._database, vehicle))
            for span in spans:
                is_last = span.stop == len(ended) and (not parts or part is parts[-1])
                batch = replace(whole, samples=ended[span])
                work = _Work(vehicle, stream, batch, steps, is_last, inferred[span])
                fresh, gone = await self._commit(work, conflicts)
                found.append(fresh)
                removed += gone
            is_fresh[part] = np.concatenate(found)
        as_sent = np.empty_like(is_fresh)
        as_sent[order] = is_fresh
        conflicting = np.zeros_like(as_sent)
        if len(rivals := Samples.join(conflicts)):
            conflicting = as_sent & (same_instant(whole.samples, rivals) >= 0)
        stored, doubled = (
            [int(np.count_nonzero(own)) for own in np.split(each, np.cumsum(sizes)[:-1])]
            for each in (as_sent, conflicting)
        )
        return [
            Receipt(
                stored=count,
                duplicates=size - count,
                removed=removed,
                warnings=conflict_warnings(n) + hiding_warnings(hidden, batch.samples.names),
            )
            for batch, count, size, n in zip(group, stored, sizes, doubled, strict=True)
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

    async def _hidden_by(self, vehicle: int, samples: Samples, directory: Directory) -> list[str]:
        """The derived channels under whose names these would be the first samples."""
        if not (new := {n for n in samples.names if not directory[n].has_data} - INTERNAL):
            return []
        query = {"veh": vehicle, "name": {"$in": [n for n, _ in samples.spans() if n in new]}}
        return list(await self._database["formulas"].distinct("name", query))

    async def _commit(self, work: _Work, conflicts: list[Samples]) -> tuple[Mask, int]:
        removed = 0
        while True:
            commit = await self._transactions.run(work.vehicle, partial(self._apply, work))
            removed += commit.removed
            conflicts += commit.conflicts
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
        if not is_admitted(batch, standing := changes.known.standing):
            check_writable(batch, standing)
            if is_concerned(batch, standing):
                raise _EditedError
            if standing.deleted and (len(batch.samples) or batch.lots(work.stream)):
                await changes.restate(deleted=False)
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
            lots = batch.lots(work.stream, changes.known.standing.edit)
            logged = await self.packets.add(work.vehicle, lots, transaction)
        return _Commit(fresh, removed, event, changes.directory.head, logged, changes.conflicts)

    async def _store(self, changes: Changeset, work: _Work) -> Mask:
        samples = await bounds.end_at_stored(changes, work.batch.samples, work.inferred)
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
