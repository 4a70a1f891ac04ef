"""Reprocessing, a window of packet time in each step.

A step notes in the log that the current definition has decoded its packets. So none is taken
twice, wherever its new time lies.
"""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from downrange.mending_messages import MAX_LISTED_CHANNELS, Reprocess
from downrange.messages import DUMP
from downrange_formats.definitions import AnyDecoder
from downrange_formats.errors import quote
from downrange_formats.limits import INTERNAL, MAX_CHANNELS
from downrange_ingest.mending.editing import Editor
from downrange_ingest.mending.exchanging import difference, exchange, of_changed_channels
from downrange_ingest.mending.redecoding import Lot, Redecoded, TooManyError, redecode
from downrange_ingest.mending.workshop import Job, Step, Workshop, drop_empty
from downrange_ingest.storage import journal, ledger, schemas
from downrange_ingest.storage.clearing import SAMPLES_PER_ROW
from downrange_ingest.storage.definitions import Definitions
from downrange_ingest.storage.settling import Settler
from downrange_runtime.database import Document
from downrange_runtime.errors import RefusedError
from downrange_telemetry import packets
from downrange_telemetry.layout import INTERVAL_US, SHORT_US, whole_range
from downrange_telemetry.packet_log import BYTES_AT_ONCE, PacketLog
from downrange_telemetry.packets import BEFORE_LEDGER, Packets, Source
from downrange_telemetry.standing import meeting

_FIRST_PACKETS, _MOST_PACKETS, _GROWTH = 50, 50_000, 8
_DOCUMENTS_AT_ONCE = 2_000
_EXPIRED = "Packets were left alone where retention has left only means."
_MOST_NAMED = 10
_REVIVED = (
    "{} gets samples that you had deleted or replaced: the definition gives them another name or "
    "time. If they are to stay away, delete them again after the reprocess."
)
_UNKNOWN = (
    "Packets of the definition {} were left alone: it is not kept, so what they gave is unknown."
)


@dataclass
class _Run:
    """What one process remembers between the steps of a job."""

    packets: int = _FIRST_PACKETS
    last_begin: int | None = None
    decoders: dict[str, "AnyDecoder | None"] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Reprocessor:
    workshop: Workshop
    definitions: Definitions
    editor: Editor
    settler: Settler

    async def start(self, request: Reprocess, by: str | None = None) -> Job:
        workshop, vehicle = self.workshop, request.vehicle
        if repeated := await workshop.find(vehicle, request.job):
            return repeated
        if not (current := await self.definitions.current(vehicle)):
            raise RefusedError(
                f"Vehicle {vehicle} has no XTCE or dictionary to decode packets with. Register one "
                f"with `downrange telemetry register FILE --vehicle {vehicle}`.",
                code="no_xtce",
            )
        span = whole_range(request.begin, request.end)
        apids = await PacketLog(workshop.database, vehicle, None, *span).summary()
        job = Job(**request.model_dump(), kind="reprocess", created=workshop.clock_us())
        job.by = by or request.by
        job.definition, job.total = current, sum(each["packets"] for each in apids)
        if not job.total:
            job.warn("No packets are kept in that range.")
            job.outcome = "done"
        key = {"veh": vehicle, "job": job.job}
        await workshop.database["jobs"].update_one(key, {"$setOnInsert": job.model_dump()}, True)
        return job

    async def run(self, job: Job, require_room: Callable[[], Awaitable[None]]) -> None:
        run, vehicle = _Run(), job.vehicle
        while True:
            if await self.definitions.current(vehicle) != job.definition:
                raise RefusedError("Another definition was registered meanwhile. Reprocess again.")
            await require_room()
            await self.editor.finish(vehicle)
            with suppress(TooManyError):
                if await self.workshop.step(
                    vehicle, job.job, lambda step: self._advance(step, run)
                ):
                    break
        await self.settler.settle(vehicle)
        await self.workshop.step(vehicle, job.job, _close)

    async def _advance(self, step: Step, run: _Run) -> bool:
        """Whether no packet is left."""
        job, changes = step.job, step.changes
        if changes.known.standing.pending:
            return False
        begin, end = whole_range(job.begin, job.end)
        begin = begin if job.done_until is None else job.done_until
        if begin == run.last_begin:
            # The attempt before came to nothing, perhaps because it took too long.
            run.packets = max(1, run.packets // 4)
        run.last_begin = begin
        documents, end = await self._documents(step, begin, end)
        if not documents:
            return True
        logged = await asyncio.to_thread(lambda: list(map(packets.decode, documents)))
        times = np.sort(np.concatenate([each.time for each in logged]))
        times = times[(times >= begin) & (times < end)]
        job.done_until = end = int(times[run.packets - 1]) + 1 if len(times) > run.packets else end
        job.progress = min(0.99, job.progress + int((times < end).sum()) / job.total)
        frozen = [(a - SHORT_US, b) for a, b in changes.known.standing.frozen_spans]
        chosen: dict[Source, list[Packets]] = defaultdict(list)
        taken, rests = [], []
        for document, own in zip(documents, logged, strict=True):
            source, is_in = packets.source_of(document), (own.time >= begin) & (own.time < end)
            if (is_frozen := is_in & meeting(frozen, own.time, own.time)).any():
                job.warn(_EXPIRED)
            if (is_in := is_in & ~is_frozen).any() and await self._can_decode(job, source, run):
                chosen[source].append(own[is_in])
                taken.append(document)
                rests.append((source, own[~is_in]))
        lots = [(source, _in_order(Packets.join(parts))) for source, parts in chosen.items()]
        if count := sum(len(own) for source, own in lots if _is_stale(source, job)):
            job.packets += count
            found = await self._redecode(step, lots, run)
            for name in sorted(found.revived)[:_MOST_NAMED]:
                job.warn(_REVIVED.format(quote(name)))
            if job.dry_run:
                old, new = await asyncio.to_thread(of_changed_channels, found.old, found.new)
                job.tally(await asyncio.to_thread(difference, old, new), "removed")
                job.tally(await asyncio.to_thread(difference, new, old), "added")
            else:
                await self._store(step, found, all(s.after != BEFORE_LEDGER for s in chosen))
                log = self.workshop.packets
                await log.rewrite(job.vehicle, taken, rests + found.staying, step.transaction)
                for source, own in found.moving:
                    await log.put(job.vehicle, source, own, step.transaction)
        return False

    async def _documents(self, step: Step, begin: int, end: int) -> tuple[list[Document], int]:
        """All that have packets from the next one that is due up to a time, which is given too."""
        log, session, current = (
            step.changes.database["packets"],
            step.changes.session,
            step.job.definition,
        )
        query: Document = {"veh": step.job.vehicle, "last": {"$gte": begin}, "first": {"$lt": end}}
        other = {"definition": {"$ne": current}}
        due = query | {
            "idx": {"$gte": begin // INTERVAL_US},
            "$or": [other, {"earlier": {"$elemMatch": other}}],
        }
        first = await log.find_one(due, {"idx": 1}, sort=[("idx", 1)], session=session)
        if begin >= end or not first:
            return [], end
        query["idx"], end = first["idx"], min(end, (first["idx"] + 1) * INTERVAL_US)
        heads = log.find(query, {"first": 1, "size": 1}, session=session).sort("first")
        ids, size, start = list[object](), 0, begin
        for each in await heads.to_list(None):
            if (size > BYTES_AT_ONCE // 4 or len(ids) >= _DOCUMENTS_AT_ONCE) and each[
                "first"
            ] > start:
                end = each["first"]
                break
            ids.append(each["_id"])
            size, start = size + each["size"], max(start, each["first"])
        ours = {"veh": step.job.vehicle, "_id": {"$in": ids}}
        return await log.find(ours, hint="_id_", session=session).to_list(None), end

    async def _can_decode(self, job: Job, source: Source, run: _Run) -> bool:
        assert job.definition
        for version in job.definition, *(each for each, _ in source.decodings):
            if version not in run.decoders:
                run.decoders[version] = await self.definitions.decoder_of(job.vehicle, version)
            if not run.decoders[version]:
                job.warn(_UNKNOWN.format(version))
                return False
        return True

    async def _redecode(self, step: Step, lots: list[Lot], run: _Run) -> Redecoded:
        job, changes = step.job, step.changes
        assert job.definition
        oldest = min(after for s, _ in lots for _, after in [*s.decodings, ("", s.after)])
        edits = await ledger.since_edit(changes.database, job.vehicle, oldest, changes.session)
        decoders = {version: each for version, each in run.decoders.items() if each}
        found = await asyncio.to_thread(redecode, lots, decoders, job.definition, edits)
        count = sum(len(own) for _, own in lots)
        fitting = count * self.workshop.room * SAMPLES_PER_ROW // 2 // max(1, found.decoded)
        run.packets = max(1, min(fitting, _GROWTH * run.packets, _MOST_PACKETS))
        return found

    async def _store(self, step: Step, found: Redecoded, knows_edits: bool) -> None:
        changes = step.changes
        names = {name for name, _ in found.new.spans()} | changes.directory.entries.keys()
        if len(names - INTERNAL) > MAX_CHANNELS:
            raise RefusedError(f"The vehicle would have over {MAX_CHANNELS:,} channels, the limit.")
        old, new = await asyncio.to_thread(of_changed_channels, found.old, found.new)
        removed, added = await exchange(changes, old, new, knows_edits)
        step.job.tally(removed, "removed")
        step.job.tally(added, "added")
        await journal.note_samples(changes, DUMP, added, [], self.workshop.clock_us())
        # Units or labels may have changed where no value has.
        stored = {name for name in found.new.names if changes.directory[name].count}
        await schemas.infer(changes, found.new[found.new.among(stored)], found.hints)


async def _close(step: Step) -> None:
    job, entries = step.job, step.changes.directory.entries
    if not job.dry_run:
        is_listed = len(job.changed) < MAX_LISTED_CHANNELS
        await drop_empty(
            step.changes, [e.name for e in job.changed] if is_listed else list(entries)
        )
    job.outcome = "done"


def _is_stale(source: Source, job: Job) -> bool:
    return {definition for definition, _ in source.decodings} != {job.definition}


def _in_order(own: Packets) -> Packets:
    return own[np.argsort(own.number)]
