"""The count, the extremes and the mean of many channels over a run."""

import asyncio
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from downrange.run_messages import ChannelStats, Run, RunStats
from downrange_formats.errors import quote
from downrange_runtime.database import Document
from downrange_runtime.errors import RefusedError
from downrange_runtime.validation import suggest
from downrange_telemetry import values
from downrange_telemetry.archive.reader import ArchiveReader, Chunk
from downrange_telemetry.archive.selection import Choice
from downrange_telemetry.channels import NEGATIVE
from downrange_telemetry.derived.fetching import NO_MEANS
from downrange_telemetry.layout import MINUTE_US, Floats
from downrange_telemetry.reader import SampleReader
from downrange_telemetry.samples import Samples
from downrange_telemetry.values import FLOAT, INT, UINT

# A power of two, so scaling by it is exact. No count of doubles overflows once scaled.
_SCALE = 2.0**-64
_HELD_BY_DOUBLES = 1 << FLOAT | 1 << INT | NEGATIVE
_ESTIMATED = (
    "So there is no count, the figures reach up to a minute past each edge, and the mean is "
    "weighted by time."
)


@dataclass(slots=True)
class Figures:
    count: int = 0
    numbers: int = 0
    """The finite numbers among them, which all other figures are of."""
    min: int | float | None = None
    max: int | float | None = None
    _sum: float = 0
    _scaled_sum: float = 0
    """Of the parts whose plain sum would be near the largest double, or past it."""

    @property
    def mean(self) -> float | None:
        if self.min is None or self.max is None:
            return None
        mean = self._sum / self.numbers + self._scaled_sum / self.numbers / _SCALE
        # Rounding can pass the extremes.
        return float(min(max(mean, self.min), self.max))

    def add(self, samples: Samples) -> None:
        self.count += len(samples)
        # Each kind in its own type, because a double cannot hold every integer.
        for kind in range(int(samples.kind.min()), min(int(samples.kind.max()), UINT) + 1):
            own = values.native(kind, samples.bits)
            is_wanted = (samples.kind == kind) & np.isfinite(own)
            if is_wanted.any():
                self._add_numbers(own if is_wanted.all() else own[is_wanted])

    def add_summary(self, column: Document, is_whole: bool) -> None:
        total, *bounds = column["summary"]
        self.count += column["count"]
        self.numbers += column["count"]
        self._sum += total
        self.widen(*(map(int, bounds) if is_whole else bounds))

    def widen(self, low: int | float, high: int | float) -> None:
        self.min = low if self.min is None else min(self.min, low)
        self.max = high if self.max is None else max(self.max, high)

    def _add_numbers(self, numbers: NDArray[Any]) -> None:
        low, high = numbers.min().item(), numbers.max().item()
        self.numbers += len(numbers)
        self.widen(low, high)
        if _is_moderate(low, high):
            self._sum += float(numbers.sum(dtype=np.float64))
        else:
            self._scaled_sum += float((numbers * _SCALE).sum())


def _is_moderate(low: float, high: float) -> bool:
    return max(-low, high) < 1e280


async def stats_of(
    reader: ArchiveReader,
    run: Run,
    names: Sequence[str] = (),
    begin: int | None = None,
    end: int | None = None,
    overlap: bool = False,
) -> RunStats:
    """No names is every channel."""
    store, vehicle = SampleReader(reader.archive.store), run.vehicle
    begin, end = run.narrowed(begin, end)
    choices = await reader.choose(vehicle, names)
    formulas = {each.name: each.formula for each in choices if each.formula}
    units = {each["name"]: each["units"] async for each in store.channels(vehicle, formulas)}
    for each in choices:
        if not each.sources and each.name not in units:
            raise RefusedError(
                f"Vehicle {vehicle} has no channel {quote(each.name)}{suggest(each.name, units)}.",
                code="not_found",
            )
    found = await _figures(reader, vehicle, choices, begin, end, overlap)
    derived = {each.name for each in choices if each.is_derived}
    answer = RunStats(run=run.model_dump(), begin=begin, end=end, channels=[])
    # Asked afterwards, because retention may have been at work during the reading.
    if removed := await store.warnings(vehicle, begin, end):
        answer["warnings"] = [f"{each} {_ESTIMATED}" for each in removed]
        answer["warnings"] += [NO_MEANS] * bool(derived)
    for name, own in found.items():
        low, high, mean = own.min, own.max, own.mean
        if removed and name in derived:
            low = high = mean = None
        elif removed:
            low, high, mean = await _estimate(store, vehicle, name, begin, end, own)
        answer["channels"].append(
            ChannelStats(
                name=name,
                units=units.get(name),
                count=None if removed else own.count,
                numbers=None if removed else own.numbers,
                min=low,
                max=high,
                mean=mean,
                exact=not removed,
            )
        )
    return answer


async def _figures(
    reader: ArchiveReader,
    vehicle: int,
    choices: Sequence[Choice],
    begin: int,
    end: int,
    overlap: bool,
) -> dict[str, Figures]:
    """Of the samples that begin in the range, and with `overlap` also of those that last into it.

    The archive's summary stands in for each column that lies wholly inside the range.
    """
    found = {each.name: Figures() for each in choices}
    summed = {each.name: each for each in choices if _has_summaries(each) and not overlap}

    def fits(column: Document) -> bool:
        is_inside = begin <= column["first"] and column["last"] < end
        return is_inside and bool(column["summary"]) and _is_moderate(*column["summary"][1:])

    def add(chunk: Chunk) -> None:
        for column in chunk.summaries:
            is_whole = not summed[column["chn"]].kinds & 1 << FLOAT
            found[column["chn"]].add_summary(column, is_whole)
        for name, span in chunk.samples.spans():
            found[name].add(chunk.samples[span])

    readings = []
    if summed:
        readings.append(reader.read(vehicle, [*summed.values()], begin, end, summarize=fits))
    if others := [each for each in choices if each.name not in summed]:
        read = reader.overlapping if overlap else reader.read
        readings.append(read(vehicle, others, begin, end))
    for chunks in readings:
        async for chunk in chunks:
            await asyncio.to_thread(add, chunk)
    return found


def _has_summaries(choice: Choice) -> bool:
    is_stored = choice.is_plain and choice.columns == [choice.name]
    return is_stored and not choice.kinds & ~_HELD_BY_DOUBLES


async def _estimate(
    store: SampleReader, vehicle: int, name: str, begin: int, end: int, left: Figures
) -> tuple[int | float | None, int | float | None, float | None]:
    """The minimum, the maximum and the mean over time, from the minutes that the range touches.

    `left` are the figures of the samples that are still kept. No mean has the instants among them.
    """
    bounds, mean, covered = Figures(min=left.min, max=left.max), 0.0, 0.0
    async for part in store.fetch(vehicle, name, begin, end, MINUTE_US):
        val: Floats = values.numbers(part.samples.kind, part.samples.bits)
        lasts = np.minimum(part.samples.end, end) - np.maximum(part.samples.beg, begin)
        if (kept := np.isfinite(val) & (lasts > 0)).any():
            low, high = np.fmin(part.min, val)[kept].min(), np.fmax(part.max, val)[kept].max()
            bounds.widen(float(low), float(high))
            # As shares of the whole, so that no product overflows.
            shares = lasts[kept] / (end - begin)
            mean, covered = mean + float(shares @ val[kept]), covered + math.fsum(shares)
    return bounds.min, bounds.max, mean / covered if covered else left.mean
