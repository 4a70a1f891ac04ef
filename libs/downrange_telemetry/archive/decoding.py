"""From the documents of some segments to what a reader wants of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from downrange_runtime.database import Document
from downrange_telemetry.archive import segments
from downrange_telemetry.archive.segments import CorruptError
from downrange_telemetry.layout import Ints
from downrange_telemetry.samples import AT_ONCE, Samples

_LOT = 3 * AT_ONCE


class Numbers(NamedTuple):
    """One channel's samples in order, all of them finite numbers, without their ends."""

    beg: Ints
    val: NDArray[Any]

    def within(self, begin: int, end: int) -> "Numbers":
        if len(self.beg) and begin <= self.beg[0] and self.beg[-1] < end:
            return self
        start, stop = np.searchsorted(self.beg, [begin, end])
        return Numbers(self.beg[start:stop], self.val[start:stop])

    @staticmethod
    def join(parts: Sequence["Numbers"]) -> "Numbers":
        """End to end, as doubles."""
        beg, val = zip(NO_NUMBERS, *parts, strict=True)
        return Numbers(np.concatenate(beg), np.concatenate(val, dtype=np.float64))

    @staticmethod
    def in_lots(parts: Sequence["Numbers"]) -> Iterator["Numbers"]:
        """Joined, but no more at once than stay in the processor's cache."""
        lots = accumulate(len(each.beg) for each in parts)
        for _, lot in groupby(zip(lots, parts, strict=True), lambda each: each[0] // _LOT):
            yield Numbers.join([part for _, part in lot])


NO_NUMBERS = Numbers(np.empty(0, np.int64), np.empty(0))
PartKey = tuple[int, int]
"""An interval's index, and the id of one of its parts."""


def segment_of(document: Document) -> tuple[int, int, int]:
    return document["idx"], document["part"], document.get("seg", -1)


@dataclass(frozen=True, slots=True)
class Found:
    times: list[Document]
    columns: list[Document]
    summaries: Sequence[Document] = ()
    """The heads of further columns, whose data is not needed."""

    def check_complete(self) -> None:
        promised = {(*segment_of(each), name) for each in self.times for name in each["channels"]}
        found = {(*segment_of(each), each["chn"]) for each in self.columns}
        for index, _, _, name in promised ^ found:
            raise CorruptError(index, f"a segment of {name!r} is missing")

    def samples(self, names: Sequence[str], begin: int, end: int) -> Samples:
        """Those that begin in a range, in canonical order, and numbered as `names` are."""
        times = {segment_of(each): segments.decode_times(each) for each in self.times}
        numbers = {name: number for number, name in enumerate(names)}
        columns = self._in_order(numbers)
        pool: list[Any] = []
        counts, parts = [0] * len(names), []
        for each in columns:
            arrays = segments.decode_arrays(each, times[segment_of(each)], pool)
            parts.append(_within(each, arrays, begin, end))
            counts[numbers[each["chn"]]] += len(parts[-1][0])
        if not parts:
            return Samples.empty(names)
        beg, ends, kind, bits = map(np.concatenate, zip(*parts, strict=True))
        chn = np.repeat(np.arange(len(names)), counts)
        joined = Samples(names, chn, beg, ends, kind, bits, pool)
        return joined if _follow_each_other(columns) else joined.canonical()

    def numbers(self) -> dict[PartKey, Numbers] | None:
        """A downsample's fast path. None if the channel has other values, or columns overlap."""
        columns = self._in_order({each["chn"]: 0 for each in self.columns})
        if not (all(each["summary"] for each in columns) and _follow_each_other(columns)):
            return None
        times = {segment_of(each): segments.decode_begins(each) for each in self.times}
        parts: dict[PartKey, list[Numbers]] = {}
        for each in columns:
            numbers = Numbers(*segments.decode_numbers(each, times[segment_of(each)]))
            parts.setdefault(segment_of(each)[:2], []).append(numbers)
        return {key: Numbers.join(own) if own[1:] else own[0] for key, own in parts.items()}

    def _in_order(self, numbers: dict[str, int]) -> list[Document]:
        for each in self.columns:
            segments.verify(each)
        return sorted(self.columns, key=lambda each: (numbers[each["chn"]], each["first"]))


def _follow_each_other(columns: list[Document]) -> bool:
    """Each column is in canonical order itself, and so are columns that share no instant."""
    return all(a["chn"] != b["chn"] or a["last"] < b["first"] for a, b in pairwise(columns))


def _within(column: Document, arrays: tuple[Any, ...], begin: int, end: int) -> tuple[Any, ...]:
    """The first of the arrays is the times."""
    if begin <= column["first"] and column["last"] < end:
        return arrays
    start, stop = np.searchsorted(arrays[0], [begin, end])
    return tuple(each[start:stop] for each in arrays)
