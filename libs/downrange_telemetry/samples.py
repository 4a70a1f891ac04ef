"""Samples of any number of channels, as columns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from downrange_telemetry import values
from downrange_telemetry.layout import Ints, Mask
from downrange_telemetry.values import TEXT, Kinds

NO_END = -(2**63)
AT_ONCE = 2**16
"""So many samples make work arrays that stay in the processor's cache, and take little memory."""
LIGHT_NUMBERS = 2 * AT_ONCE
"""Decoding, copying or summing so many takes a millisecond or two."""
LIGHT_SAMPLES = 1_000
"""Any work on so few takes less time than handing it to a thread."""
_NUMBER_BYTES = 24
LOT_BYTES = 4 * 2**20
"""Of text, bytes and objects that are written out at once. That takes several times their size."""


@dataclass(frozen=True, slots=True)
class Samples:
    names: Sequence[str]
    """The channels that `chn` counts. Some may have no sample."""
    chn: Ints
    beg: Ints
    end: Ints
    kind: Kinds
    bits: Ints
    pool: Sequence[Any]

    @classmethod
    def of(
        cls, names: Sequence[str], counts: Sequence[int], beg: Any, end: Any, val: Sequence[Any]
    ) -> Self:
        """From plain values: the first `counts[0]` belong to `names[0]`, and so on."""
        pool: list[Any] = []
        chn = np.repeat(np.arange(len(names)), np.array(counts, np.int64))
        times = np.array(beg, np.int64), np.array(end, np.int64)
        return cls(names, chn, *times, *values.pack(val, pool), pool)

    @classmethod
    def empty(cls, names: Sequence[str] = ()) -> Self:
        return cls.of(names, [0] * len(names), [], [], [])

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """End to end. The channels of the first part keep their numbers."""
        if len(parts) <= 1:
            return parts[0] if parts else cls.empty()
        numbers: dict[str, int] = {}
        pool: list[Any] = []
        shifts: dict[int, int] = {}
        chn, bits = [], []
        renumbered: dict[int, Ints] = {}
        for part in parts:
            # Messages that were decoded together share one list of names.
            if id(part.names) not in renumbered:
                own = [numbers.setdefault(name, len(numbers)) for name in part.names]
                renumbered[id(part.names)] = np.array(own, np.int64)
            chn.append(renumbered[id(part.names)][part.chn])
            if id(part.pool) not in shifts:
                shifts[id(part.pool)] = len(pool)
                pool += part.pool
            shift = shifts[id(part.pool)] if part.pool else 0
            bits.append(part.bits + shift * (part.kind >= TEXT) if shift else part.bits)
        beg, end, kind = (
            np.concatenate([getattr(part, column) for part in parts])
            for column in ("beg", "end", "kind")
        )
        return cls(list(numbers), np.concatenate(chn), beg, end, kind, np.concatenate(bits), pool)

    def __len__(self) -> int:
        return len(self.beg)

    def __getitem__(self, which: Ints | Mask | slice) -> Self:
        if isinstance(which, slice) and which.indices(len(self)) == (0, len(self), 1):
            return self
        if isinstance(which, np.ndarray) and which.dtype == bool and which.all():
            return self
        columns = self.chn[which], self.beg[which], self.end[which], self.kind[which]
        return type(self)(self.names, *columns, self.bits[which], self.pool)

    def values(self) -> list[Any]:
        return values.unpack(self.kind, self.bits, self.pool)

    def sizes(self) -> Ints:
        """About how many bytes each value takes in a row."""
        result = np.full(len(self), _NUMBER_BYTES)
        pooled = self.kind >= TEXT
        if pooled.any():
            used = self.bits[pooled]
            first = used.min()
            sizes = list(map(values.size, self.pool[first : used.max() + 1]))
            result[pooled] = np.array(sizes)[used - first]
        return result

    def order(self) -> Ints | slice:
        """By channel, then time; samples that tie stay in their order."""
        return order_of(self.chn, self.beg)

    def sorted(self) -> Self:
        return self[self.order()]

    def canonical(self) -> Self:
        """Sorted, with the samples of one instant in an order that only their content decides."""
        ordered = self.sorted()
        heads = run_heads(ordered.chn, ordered.beg)
        if heads.all():
            return ordered
        key = ordered.bits.copy()
        tied = np.flatnonzero(~(heads & np.append(heads[1:], True)) & (ordered.kind >= TEXT))
        texts = list(map(repr, ordered[tied].values()))
        places = {text: place for place, text in enumerate(sorted(set(texts)))}
        key[tied] = [places[text] for text in texts]
        return ordered[np.lexsort((key, ordered.kind, ordered.end, np.cumsum(heads)))]

    def distinct(self) -> Self:
        """Sorted, with one sample of each channel and instant: the last in `canonical` order."""
        ordered = self.canonical()
        return ordered[np.roll(run_heads(ordered.chn, ordered.beg), -1)]

    def compacted(self) -> Self:
        """Without the pool's unused values."""
        if not self.pool:
            return self
        pooled, used = self.kind >= TEXT, np.zeros(len(self.pool), bool)
        used[self.bits[pooled]] = True
        if used.all():
            return self
        bits = self.bits.copy()
        bits[pooled] = (np.cumsum(used) - 1)[bits[pooled]]
        return replace(self, bits=bits, pool=[self.pool[i] for i in np.flatnonzero(used).tolist()])

    def weight(self) -> int:
        """Its size in memory, where a number counts 1 and nothing counts less."""
        if not self.pool:
            return len(self)
        if len(self) > LIGHT_SAMPLES:
            return max(len(self), int(self.sizes().sum()) // _NUMBER_BYTES)
        used = self.bits[self.kind >= TEXT].tolist()
        sizes = {index: values.size(self.pool[index]) for index in set(used)}
        return len(self) + max(0, sum(map(sizes.__getitem__, used)) // _NUMBER_BYTES - len(used))

    @property
    def is_light(self) -> bool:
        return self.weight() <= LIGHT_SAMPLES

    def pooled_bytes(self) -> Ints:
        """As `sizes`, but numbers and booleans count nothing."""
        return self.sizes() * (self.kind >= TEXT)

    def in_lots(self, descending: bool = False) -> Iterator[Self]:
        """Cut by time into lots of about `LOT_BYTES`. An instant is never divided."""
        largest = max(map(values.size, self.pool), default=0)
        if not largest or largest * np.count_nonzero(self.kind >= TEXT) <= LOT_BYTES:
            yield self
            return
        order = np.argsort(self.beg, kind="stable")
        starts = run_starts(np.cumsum(self.pooled_bytes()[order]) // LOT_BYTES)
        edges = [*np.unique(self.beg[order[starts]]).tolist(), int(self.beg.max()) + 1]
        for begin, end in list(pairwise(edges))[:: -1 if descending else 1]:
            yield self[self.beginning(begin, end)].compacted()

    def spans(self) -> Iterator[tuple[str, slice]]:
        """Where each channel's samples are. They must be sorted."""
        starts = run_starts(self.chn)
        bounds = [*starts.tolist(), len(self)]
        for number, start, stop in zip(self.chn[starts].tolist(), bounds, bounds[1:], strict=False):
            yield self.names[number], slice(start, stop)

    def only(self, name: str) -> Self:
        """As samples that know of no other channel. They must all be of this one."""
        return replace(self, names=[name], chn=np.zeros(len(self), np.int64))

    def among(self, names: set[str] | frozenset[str]) -> Mask:
        chosen = np.array([name in names for name in self.names], bool)
        return chosen[self.chn] if chosen.any() else np.zeros(len(self), bool)

    def beginning(self, begin: int, end: int) -> Mask:
        return (self.beg >= begin) & (self.beg < end)

    def overlapping(self, begin: int, end: int) -> Mask:
        # A sample that ends as it begins is an instant, and lies in the range that holds it.
        return (self.beg < end) & ((self.end > begin) | (self.beg >= begin))


def order_of(major: Ints, minor: Ints) -> Ints | slice:
    """The stable order by two columns, the first not negative. Most data is in it already."""
    tied = (major[1:] == major[:-1]) & (minor[1:] >= minor[:-1])
    if (tied | (major[1:] > major[:-1])).all():
        return slice(None)
    low = int(minor.min())
    width = int(minor.max()) - low + 1
    if width * (int(major.max()) + 1) >= 2**63:
        return np.lexsort((minor, major))
    # Sorting by one key merges the sorted runs, ten times as fast.
    return np.argsort(major * width + (minor - low), kind="stable")


def run_heads(*columns: NDArray[Any]) -> Mask:
    """True where any column differs from the element before."""
    heads = np.ones(len(columns[0]), bool)
    heads[1:] = columns[0][1:] != columns[0][:-1]
    for column in columns[1:]:
        heads[1:] |= column[1:] != column[:-1]
    return heads


def run_starts(*columns: NDArray[Any]) -> Ints:
    return np.flatnonzero(run_heads(*columns))


def ranks(heads: Mask) -> Ints:
    """Each element's place within its run."""
    places = np.arange(len(heads))
    return places - np.maximum.accumulate(places * heads)


def expand(first: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """Every number of the ranges that start at `first`: the index of its range, and itself."""
    owner = np.repeat(np.arange(len(first)), counts)
    return owner, first[owner] + np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
