"""Putting channels of different rates on the same rows. Times are microseconds."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
NONE = -1
"""In place of a sample's number, where a row has no sample."""


class Spans(NamedTuple):
    """The times of one channel's samples, in the order of `beg`."""

    beg: Ints
    end: Ints


class Numbers(NamedTuple):
    """Samples and means, in any order. `low` and `high` of a sample are its value."""

    beg: Ints
    end: Ints
    val: Floats
    low: Floats
    high: Floats
    is_mean: NDArray[np.bool_]

    def where(self, which: NDArray[np.bool_]) -> Self:
        columns: list[Any] = [each[which] for each in self]
        return type(self)(*columns)

    def within(self, begin: int, end: int) -> Self:
        """Cut to a range."""
        inside = (self.beg < end) & ((self.end > begin) | (self.beg >= begin)) & (begin < end)
        cut = self._replace(beg=np.maximum(self.beg, begin), end=np.minimum(self.end, end))
        return cut.where(inside)


def joined(parts: Sequence[Numbers]) -> Numbers:
    return Numbers._make(np.concatenate(each) for each in zip(*parts, strict=True))


def own_rows(channels: Sequence[Spans]) -> tuple[Ints, Iterator[Ints]]:
    """A row for each time at which a sample begins, and for each channel the sample in each row.

    A time has as many rows as one channel has samples there, so that none is lost.
    """
    times = channels[0].beg
    if all(np.array_equal(each.beg, times) for each in channels[1:]):
        return times, (np.arange(len(times)) for _ in channels)
    distinct = np.unique(np.concatenate([each.beg for each in channels]))
    repeats, places = np.ones(len(distinct), np.int64), []
    for each in channels:
        at = np.searchsorted(distinct, each.beg)
        rank = np.arange(len(at)) - np.searchsorted(each.beg, each.beg)
        np.maximum.at(repeats, at, rank + 1)
        places.append((at, rank))
    first_row, times = np.cumsum(repeats) - repeats, np.repeat(distinct, repeats)

    def chosen() -> Iterator[Ints]:
        for at, rank in places:
            column = np.full(len(times), NONE)
            column[first_row[at] + rank] = np.arange(len(at))
            yield column

    return times, chosen()


def stretches(times: Ints, step: int, most: int = 16) -> list[tuple[int, int]]:
    """A few ranges of whole rows that hold these times, and leave out the longest gaps."""
    rows = np.unique(times // step)
    gaps = np.diff(rows)
    cuts = np.argsort(-gaps)[: most - 1]
    parts = np.split(rows, np.sort(cuts[gaps[cuts] > 1]) + 1)
    return [(int(each[0]) * step, (int(each[-1]) + 1) * step) for each in parts if len(each)]


def latest(samples: Spans, begins: Ints, ends: Ints) -> Ints:
    """For each range, the last sample to begin of those that overlap it."""
    if not len(samples.beg):
        return np.full(len(begins), NONE)
    until = np.maximum(samples.end, samples.beg + 1)
    found = np.searchsorted(samples.beg, ends) - 1
    found[np.maximum.accumulate(until)[found] <= begins] = NONE
    # A long sample holds again after shorter ones that lie within it.
    if len(hidden := np.flatnonzero((found != NONE) & (until[found] <= begins))):
        outer = _outlasting(until)
        while len(hidden):
            found[hidden] = outer[found[hidden]]
            hidden = hidden[until[found[hidden]] <= begins[hidden]]
    return found


def _outlasting(ends: Ints) -> Ints:
    """For each sample, the nearest one before it that ends later."""
    found, stack, plain = [], list[int](), ends.tolist()
    for number, end in enumerate(plain):
        while stack and plain[stack[-1]] <= end:
            stack.pop()
        found.append(stack[-1] if stack else NONE)
        stack.append(number)
    return np.array(found)


def means(numbers: Numbers, first: int, rows: int, step: int) -> tuple[Floats, Floats, Floats]:
    """The time-weighted mean, the least and the greatest of each row, or NaN where it has none.

    The rows are `step` long from the time `first`, and hold all the numbers.
    """
    beg, end = numbers.beg - first, numbers.end - first
    counts = (end - 1) // step - beg // step + 1
    source = np.repeat(np.arange(len(beg)), counts)
    row = np.arange(len(source)) + (beg // step - (np.cumsum(counts) - counts))[source]
    weight = np.minimum(end[source], (row + 1) * step) - np.maximum(beg[source], row * step)
    # Shares, because a large value times its microseconds could overflow.
    share = weight / np.bincount(row, weight, rows)[row]
    mean: Any = np.bincount(row, numbers.val[source] * share, rows)
    low, high = np.full(rows, np.nan), np.full(rows, np.nan)
    np.fmin.at(low, row, numbers.low[source])
    np.fmax.at(high, row, numbers.high[source])
    # This makes a constant exact despite rounding, and an empty row NaN.
    return np.clip(mean, low, high), low, high
