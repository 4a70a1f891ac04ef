"""Reading many channels from the sample store, a window of time at once, in bounded memory."""

import asyncio
from collections.abc import AsyncIterator, Collection
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import bson
import numpy as np

from downrange_formats.limits import INTERNAL
from downrange_runtime.database import Database
from downrange_telemetry import real_rows
from downrange_telemetry.channels import Channel, Directory, bounds
from downrange_telemetry.layout import BUCKET_US, LEVELS, REAL
from downrange_telemetry.rows import RowFinder
from downrange_telemetry.samples import Samples

_ROWS_AT_ONCE = 2_000


@dataclass(frozen=True, slots=True)
class Windows:
    database: Database
    vehicle: int
    names: Collection[str] | None
    """None is every channel but the internal ones."""
    weight: int
    """The most that a window holds, as `Samples.weight` counts it, unless it is one instant."""
    consistent: bool = True
    """Whether each window is one snapshot, which the server keeps for a short time only."""

    async def read(
        self, begin: int, end: int, descending: bool = False
    ) -> AsyncIterator[tuple[int, Samples]]:
        """The samples that begin in a range: each window's start, and its samples in order."""
        directory = Directory(self.database, self.vehicle)
        await directory.load(self.names)
        held = [c for c in self._channels(directory) if c.first < end and c.last >= begin]
        begin, end = bounds(held, begin, end)
        density = sum(c.count / (c.last - c.first + 1) for c in held if c.last > c.first)
        width = max(1, int(0.9 * self.weight / density)) if density else end - begin
        while begin < end:
            width = min(width, end - begin)
            low = end - width if descending else begin
            samples, is_whole = await self._window(low, low + width)
            if not is_whole:
                # Cutting by time alone would take many tries where the data comes in bursts.
                middle = int(np.median(samples.beg))
                width = max(1, min(width - 1, end - middle - 1 if descending else middle - low))
                del samples
                continue
            begin, end = (begin, low) if descending else (low + width, end)
            if not len(samples):
                width = end - begin
                continue
            width *= max(1, self.weight // (2 * samples.weight()))
            yield low, samples
            del samples

    def _channels(self, directory: Directory) -> list[Channel]:
        names = directory.entries.keys() - INTERNAL if self.names is None else self.names
        return [directory[name] for name in sorted(names) if directory[name].count]

    async def _window(self, low: int, high: int) -> tuple[Samples, bool]:
        """Its samples, or those that were read until it proved too heavy."""
        parts, weight = [Samples.empty()], 0
        async with self.database.snapshot() if self.consistent else nullcontext() as session:
            directory = Directory(self.database, self.vehicle, session)
            await directory.load(self.names)
            channels = [c for c in self._channels(directory) if c.first < high and c.last >= low]
            finder = RowFinder(self.database, self.vehicle, session)
            for level in LEVELS:
                buckets = range(low // BUCKET_US[level], (high - 1) // BUCKET_US[level] + 1)
                wanted = {each.name: buckets for each in channels if each.levels >> level & 1}
                for query in finder.queries(wanted):
                    batches: Any = self.database[REAL[level]].find_raw_batches(
                        query, session=session, batch_size=_ROWS_AT_ONCE
                    )
                    async for batch in batches:
                        parts.append(await asyncio.to_thread(_decode, level, batch, low, high))
                        weight += parts[-1].weight()
                        if weight > self.weight and high - low > 1:
                            await batches.close()
                            return Samples.join(parts), False
        return await asyncio.to_thread(lambda: Samples.join(parts).canonical()), True


def _decode(level: int, batch: bytes, low: int, high: int) -> Samples:
    samples = real_rows.decode(level, bson.decode_all(batch)).samples
    return samples[samples.beginning(low, high)].compacted()
