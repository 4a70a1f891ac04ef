"""Reading the archive. A stale interval comes from the sample store, so the answer is the same."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

from downrange_runtime.database import Document
from downrange_runtime.tasks import run_together
from downrange_telemetry.archive import segments
from downrange_telemetry.archive.decoding import NO_NUMBERS, Found, Numbers, PartKey, segment_of
from downrange_telemetry.archive.derived import with_derived
from downrange_telemetry.archive.intervals import Archive, Interval, indexes_of
from downrange_telemetry.archive.manifest import Part
from downrange_telemetry.archive.recent import Key, Recent
from downrange_telemetry.archive.segments import CorruptError
from downrange_telemetry.archive.selection import Choice, choose, compose
from downrange_telemetry.channels import Directory, bounds
from downrange_telemetry.samples import Samples
from downrange_telemetry.windows import Windows

T = TypeVar("T")
WEIGHT_AT_ONCE = 1_000_000
_INTERVALS_AT_ONCE = 500

Summarize = Callable[[Document], bool]
"""Says whether a column's summary will do in place of its samples."""


@dataclass(frozen=True, slots=True)
class Chunk:
    samples: Samples
    """By channel, in the order chosen, then ascending. Chunks never share an instant."""
    summaries: Sequence[Document] = ()
    numbers: Numbers | None = None
    """These two stand in for samples, and only a reader that asks for them gets them."""


@dataclass(slots=True)
class _Piece:
    begin: int
    end: int
    is_fresh: bool
    weight: int = 0
    intervals: dict[int, Interval] = field(default_factory=dict)
    parts: dict[PartKey, int] = field(default_factory=dict)
    """How many segments each interval's part has."""


@dataclass(frozen=True, slots=True)
class ArchiveReader:
    archive: Archive
    on_corrupt: Callable[[int, int, str], None]
    """Takes the vehicle, the interval and the cause."""
    weight: int = WEIGHT_AT_ONCE
    recent: Recent = field(default_factory=Recent)

    async def choose(self, vehicle: int, names: Sequence[str]) -> list[Choice]:
        derived = self.archive.settings.derived_for(vehicle)
        return await choose(Directory(self.archive.store, vehicle), derived, names)

    async def read(
        self,
        vehicle: int,
        choices: Sequence[Choice],
        begin: int | None = None,
        end: int | None = None,
        *,
        descending: bool = False,
        summarize: Summarize | None = None,
        as_numbers: bool = False,
    ) -> AsyncIterator[Chunk]:
        """The samples that begin in a range. With `descending`, the latest chunk comes first.

        `summarize` and `as_numbers` are for one plain choice.
        """
        columns = list(dict.fromkeys(column for each in choices for column in each.columns))
        sources = [source for each in choices for source in each.sources]
        begin, end = bounds(sources, begin, end)
        intervals = await self.archive.intervals(vehicle, indexes_of(begin, end))
        pieces = list(self._pieces(intervals, len(columns), begin, end))
        for piece in reversed(pieces) if descending else pieces:
            if piece.is_fresh and (
                chunk := await self._fresh(vehicle, columns, piece, summarize, as_numbers)
            ):
                yield replace(chunk, samples=compose(choices, chunk.samples))
                del chunk
                continue
            names = {each.name for each in sources}
            windows = Windows(self.archive.store, vehicle, names, self.weight // 4)
            derived = [each.derived for each in choices if each.derived]
            async for samples in with_derived(windows, derived, piece.begin, piece.end, descending):
                yield Chunk(await asyncio.to_thread(compose, choices, samples))

    def _pieces(
        self, intervals: list[Interval], columns: int, begin: int, end: int
    ) -> Iterator[_Piece]:
        """Stretches that are all fresh and light enough to read at once, or all stale."""
        piece = None
        for interval in intervals:
            is_fresh = not interval.stale
            parts: Sequence[Part | None] = interval.manifest.parts if is_fresh else [None]
            for part in parts:
                low, high = (part.first, part.last + 1) if part else (interval.begin, interval.end)
                weight = min(part.weight, part.heaviest * columns) if part else 0
                low, high = max(low, begin), min(high, end)
                if low >= high:
                    continue
                if piece and (
                    piece.is_fresh != is_fresh
                    or piece.weight + weight > self.weight
                    or len(piece.intervals) >= _INTERVALS_AT_ONCE
                ):
                    yield piece
                    piece = None
                piece = piece or _Piece(low, high, is_fresh)
                piece.end, piece.weight = high, piece.weight + weight
                piece.intervals[interval.index] = interval
                if part:
                    piece.parts[interval.index, part.id] = part.segments
        if piece:
            yield piece

    async def _fresh(
        self,
        vehicle: int,
        names: list[str],
        piece: _Piece,
        summarize: Summarize | None,
        as_numbers: bool,
    ) -> Chunk | None:
        if as_numbers and not summarize and (parts := await self._numbers(vehicle, names, piece)):
            return _of_numbers(names, piece, parts)
        decode = partial(_as_numbers if as_numbers else _as_samples, names, piece)
        return await self._archived(vehicle, names, piece, summarize, decode)

    async def _numbers(self, vehicle: int, names: list[str], piece: _Piece) -> list[Numbers] | None:
        """Of each part, read only where they are not at hand."""
        keys = {}
        for index, part in piece.parts:
            manifest = piece.intervals[index].manifest
            keys[index, part] = Key(manifest.stamp, manifest.generation, part, names[0])
        held = {part: found for part, key in keys.items() if (found := self.recent.get(key))}
        if missing := {part: count for part, count in piece.parts.items() if part not in held}:
            intervals = {index: piece.intervals[index] for index, _ in missing}
            rest = replace(piece, intervals=intervals, parts=missing)
            if (read := await self._archived(vehicle, names, rest, None, Found.numbers)) is None:
                return None
            for each in missing:
                held[each] = read.get(each, NO_NUMBERS)
                self.recent.put(keys[each], held[each])
        return [held[each] for each in piece.parts]

    async def _archived(
        self,
        vehicle: int,
        names: list[str],
        piece: _Piece,
        summarize: Summarize | None,
        decode: Callable[[Found], T],
    ) -> T | None:
        """None if the piece cannot be read from the archive after all."""
        times, columns = await self._find(vehicle, names, piece, with_data=not summarize)
        # With every segment in hand, no rebuild can have taken one away.
        is_whole = len(times) == sum(piece.parts.values())
        decoded = fault = None
        try:
            Found(times, columns).check_complete()
            summaries = []
            if summarize:
                for each in columns:
                    segments.verify(each)
                summaries = [each for each in columns if summarize(each)]
                columns = [each for each in columns if not summarize(each)]
                needed = set(map(segment_of, columns))
                times = [each for each in times if segment_of(each) in needed]
                await run_together(self._fill("times", times), self._fill("columns", columns))
            decoded = await asyncio.to_thread(decode, Found(times, columns, summaries))
        except CorruptError as error:
            fault = error
        if not fault and is_whole:
            return decoded
        # A rebuild removes the old segments only after its new manifest is in place.
        generations = await self.archive.generations(vehicle, list(piece.intervals))
        if any(
            generations.get(i) != each.manifest.generation for i, each in piece.intervals.items()
        ):
            return None
        if fault:
            self.on_corrupt(vehicle, fault.index, str(fault))
        return decoded

    async def _find(
        self, vehicle: int, names: list[str], piece: _Piece, with_data: bool
    ) -> tuple[list[Document], list[Document]]:
        """The times and the columns of these channels, in one round trip."""
        query = {
            "veh": vehicle,
            "idx": {"$gte": min(piece.intervals), "$lte": max(piece.intervals)},
            "part": {"$in": sorted({part for _, part in piece.parts})},
        }
        of_times = [
            {"$match": query | {"channels": {"$in": names}}},
            {"$set": {"channels": {"$setIntersection": ["$channels", {"$literal": names}]}}},
        ]
        pipeline: list[Document] = [
            {"$match": query | {"chn": {"$in": names}}},
            {"$unionWith": {"coll": "times", "pipeline": of_times}},
            *([] if with_data else [{"$project": {"data": 0}}]),
        ]
        cursor = self.archive.database["columns"].aggregate(pipeline, batchSize=100_000)
        found = [each for each in await cursor.to_list(None) if segment_of(each)[:2] in piece.parts]
        return [each for each in found if "chn" not in each], [e for e in found if "chn" in e]

    async def _fill(self, collection: str, heads: list[Document]) -> None:
        by_id = {each["_id"]: each for each in heads}
        query = {"_id": {"$in": list(by_id)}}
        for each in await self.archive.database[collection].find(query, {"data": 1}).to_list(None):
            by_id[each["_id"]] |= each


def _as_samples(names: list[str], piece: _Piece, found: Found) -> Chunk:
    return Chunk(found.samples(names, piece.begin, piece.end), found.summaries)


def _as_numbers(names: list[str], piece: _Piece, found: Found) -> Chunk:
    if (parts := found.numbers()) is None:
        return _as_samples(names, piece, found)
    return _of_numbers(names, piece, parts.values(), found.summaries)


def _of_numbers(
    names: list[str], piece: _Piece, parts: Iterable[Numbers], summaries: Sequence[Document] = ()
) -> Chunk:
    numbers = Numbers.join(list(parts)).within(piece.begin, piece.end)
    return Chunk(Samples.empty(names), summaries, numbers)
