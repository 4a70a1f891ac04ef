"""Writing an interval. New segments are written beside the old, and one update switches over."""

import asyncio
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import bson
import numpy as np
from bson.raw_bson import RawBSONDocument
from pymongo import DeleteMany, ReturnDocument, UpdateOne

from downrange.archive_messages import ArchiveRebuilt
from downrange_backfiller.runs import Run
from downrange_formats.times import now_us
from downrange_telemetry.archive import segments
from downrange_telemetry.archive.derived import with_derived
from downrange_telemetry.archive.groups import form_groups
from downrange_telemetry.archive.intervals import Archive, Interval, indexes_of
from downrange_telemetry.archive.manifest import Basis, Manifest, Part
from downrange_telemetry.samples import Samples
from downrange_telemetry.values import TEXT
from downrange_telemetry.windows import Windows

WEIGHT_AT_ONCE = 1_100_000
# Numbers shrink as they are encoded. Large values may not, and are then copied several times.
_BULK_FACTOR = 4
# A part's id starts with its build's generation, so that older ones are known by being lower.
_PART_BITS = 24
_MAX_PARTS = 500
_BUILDING_US = 30 * 10**6
_COMMIT_S = 0.05
_SEGMENTS = ("times", "columns")


@dataclass(frozen=True, slots=True)
class Builder:
    archive: Archive
    weight: int = WEIGHT_AT_ONCE

    async def rebuild(self, vehicle: int, index: int, job: str | None) -> ArchiveRebuilt:
        while True:
            generation = await self._start(vehicle, index)
            # Before the data, so that whatever arrives from here on leaves the interval stale.
            while not (interval := await self.archive.interval(vehicle, index, committed=True)):
                await asyncio.sleep(_COMMIT_S)
            build = _Build(self, vehicle, interval, generation, segments.MAX_SEGMENT_ROWS)
            if done := await build.run([], [interval.begin], interval.basis):
                return done.model_copy(update={"job": job})
            # A build or a purge that started later has ended first.
            latest = await self.archive.interval(vehicle, index)
            if latest and not latest.stale and not latest.manifest.filling:
                return _describe(vehicle, latest, latest.basis, latest.manifest.parts, job)

    async def extend(
        self, vehicle: int, interval: Interval, run: Run, pool: Executor
    ) -> ArchiveRebuilt | None:
        """Add what the run's commits changed. None if only a rebuild will do."""
        revisions, first = run.revisions, run.first
        manifest, basis = interval.manifest, interval.basis._replace(revision=max(revisions))
        built = manifest.basis or basis._replace(revision=0)
        follows = all(each in revisions for each in range(built.revision + 1, basis.revision))
        if not follows or built[1:] != basis[1:] or manifest.corrupt:
            return None
        kept = [part for part in manifest.parts if part.last < first]
        if len(kept) >= _MAX_PARTS:
            return None
        begin = min([first, *(part.first for part in manifest.parts[len(kept) :])])
        generation = await self._start(vehicle, interval.index)
        rows = min(self.archive.settings.max_segment_size, segments.MAX_SEGMENT_ROWS)
        # Commits that we have not heard of yet get into the last part, so the next run rewrites it.
        # It is kept short, or else it would grow with each run.
        is_behind = interval.basis.revision > basis.revision and run.newest > begin
        starts = [begin, run.newest] if is_behind else [begin]
        build = _Build(self, vehicle, interval, generation, rows, pool)
        return await build.run(kept, starts, basis)

    async def purge(self, vehicle: int) -> dict[str, int]:
        """An interval whose rows have been retired is the only copy, and stays."""
        found = await self.archive.intervals(vehicle, indexes_of(None, None))
        intervals = [each for each in found if not each.manifest.pinned]
        generation = {"$add": [{"$ifNull": ["$started", 0]}, 1]}
        emptied = _switched(generation, None, [], False) | {"started": generation}
        writes = [
            UpdateOne(
                {"veh": vehicle, "idx": each.index},
                [{"$set": emptied | {"seen": each.basis}}],
                True,
            )
            for each in intervals
        ]
        if writes:
            await self.archive.database["manifests"].bulk_write(writes)
            # Read after the switch, because only a current part can be pinned.
            query = {"veh": vehicle, "idx": {"$in": [each.index for each in intervals]}}
            switched = await self.archive.database["manifests"].find(query).to_list(None)
            await self.remove([_unused(each) for each in switched])
        parts = [each.manifest.parts for each in intervals if each.manifest.parts]
        purged = {"intervals": len(parts), "bytes": sum(p.bytes for each in parts for p in each)}
        return purged | ({"kept": kept} if (kept := len(found) - len(intervals)) else {})

    async def remove(self, queries: Sequence[dict[str, Any]]) -> None:
        for name in _SEGMENTS if queries else ():
            await self.archive.database[name].bulk_write([DeleteMany(each) for each in queries])

    async def _start(self, vehicle: int, index: int) -> int:
        started = await self.archive.database["manifests"].find_one_and_update(
            {"veh": vehicle, "idx": index},
            {
                "$inc": {"started": 1},
                "$set": {"building_until": now_us() + _BUILDING_US},
                "$setOnInsert": {"generation": 0},
            },
            upsert=True,
            return_document=ReturnDocument.AFTER,
        )
        return int(started["started"])


@dataclass(frozen=True, slots=True)
class _Build:
    builder: Builder
    vehicle: int
    interval: Interval
    generation: int
    max_rows: int
    filler_pool: Executor | None = None

    async def run(self, kept: list[Part], starts: list[int], basis: Basis) -> ArchiveRebuilt | None:
        """Write from the first of `starts` on, and begin a new part at each of them."""
        key = {"veh": self.vehicle, "idx": self.interval.index}
        manifests = self.builder.archive.database["manifests"]
        ours = key | {"part": {"$gte": self._part(0), "$lt": self._part(1 << _PART_BITS)}}
        try:
            written: list[Part] = []
            for begin, end in pairwise([*starts, self.interval.end]):
                await self._write(written, begin, end)
        except BaseException:
            # What a kill leaves behind, the interval's next build removes.
            with suppress(Exception):
                await asyncio.wait_for(self.builder.remove([ours]), 2)
            raise
        parts = [*kept, *written]
        expected: Any = {"$lt": self.generation}
        filling = False
        if self.filler_pool:
            expected = self.interval.manifest.generation
            # Parts that are as large as memory allows would come out of a merge the same.
            filling = 2 * sum(part.weight for part in parts) < len(parts) * self.builder.weight
        change = _switched(self.generation, basis, parts, filling) | {"seen": basis}
        switched = await manifests.find_one_and_update(
            key | {"generation": expected}, {"$set": change}, return_document=ReturnDocument.AFTER
        )
        if not switched:
            await self.builder.remove([ours])
            return None
        await self.builder.remove([_unused(switched)])
        return _describe(self.vehicle, self.interval, basis, parts, None)

    def _part(self, number: int) -> int:
        return (self.generation << _PART_BITS) + number

    async def _write(self, parts: list[Part], begin: int, end: int) -> None:
        archive = self.builder.archive
        windows = Windows(archive.store, self.vehicle, None, self.builder.weight, _BULK_FACTOR)
        derived = archive.settings.derived_for(self.vehicle)
        async for samples in with_derived(windows, derived, begin, end):
            part, documents = await asyncio.get_running_loop().run_in_executor(
                self.filler_pool, self._encode, samples, self._part(len(parts))
            )
            del samples
            for name, each in zip(_SEGMENTS, documents, strict=True):
                await archive.database[name].insert_many(each)
            await archive.database["manifests"].update_one(
                {"veh": self.vehicle, "idx": self.interval.index},
                {"$set": {"building_until": now_us() + _BUILDING_US}},
            )
            parts.append(part)

    def _encode(self, samples: Samples, part: int) -> tuple[Part, list[list[RawBSONDocument]]]:
        settings = self.builder.archive.settings
        groups = form_groups(samples, settings.sparse_groups, settings.minimum_group_overlap)
        place = {"veh": self.vehicle, "idx": self.interval.index, "part": part}
        documents = [
            [RawBSONDocument(bson.encode({"_id": bson.ObjectId()} | each)) for each in made]
            for made in segments.encode(samples, groups, place, self.max_rows)
        ]
        spans = list(samples.spans())
        pooled = np.maximum.reduceat(samples.kind, [span.start for _, span in spans]) >= TEXT
        weights = [
            samples[span].weight() if is_pooled else span.stop - span.start
            for (_, span), is_pooled in zip(spans, pooled.tolist(), strict=True)
        ]
        return Part(
            id=part,
            first=min(int(each.beg[0]) for each in groups),
            last=max(int(each.beg[-1]) for each in groups),
            samples=sum(s.stop - s.start for name, s in spans if not name.startswith("_")),
            bytes=sum(len(each.raw) for made in documents for each in made),
            segments=len(documents[0]),
            groups=len(groups),
            weight=sum(weights),
            heaviest=max(weights),
        ), documents


def _switched(
    generation: Any, basis: Basis | None, parts: list[Part], filling: bool
) -> dict[str, Any]:
    cleared = {"corrupt": False, "arrivals": None, "building_until": 0, "stamp": bson.ObjectId()}
    return {"generation": generation, "basis": basis, "parts": parts, "filling": filling} | cleared


def _unused(document: dict[str, Any]) -> dict[str, Any]:
    """The segments of older builds than this manifest's, but for those that are still needed."""
    manifest = Manifest.of(document)
    needed = [*(part.id for part in manifest.parts), *manifest.pinned]
    older = {"$lt": manifest.generation << _PART_BITS, "$nin": needed}
    return {"veh": document["veh"], "idx": document["idx"], "part": older}


def _describe(
    vehicle: int, interval: Interval, basis: Basis, parts: list[Part], job: str | None
) -> ArchiveRebuilt:
    return ArchiveRebuilt(
        vehicle=vehicle,
        index=interval.index,
        beg=interval.begin,
        end=interval.end,
        revision=basis.revision,
        samples=sum(part.samples for part in parts),
        bytes=sum(part.bytes for part in parts),
        job=job,
    )
