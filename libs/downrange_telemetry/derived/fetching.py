"""A derived channel at any resolution, with the means that the store would have of it."""

import asyncio
from collections.abc import AsyncIterator

import numpy as np

from downrange_telemetry import synthetic
from downrange_telemetry.archive.reader import ArchiveReader
from downrange_telemetry.archive.selection import Choice
from downrange_telemetry.layout import SYN_US, level_for, real_levels, whole_range
from downrange_telemetry.reader import Series, merge
from downrange_telemetry.samples import Samples
from downrange_telemetry.synthetic import Cells

NO_MEANS = "A derived channel is worked out from samples, so it has no means there."
"""Follows the warning that retention has removed samples."""
_NEVER = 2**62


async def fetch_derived(
    reader: ArchiveReader,
    vehicle: int,
    choice: Choice,
    begin: int | None,
    end: int | None,
    min_duration: int,
) -> AsyncIterator[Series]:
    """As `SampleReader.fetch`."""
    level, (begin, end) = level_for(min_duration), whole_range(begin, end)
    step, means = SYN_US[level] if level else 1, _Means(choice.name, level)

    async def parts() -> AsyncIterator[Series]:
        # Whole cells are read, so that how a cell is cut does not depend on the range asked for.
        span = begin // step * step, -(-end // step) * step
        async for chunk in reader.overlapping(vehicle, [choice], *span):
            if len(samples := chunk.samples):
                until = int(samples.beg.max()) // step * step
                yield await asyncio.to_thread(means.add, samples, until)
        yield means.add(Samples.empty([choice.name]), _NEVER)

    if begin < end:
        async for part in parts():
            if (keep := part.samples.overlapping(begin, end)).any():
                yield part[keep]


class _Means:
    def __init__(self, name: str, level: int) -> None:
        self._level, self._given = level, -_NEVER
        self._real, self._cells = Samples.empty([name]), Cells.blank()

    def add(self, samples: Samples, until: int) -> Series:
        """Gives what begins before a cell's edge, which no later sample will."""
        level = self._level
        is_long = real_levels(samples.beg, samples.end) >= level
        real = Samples.join([self._real, samples[is_long]])
        added = dict(synthetic.cascade(samples[~is_long], level)) if level else {}
        cells = Cells.total(self._cells, added.get(level, Cells.blank()))
        is_done = cells.index * SYN_US[level] < until
        found = merge(real, cells[is_done], level)
        # A long sample that has been given still cuts the means that follow.
        self._real, self._cells = real[real.overlapping(until, _NEVER)], cells[~is_done]
        self._given, given = until, self._given
        return found[np.flatnonzero(found.samples.beginning(given, until))]
