"""Reading many channels from the sample store, a window of time at once, in bounded memory."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Collection
from contextlib import aclosing
from dataclasses import dataclass

import numpy as np
from pymongo.errors import OperationFailure

from downrange_formats.limits import INTERNAL
from downrange_runtime.database import Database, Session
from downrange_telemetry import raw_rows
from downrange_telemetry.channels import Channel, Directory, bounds
from downrange_telemetry.cold import in_lots
from downrange_telemetry.layout import BUCKET_US, LEVELS, Ints
from downrange_telemetry.rows import RowFinder
from downrange_telemetry.samples import Samples

_SNAPSHOT_TOO_OLD = 239
_FEW_BUCKETS = 3


@dataclass(frozen=True, slots=True)
class Windows:
    """Each window is one snapshot, so rows that are being merged or settled are seen once."""

    database: Database
    vehicle: int
    names: Collection[str] | None
    """None is every channel but the internal ones."""
    weight: int
    """The most that a window holds, as `Samples.weight` counts it, unless it is one instant."""
    bulk_factor: int = 1
    """How many times it counts what large values weigh beyond as many numbers."""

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
                width = _narrower(samples.beg, low, low + width, descending)
                del samples
                continue
            begin, end = (begin, low) if descending else (low + width, end)
            if not len(samples):
                width = end - begin
                continue
            width *= max(1, self.weight // (2 * self._weigh(len(samples), samples.weight())))
            yield low, samples
            del samples

    def _weigh(self, count: int, weight: int) -> int:
        return count + self.bulk_factor * (weight - count)

    def _channels(self, directory: Directory) -> list[Channel]:
        names = directory.entries.keys() - INTERNAL if self.names is None else self.names
        return [directory[name] for name in sorted(names) if directory[name].count]

    async def _window(self, low: int, high: int) -> tuple[Samples, bool]:
        """Its samples, or those that were read until it proved too heavy or too slow."""
        parts, weight = [Samples.empty()], 0
        async with self.database.snapshot() as session:
            try:
                async with aclosing(self._parts(session, low, high)) as found:
                    async for part, more in found:
                        parts.append(part)
                        weight += self._weigh(len(part), more)
                        if weight > self.weight and _has_two_times(parts):
                            return Samples.join(parts), False
            except OperationFailure as error:
                # The server keeps a snapshot for a short time only, and a busy reader is slow.
                if error.code != _SNAPSHOT_TOO_OLD or high - low == 1:
                    raise
                return Samples.join(parts), False
        return await asyncio.to_thread(_in_order, parts), True

    async def _parts(
        self, session: Session, low: int, high: int
    ) -> AsyncGenerator[tuple[Samples, int], None]:
        """Each with its weight."""
        directory = Directory(self.database, self.vehicle, session)
        await directory.load(self.names)
        channels = [c for c in self._channels(directory) if c.first < high and c.last >= low]
        finder = RowFinder(self.database, self.vehicle, session)
        for level in LEVELS:
            buckets = range(low // BUCKET_US[level], (high - 1) // BUCKET_US[level] + 1)
            held = [each for each in channels if each.levels >> level & 1]
            wanted = {each.name: buckets for each in held}
            # A bucket of large values may take many windows, and each would read all of it.
            is_sifted = len(buckets) <= _FEW_BUCKETS and any(each.may_be_large for each in held)
            begins = range(low, high) if is_sifted else None
            async with aclosing(finder.batches(level, wanted, begins)) as batches:
                async for batch in batches:
                    yield await asyncio.to_thread(_decode, level, batch, low, high)
        if len(head := directory.unsettled(each.name for each in channels)):
            yield _within(head, low, high)
        stretches = await finder.cold.stretches([c.name for c in channels if c.cold], low, high)
        for lot in in_lots(stretches):
            yield _within(await finder.cold.read(lot), low, high)


def _has_two_times(parts: list[Samples]) -> bool:
    """No narrower window would make one instant any lighter."""
    return len({time for p in parts if len(p) for time in (p.beg.min(), p.beg.max())}) > 1


def _narrower(beg: Ints, low: int, high: int, descending: bool) -> int:
    """The width to try next, from the times that were read of a window that was given up."""
    half = (high - low) // 2
    if not len(beg):
        return half
    # Cutting by time alone would take many tries where the data comes in bursts.
    middle = int(np.median(beg))
    if descending:
        # Rows come oldest first, so they say little of the window's later end.
        return max(1, min(half, high - middle - 1))
    later = beg[beg > beg.min()]
    middle = max(middle, int(later.min())) if len(later) else middle
    return max(1, min(high - low - 1, middle - low))


def _decode(level: int, batch: bytes, low: int, high: int) -> tuple[Samples, int]:
    return _within(raw_rows.decode(level, batch), low, high)


def _within(samples: Samples, low: int, high: int) -> tuple[Samples, int]:
    samples = samples[samples.beginning(low, high)].compacted()
    return samples, samples.weight()


def _in_order(parts: list[Samples]) -> Samples:
    joined = Samples.join(parts)
    parts.clear()
    return joined.canonical()
