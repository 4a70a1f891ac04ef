"""Reading the archive. What is stale comes from the sample store, so the answer is the same."""

import asyncio
from collections.abc import AsyncIterator, Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np

from downrange_runtime.database import Document
from downrange_runtime.tasks import compute, run_together
from downrange_telemetry.archive import segments
from downrange_telemetry.archive.decoding import NO_NUMBERS, Found, Numbers, PartKey, segment_of
from downrange_telemetry.archive.derived import with_derived
from downrange_telemetry.archive.intervals import Archive, Interval, indexes_of
from downrange_telemetry.archive.segments import CorruptError
from downrange_telemetry.archive.selection import Choice, Stamps, choose, compose
from downrange_telemetry.channels import bounds
from downrange_telemetry.derived.reading import derive
from downrange_telemetry.layout import whole_range
from downrange_telemetry.reader import SampleReader
from downrange_telemetry.recent import Recent
from downrange_telemetry.samples import LIGHT_NUMBERS, Samples
from downrange_telemetry.windows import Windows

T = TypeVar("T")
WEIGHT_AT_ONCE = 1_000_000
_INTERVALS_AT_ONCE = 500
_BYTES_PER_PART, _BYTES_PER_SAMPLE = 2_000, 33

Summarize = Callable[[Document], bool]
"""Says whether a column's summary will do in place of its samples."""


@dataclass(frozen=True, slots=True)
class Chunk:
    samples: Samples
    """By channel, in the order chosen, then ascending. Chunks never share an instant."""
    summaries: Sequence[Document] = ()
    numbers: Sequence[Numbers] = ()
    """These two stand in for samples, and only a reader that asks for them gets them."""

    def in_lots(self) -> Iterator["Chunk"]:
        """As `Samples.in_lots`. What stands in for samples is small, and comes with the first."""
        lots = self.samples.in_lots()
        yield replace(self, samples=next(lots))
        yield from map(Chunk, lots)


@dataclass(slots=True)
class _Piece:
    begin: int
    end: int
    is_fresh: bool
    weight: int = 0
    is_light: bool = False
    is_cut: bool = False
    """Its last part reaches into what is stale, so no summary of it will do."""
    intervals: dict[int, Interval] = field(default_factory=dict)
    parts: dict[PartKey, int] = field(default_factory=dict)
    """How many segments each interval's part has."""

    def keys(self, column: str) -> dict[PartKey, Hashable]:
        """Under which a column of each part may be kept. Old manifests have no stamp."""
        return {
            (index, part): (stamp, part, column)
            for index, part in self.parts
            if (stamp := self.intervals[index].manifest.stamp)
        }


@dataclass(frozen=True, slots=True)
class ArchiveReader:
    archive: Archive
    on_corrupt: Callable[[int, int, str], None]
    """Takes the vehicle, the interval and the cause."""
    weight: int = WEIGHT_AT_ONCE
    recent_numbers: Recent[Numbers] = field(default_factory=lambda: Recent(32 * 2**20))
    recent_samples: Recent[Samples] = field(default_factory=lambda: Recent(8 * 2**20))
    recent_intervals: Recent[list[Interval]] = field(default_factory=lambda: Recent(8 * 2**20))

    async def choose(self, vehicle: int, names: Sequence[str]) -> list[Choice]:
        return await choose(self.archive, vehicle, names)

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
        stamps = frozenset(stamp for each in choices for stamp in each.stamps)
        key = vehicle, indexes_of(begin, end), stamps
        known = self.recent_intervals.get(key)
        intervals = known or await self._look_up(*key)
        pieces = list(self._pieces(intervals, len(columns), begin, end))
        is_numeric = all(each.is_numeric for each in choices)
        formulas = [each.formula for each in choices if each.formula]
        work_out = partial(derive, self.archive.store, vehicle, formulas)
        for piece in reversed(pieces) if descending else pieces:
            piece.is_light = is_numeric and piece.weight <= LIGHT_NUMBERS
            if piece.is_fresh and (
                chunk := await self._fresh(vehicle, columns, piece, summarize, as_numbers)
            ):
                made = await work_out(chunk.samples)
                yield replace(chunk, samples=compose(choices, chunk.samples, made))
                del chunk, made
                continue
            if known:
                # It was built again, or purged, since it was looked up.
                self.recent_intervals.drop(key)
                anew = [replace(each, stamps=frozenset([None])) for each in choices]
                async for chunk in self.read(
                    vehicle,
                    anew,
                    piece.begin,
                    piece.end,
                    descending=descending,
                    summarize=summarize,
                    as_numbers=as_numbers,
                ):
                    yield chunk
                continue
            names = {each.name for each in sources}
            windows = Windows(self.archive.store, vehicle, names, self.weight // 4)
            derived = [each.derived for each in choices if each.derived]
            async for samples in with_derived(windows, derived, piece.begin, piece.end, descending):
                made = await work_out(samples)
                yield Chunk(await asyncio.to_thread(compose, choices, samples, made))

    async def _holding(self, vehicle: int, choices: Sequence[Choice], time: int) -> Chunk:
        """The samples that began before a time and last past it, which `read` leaves out."""
        store, parts = SampleReader(self.archive.store), []
        for choice in choices:
            held = [
                part.samples[part.samples.beg < time]
                for source in choice.sources
                if source.first < time < source.end
                async for part in store.fetch(vehicle, source.name, time, time + 1)
            ]
            if choice.is_derived or choice.is_whole:
                # Their values take more than the samples that hold.
                begs = sorted({beg for each in held for beg in each.beg.tolist()})
                held = [
                    chunk.samples[chunk.samples.end > time]
                    for beg in begs
                    async for chunk in self.read(vehicle, [choice], beg, beg + 1)
                ]
                parts.append(Samples.join(held).only(choice.name))
            else:
                parts.append(choice.make(Samples.join(held).canonical()))
        return Chunk(Samples.join(parts))

    async def overlapping(
        self, vehicle: int, choices: Sequence[Choice], begin: int | None, end: int | None
    ) -> AsyncIterator[Chunk]:
        """As `read`, after the samples that still hold when the range begins."""
        if begin is not None and begin != end:
            yield await self._holding(vehicle, choices, begin)
        async for chunk in self.read(vehicle, choices, begin, end):
            yield chunk

    async def _look_up(self, vehicle: int, indexes: range, stamps: Stamps) -> list[Interval]:
        intervals = await self.archive.intervals(vehicle, indexes)
        # A stale one turns fresh without a change to any channel.
        if stamps and None not in stamps and not any(each.stale for each in intervals):
            size = _BYTES_PER_PART * sum(len(each.manifest.parts) or 1 for each in intervals)
            self.recent_intervals.put((vehicle, indexes, stamps), intervals, size)
        return intervals

    def _pieces(
        self, intervals: list[Interval], columns: int, begin: int, end: int
    ) -> Iterator[_Piece]:
        """Stretches that are all fresh and light enough to read at once, or all stale."""
        piece = None
        for interval in intervals:
            until = interval.built_until
            for part in *interval.manifest.parts, None:
                is_fresh = part is not None
                low, high = (
                    (part.first, min(part.last + 1, until)) if part else (until, interval.end)
                )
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
                    piece.is_cut |= part.last >= until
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
        summarize = None if piece.is_cut else summarize
        if as_numbers and not summarize and (parts := await self._numbers(vehicle, names, piece)):
            return _of_numbers(names, piece, parts)
        if piece.is_light and len(names) == 1 and not (as_numbers or summarize):
            return await self._light(vehicle, names, piece)
        decode = partial(_as_numbers if as_numbers else _as_samples, names, piece)
        return await self._archived(vehicle, names, piece, summarize, decode)

    async def _light(self, vehicle: int, names: list[str], piece: _Piece) -> Chunk | None:
        """One channel's parts are decoded whole, because the next page lies in the same ones."""
        key = tuple(piece.keys(names[0]).values())
        if (samples := self.recent_samples.get(key)) is None:
            samples = await self._archived(vehicle, names, piece, None, partial(_whole, names))
            if samples is None:
                return None
            if len(key) == len(piece.parts):
                self.recent_samples.put(key, samples, _BYTES_PER_SAMPLE * len(samples))
        return Chunk(samples[slice(*np.searchsorted(samples.beg, [piece.begin, piece.end]))])

    async def _numbers(self, vehicle: int, names: list[str], piece: _Piece) -> list[Numbers] | None:
        """Of each part, read only where they are not at hand."""
        keys, recent = piece.keys(names[0]), self.recent_numbers
        held = {part: found for part, key in keys.items() if (found := recent.get(key))}
        if missing := {part: count for part, count in piece.parts.items() if part not in held}:
            intervals = {index: piece.intervals[index] for index, _ in missing}
            rest = replace(piece, intervals=intervals, parts=missing)
            if (read := await self._archived(vehicle, names, rest, None, Found.numbers)) is None:
                return None
            for each in missing:
                held[each] = numbers = read.get(each, NO_NUMBERS)
                if each in keys:
                    recent.put(keys[each], numbers, numbers.beg.nbytes + numbers.val.nbytes)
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
            decoded = await compute(piece.is_light, decode, Found(times, columns, summaries))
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


def _whole(names: list[str], found: Found) -> Samples:
    return found.samples(names, *whole_range(None, None))


def _as_samples(names: list[str], piece: _Piece, found: Found) -> Chunk:
    return Chunk(found.samples(names, piece.begin, piece.end), found.summaries)


def _as_numbers(names: list[str], piece: _Piece, found: Found) -> Chunk:
    if (parts := found.numbers()) is None:
        return _as_samples(names, piece, found)
    return _of_numbers(names, piece, parts.values(), found.summaries)


def _of_numbers(
    names: list[str], piece: _Piece, parts: Iterable[Numbers], summaries: Sequence[Document] = ()
) -> Chunk:
    numbers = [each.within(piece.begin, piece.end) for each in parts]
    return Chunk(Samples.empty(names), summaries, numbers)
