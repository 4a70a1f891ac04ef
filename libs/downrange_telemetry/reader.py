"""Reading the sample store: `fetchSamples`, and the lists of vehicles and channels."""

import asyncio
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import aclosing
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from downrange_formats.limits import INTERNAL, MAX_TIME_US
from downrange_formats.times import now_us
from downrange_runtime.database import Database, Document
from downrange_telemetry import raw_rows, real_rows, synthetic
from downrange_telemetry.channels import Channel, Directory
from downrange_telemetry.clocks import FUTURE_US
from downrange_telemetry.cold import in_lots
from downrange_telemetry.derived.formulas import Formulas
from downrange_telemetry.derived.listing import as_channel, described
from downrange_telemetry.layout import (
    BUCKET_US,
    CELLS_PER_ROW,
    MINUTE,
    REAL,
    REAL_US,
    SHORT_US,
    SYN,
    SYN_US,
    TOP,
    Floats,
    Ints,
    Mask,
    buckets_overlapping,
    level_for,
    real_levels,
    whole_range,
)
from downrange_telemetry.neighbours import Neighbours
from downrange_telemetry.rows import RowFinder
from downrange_telemetry.samples import Samples
from downrange_telemetry.standing import Standing
from downrange_telemetry.synthetic import Cells
from downrange_telemetry.values import FLOAT, NUMBERS, from_bson

ROWS_AT_ONCE = 2_000
_IN_A_SNAPSHOT = 200
WEIGHT_AT_ONCE = 300_000
"""As `Samples.weight` counts: some 7 MB, and more than so many rows of ordinary numbers hold."""


@dataclass(frozen=True, slots=True)
class Series:
    """One channel's samples in time order. `min` and `max` are NaN where a sample is real."""

    samples: Samples
    min: Floats
    max: Floats

    def __getitem__(self, which: Ints | Mask) -> Self:
        return type(self)(self.samples[which], self.min[which], self.max[which])


def merge(real: Samples, cells: Cells, level: int) -> Series:
    """Real samples where there are any, and synthetic ones in the gaps between them."""
    real, cells = real.sorted(), Cells.total(cells)
    cell, beg, end = synthetic.fill_gaps(real, cells, level)
    kind, bits = np.full(len(cell), FLOAT, np.uint8), cells.means()[cell].view(np.int64)
    pieces = replace(real, chn=cells.chn[cell], beg=beg, end=end, kind=kind, bits=bits, pool=())
    samples, blank = Samples.join([real, pieces]), np.full(len(real), np.nan)
    low, high = (np.concatenate([blank, bound[cell]]) for bound in (cells.min, cells.max))
    return Series(samples, low, high)[np.lexsort((samples.end, samples.beg))]


@dataclass(frozen=True, slots=True)
class _Window:
    level: int
    begins: range
    """Of the samples that it gives. It may start long before `cells`, for those that still hold."""
    cells: range
    """The time that those samples overlap, widened to whole cells."""

    def take_rows(self, level: int, batch: bytes) -> tuple[Samples, Samples]:
        return self.take(raw_rows.decode(level, batch))

    def take(self, found: Samples) -> tuple[Samples, Samples]:
        """The samples that it gives, and the bare times of others, which cut its means too."""
        found = found[found.overlapping(self.cells.start, self.cells.stop)]
        is_given = found.beginning(self.begins.start, self.begins.stop)
        others = found[np.flatnonzero(~is_given & bool(self.level))]
        bare = replace(others, kind=np.full_like(others.kind, FLOAT), pool=())
        return found[is_given].compacted(), bare


class SampleReader:
    def __init__(
        self, database: Database, rows_at_once: int = ROWS_AT_ONCE, weight: int = WEIGHT_AT_ONCE
    ) -> None:
        self._database, self._rows_at_once, self._weight = database, rows_at_once, weight

    async def fetch(
        self,
        vehicle: int,
        name: str,
        begin: int | None = None,
        end: int | None = None,
        min_duration: int = 0,
    ) -> AsyncIterator[Series]:
        """The samples that overlap a range, in parts of bounded size, each from one instant."""
        level = level_for(min_duration)
        step = SYN_US[level] if level else 1
        begin, end = whole_range(begin, end)
        # Whole cells are read, so that how a cell is cut does not depend on the range asked for.
        start, stop = begin // step * step, -(-end // step) * step
        # Samples that begin before `after` have been given. `width` is set while rows are heavy.
        after, width = min(start, -MAX_TIME_US), 0
        while after < stop and begin < end:
            low = max(start, after // step * step)
            async with self._database.snapshot() as session:
                directory = Directory(self._database, vehicle, session)
                await directory.load([name])
                finder, channel = RowFinder(self._database, vehicle, session), directory[name]
                high = await self._window_end(finder, channel, level, low, stop)
                stretches: list[Document] = []
                if channel.cold and level < MINUTE:
                    stretches, high = await self._cold(finder, name, low, high, step)
                high = -(-high // step) * step
                until = min(high, after + width) if width else high
                high = -(-max(until, low + 1) // step) * step
                window = _Window(level, range(after, until), range(low, high))
                head = directory.unsettled([name]).only(name)
                if stretches := [each for each in stretches if each["first"] < high]:
                    cold = [head] * bool(len(head)) + await finder.cold.read_each(stretches)
                    head = Samples.join(cold).sorted()
                real, others = await self._real(finder, channel, head, window, bool(width))
                if others is None:
                    width = max(1, _begin_at(real, self._weight) - after)
                    continue
                cells = await _cells(finder, head, window)
            if width:
                taken = until - int(real.beg.min(initial=until))
                width = taken * max(1, self._weight // (2 * real.weight() + 1))
            part = merge(Samples.join([real, *others]), cells, level)
            keep = part.samples.overlapping(begin, end) & part.samples.beginning(after, until)
            if keep.any():
                yield part[keep]
            after = until

    async def _cold(
        self, finder: RowFinder, name: str, low: int, high: int, step: int
    ) -> tuple[list[Document], int]:
        """The stretches of a window, and its end, which is earlier if they are too heavy."""
        end = -(-high // step) * step
        stretches = await finder.cold.stretches([name], low - SHORT_US, end)
        weight = 0
        for each in stretches:
            weight += each["weight"] * (each["last"] >= low)
            if weight > self._weight and (cut := each["first"] // step * step) > low + step:
                return stretches, min(high, cut)
        return stretches, high

    async def _real(
        self, finder: RowFinder, channel: Channel, head: Samples, window: _Window, is_narrowed: bool
    ) -> tuple[Samples, list[Samples] | None]:
        """As `_Window.take`. The second is None if the window proved too heavy, and was left."""
        given, bare = window.take(head[real_levels(head.beg, head.end) >= window.level])
        parts, others, weight = [given], [bare] if len(bare) else [], given.weight()
        has_means = window.level and channel.kinds & NUMBERS
        begins = window.begins if is_narrowed and not has_means else None
        for level in channel.real_levels(window.level):
            buckets = buckets_overlapping(level, window.cells.start, window.cells.stop)
            async with aclosing(finder.batches(level, {channel.name: buckets}, begins)) as batches:
                async for batch in batches:
                    given, bare = await asyncio.to_thread(window.take_rows, level, batch)
                    parts.append(given)
                    others += [bare] if len(bare) else []
                    weight += given.weight()
                    if weight > self._weight and len(window.begins) > 1:
                        return Samples.join(parts), None
        return Samples.join(parts), others

    async def _window_end(
        self, finder: RowFinder, channel: Channel, level: int, low: int, high: int
    ) -> int:
        if channel.count <= self._rows_at_once:
            return high
        tables = [(REAL[k], BUCKET_US[k]) for k in channel.real_levels(level) if k != TOP]
        if level:
            tables.append((SYN[level], SYN_US[level] * CELLS_PER_ROW))
        for collection, width in tables:
            wanted = {channel.name: range(low // width, (high - 1) // width + 1)}
            bucket = await finder.bucket_after(collection, wanted, self._rows_at_once)
            if bucket is not None:
                high = min(high, (bucket + 1) * width)
        return high

    async def briefest(self, vehicle: int, name: str, begin: int, end: int) -> tuple[Samples, bool]:
        """The first of a range's samples of the lowest level, and whether they are all of them.

        Instants are among them, and means leave those out.
        """
        async with self._database.snapshot() as session:
            directory = Directory(self._database, vehicle, session)
            await directory.load([name])
            wanted = {name: buckets_overlapping(0, begin, end)}
            finder = RowFinder(self._database, vehicle, session)
            rows = await finder.find(REAL[0], wanted, limit=self._rows_at_once)
            cold = [name] if directory[name].cold and directory[name].levels & 1 else []
            stretches = await finder.cold.stretches(cold, begin - REAL_US[1], end)
            stretches = [each for each in stretches if each["levels"] & 1]
            lot = next(in_lots(stretches), [])
            retired = await finder.cold.read(lot)
        stored = await asyncio.to_thread(real_rows.decode, 0, rows)
        found = Samples.join([stored.samples, retired, directory.unsettled([name])]).only(name)
        is_kept = found.overlapping(begin, end) & (real_levels(found.beg, found.end) == 0)
        return found[is_kept], len(rows) < self._rows_at_once and len(lot) == len(stretches)

    async def warnings(self, vehicle: int, begin: int | None, end: int | None) -> list[str]:
        """What an answer of single samples must say of itself."""
        return (await Standing.read(self._database, vehicle)).warnings(begin, end)

    async def channel(self, vehicle: int, name: str) -> Channel:
        async with self._database.snapshot() as session:
            directory = Directory(self._database, vehicle, session)
            await directory.load([name])
        return directory[name]

    async def channels(
        self, vehicle: int, formulas: Formulas | None = None
    ) -> AsyncIterator[dict[str, Any]]:
        """By name, one at a time, because a description may be as large as a sample."""
        async with self._database.snapshot() as session:
            directory = Directory(self._database, vehicle, session)
            await directory.load()
        believed = await self._believed_ends(vehicle, directory.entries.values())
        derived = {n: each for n, each in (formulas or {}).items() if not each.missing(directory)}
        entries = directory.entries | {n: as_channel(e, directory) for n, e in derived.items()}
        for name, each in derived.items():
            own_end = min(believed.get(source, MAX_TIME_US) for source in each.sources)
            if own_end < entries[name].end:
                believed[name] = own_end
        schemas = self._database["schemas"].find({"veh": vehicle}).sort("chn")
        found = await anext(schemas, None)
        for name, entry in sorted(entries.items()):
            while found and found["chn"] < name:
                found = await anext(schemas, None)
            if name not in INTERNAL:
                said = from_bson(found) if found and found["chn"] == name else {}
                declared = said.get("declared", {})
                if name in derived:
                    declared = described(derived[name], declared)
                schema = {"units": None} | said.get("inferred", {}) | declared
                schema.pop("channelName", None)
                beg, end = (entry.first, entry.end) if entry.has_data else (None, None)
                own = {"name": name, "samples": entry.count, "beg": beg, "end": end}
                if name in believed:
                    own |= {"end": believed[name], "future_end": end}
                yield own | schema | own | {"merge": entry.merge}

    async def _believed_ends(self, vehicle: int, channels: Iterable[Channel]) -> dict[str, int]:
        """Of the channels that have samples far in the future, where the others end."""
        now, ends = now_us(), {}
        ahead = [each.name for each in channels if each.first <= now + FUTURE_US < each.last]
        for start in range(0, len(ahead), _IN_A_SNAPSHOT):
            names = ahead[start : start + _IN_A_SNAPSHOT]
            async with Neighbours.open(self._database, vehicle, names) as store:
                for name in names:
                    if len(found := await store.believed(store.directory[name], now)):
                        ends[name] = int(found.end[0])
        return ends

    async def believed_end(self, vehicle: int, channels: Sequence[Channel]) -> int | None:
        """Where a default range of these channels ends."""
        ends, horizon = await self._believed_ends(vehicle, channels), now_us() + FUTURE_US
        believed = [each for each in channels if each.first <= horizon] or channels
        return max((ends.get(each.name, each.end) for each in believed), default=None)

    async def definition(self, vehicle: int) -> Document | None:
        async with self._database.snapshot() as session:
            found: Document | None = await self._database["definitions"].find_one(
                {"veh": vehicle}, {"_id": 0, "xtce": 1, "options": 1, "counts": 1}, session=session
            )
        return found

    async def vehicles(self) -> list[dict[str, Any]]:
        async with self._database.snapshot() as session:
            listed = self._database["vehicles"].find({"deleted": {"$ne": True}}, session=session)
            found = await listed.sort("veh").to_list(None)
        return [
            {"id": each["veh"], "name": each.get("name"), "channels": each.get("channels", 0)}
            for each in found
        ]


def _begin_at(samples: Samples, weight: int) -> int:
    """The time before which they have some three quarters of this weight."""
    order = np.argsort(samples.beg, kind="stable")
    sizes = np.cumsum(samples.sizes()[order])
    share = 0.75 * min(1, weight / samples.weight())
    return int(samples.beg[order[np.searchsorted(sizes, share * sizes[-1])]])


async def _cells(finder: RowFinder, head: Samples, window: _Window) -> Cells:
    if not (level := window.level):
        return Cells.blank()
    first, stop = window.cells.start // SYN_US[level], window.cells.stop // SYN_US[level]
    buckets = range(first // CELLS_PER_ROW, (stop - 1) // CELLS_PER_ROW + 1)
    [name] = head.names
    cells = synthetic.decode(await finder.find(SYN[level], {name: buckets}), {name: 0})
    if len(head):
        cells = Cells.join(cells, dict(synthetic.cascade(head, level)).get(level, Cells.blank()))
    return cells[(cells.index >= first) & (cells.index < stop)]
