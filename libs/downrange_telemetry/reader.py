"""Reading the sample store: `fetchSamples`, and the lists of vehicles and channels."""

import asyncio
from collections.abc import AsyncIterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from downrange_formats.limits import INTERNAL
from downrange_runtime.database import Database, Document
from downrange_telemetry import raw_rows, synthetic
from downrange_telemetry.channels import Channel, Directory
from downrange_telemetry.layout import (
    BUCKET_US,
    CELLS_PER_ROW,
    REAL,
    SYN,
    SYN_US,
    TOP,
    Floats,
    Ints,
    Mask,
    buckets_overlapping,
    level_for,
    whole_range,
)
from downrange_telemetry.rows import RowFinder
from downrange_telemetry.samples import Samples
from downrange_telemetry.synthetic import Cells
from downrange_telemetry.values import FLOAT, from_bson

ROWS_AT_ONCE = 2_000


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


class SampleReader:
    def __init__(self, database: Database, rows_at_once: int = ROWS_AT_ONCE) -> None:
        self._database, self._rows_at_once = database, rows_at_once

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
        low = start
        while low < stop and begin < end:
            async with self._database.snapshot() as session:
                directory = Directory(self._database, vehicle, session)
                await directory.load([name])
                finder, channel = RowFinder(self._database, vehicle, session), directory[name]
                high = await self._window_end(finder, channel, level, low, stop)
                high = -(-high // step) * step
                part = await _window(finder, channel, level, low, high)
            keep = part.samples.overlapping(begin, end)
            if low > start:
                keep &= part.samples.beg >= low
            if keep.any():
                yield part[keep]
            low = high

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

    async def channel(self, vehicle: int, name: str) -> Channel:
        async with self._database.snapshot() as session:
            directory = Directory(self._database, vehicle, session)
            await directory.load([name])
        return directory[name]

    async def channels(self, vehicle: int) -> list[dict[str, Any]]:
        async with self._database.snapshot() as session:
            directory = Directory(self._database, vehicle, session)
            await directory.load()
            cursor = self._database["schemas"].find({"veh": vehicle}, session=session)
            schemas = {each["chn"]: from_bson(each) for each in await cursor.to_list(None)}
        listed = []
        for name, entry in sorted(directory.entries.items()):
            if name not in INTERNAL:
                said = schemas.get(name, {})
                schema = {"units": None} | said.get("inferred", {}) | said.get("declared", {})
                schema.pop("channelName", None)
                beg, end = (entry.first, entry.end) if entry.count else (None, None)
                own = {"name": name, "samples": entry.count, "beg": beg, "end": end}
                listed.append(own | schema | own | {"merge": entry.merge})
        return listed

    async def definition(self, vehicle: int) -> Document | None:
        async with self._database.snapshot() as session:
            found: Document | None = await self._database["definitions"].find_one(
                {"veh": vehicle}, {"_id": 0, "xtce": 1, "options": 1, "counts": 1}, session=session
            )
        return found

    async def vehicles(self) -> list[dict[str, Any]]:
        async with self._database.snapshot() as session:
            found = await self._database["vehicles"].find(session=session).sort("veh").to_list(None)
        return [
            {"id": each["veh"], "name": each.get("name"), "channels": each.get("channels", 0)}
            for each in found
        ]


async def _window(finder: RowFinder, channel: Channel, level: int, low: int, high: int) -> Series:
    name = channel.name
    parts = [Samples.empty([name])]
    for each in channel.real_levels(level):
        async for batch in finder.batches(each, {name: buckets_overlapping(each, low, high)}):
            found = await asyncio.to_thread(raw_rows.decode, each, batch)
            parts.append(found[found.overlapping(low, high)])
    cells = Cells.blank()
    if level:
        first, stop = low // SYN_US[level], high // SYN_US[level]
        buckets = range(first // CELLS_PER_ROW, (stop - 1) // CELLS_PER_ROW + 1)
        cells = synthetic.decode(await finder.find(SYN[level], {name: buckets}), {name: 0})
        cells = cells[(cells.index >= first) & (cells.index < stop)]
    return merge(Samples.join(parts), cells, level)
