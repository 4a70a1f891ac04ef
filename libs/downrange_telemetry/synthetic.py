"""Synthetic samples: cells of one duration that sum up the real samples which overlap them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from bson.raw_bson import RawBSONDocument

from downrange_telemetry import values
from downrange_telemetry.bson_arrays import DOUBLE, integer_types, pack_rows, pack_with_nulls
from downrange_telemetry.layout import (
    CELLS_PER_ROW,
    LEVELS,
    SYN_US,
    Floats,
    Ints,
    Mask,
    levels_in,
    real_levels,
)
from downrange_telemetry.samples import AT_ONCE, Samples, expand, order_of, run_starts

FIELDS = ("sum", "ovr", "min", "max")
_COLUMNS = ("chn", "index", *FIELDS)


@dataclass(frozen=True, slots=True)
class Cells:
    """Cell `index` of a level begins at `index * SYN_US[level]`. With `ovr` 0 it is empty."""

    chn: Ints
    index: Ints
    sum: Floats
    ovr: Ints
    min: Floats
    max: Floats

    @classmethod
    def blank(cls, chn: Any = (), index: Any = ()) -> Self:
        count = len(index)
        places = np.asarray(chn, np.int64), np.asarray(index, np.int64)
        nothing = np.zeros(count), np.zeros(count, np.int64)
        return cls(*places, *nothing, np.full(count, np.inf), np.full(count, -np.inf))

    @classmethod
    def spread(cls, samples: Samples, level: int) -> Self:
        """What samples add to a level. Each is shorter than a cell, and so touches two at most."""
        value = values.numbers(samples.kind, samples.bits)
        counted = np.isfinite(value) & (samples.end > samples.beg)
        chn, beg, end = samples.chn[counted], samples.beg[counted], samples.end[counted]
        value, index = value[counted], beg // SYN_US[level]
        edge = (index + 1) * SYN_US[level]
        past = np.flatnonzero(end > edge)
        parts = []
        for which, step, overlap in (
            (slice(None), 0, np.minimum(end, edge) - beg),
            (past, 1, end[past] - edge[past]),
        ):
            each = value[which]
            with np.errstate(over="ignore"):
                part = cls(chn[which], index[which] + step, each * overlap, overlap, each, each)
            parts.append(part._fold())
        return cls.total(*parts)

    @classmethod
    def join(cls, *parts: Self) -> Self:
        return cls(*(np.concatenate([getattr(each, name) for each in parts]) for name in _COLUMNS))

    @classmethod
    def total(cls, *parts: Self) -> Self:
        """One cell for each place, sorted."""
        joined = cls.join(*parts)
        return joined[order_of(joined.chn, joined.index)]._fold()

    def _fold(self) -> Self:
        starts = run_starts(self.chn, self.index)
        if len(starts) == len(self):
            return self
        with np.errstate(over="ignore", invalid="ignore"):
            return type(self)(
                self.chn[starts],
                self.index[starts],
                np.add.reduceat(self.sum, starts),
                np.add.reduceat(self.ovr, starts),
                np.minimum.reduceat(self.min, starts),
                np.maximum.reduceat(self.max, starts),
            )

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, which: Ints | Mask | slice) -> Self:
        return type(self)(*(getattr(self, name)[which] for name in _COLUMNS))

    def coarsened(self, level: int) -> Self:
        """These cells of the level below, as parts of the cells of `level`."""
        return replace(self, index=self.index // (SYN_US[level] // SYN_US[level - 1]))

    def at(self, places: Self) -> Self:
        """The totals of these cells at exactly the given places, which are sorted."""
        marks = replace(type(self).blank(places.chn, places.index), ovr=np.ones(len(places), int))
        wanted = self.total(self.blank(self.chn, self.index), marks).ovr > 0
        return self.total(self, self.blank(places.chn, places.index))[wanted]

    def means(self) -> Floats:
        mean = self.sum / self.ovr
        # A sum of values near the largest double overflows, and rounding can pass the bounds.
        mean = np.where(np.isfinite(mean), mean, self.min / 2 + self.max / 2)
        return np.clip(mean, self.min, self.max)


def cascade(samples: Samples, top: int = LEVELS[-1]) -> list[tuple[int, Cells]]:
    """What samples add to each synthetic level that they reach, up to `top`."""
    levels, cells, found = real_levels(samples.beg, samples.end), Cells.blank(), []
    present = levels_in(levels)
    for level in LEVELS[1 : top + 1]:
        own = []
        for part in _parts(len(samples)) if level - 1 in present else ():
            own.append(Cells.spread(samples[part][levels[part] == level - 1], level))
        if own or len(cells):
            cells = Cells.total(cells.coarsened(level), *own)
            found.append((level, cells))
    return [(level, cells) for level, cells in found if len(cells)]


def _parts(count: int) -> list[slice]:
    return [slice(start, start + AT_ONCE) for start in range(0, count, AT_ONCE)]


def encode(vehicle: int, names: Sequence[str], cells: Cells) -> list[RawBSONDocument]:
    """New rows for sorted cells, none of which is empty."""
    if not len(cells):
        return []
    bucket, slot = np.divmod(cells.index, CELLS_PER_ROW)
    starts = run_starts(cells.chn, bucket)
    places = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(cells))), slot
    present = np.zeros((len(starts), CELLS_PER_ROW), bool)
    present[places] = True
    arrays = {}
    for field in FIELDS:
        column, matrix = getattr(cells, field), np.zeros(present.shape, np.int64)
        matrix[places] = column.view(np.int64)
        types = integer_types(column, starts) if field == "ovr" else np.full(len(starts), DOUBLE)
        arrays[field] = pack_with_nulls(matrix, present, types)
    return pack_rows(vehicle, names, cells.chn[starts], bucket[starts], arrays)


def decode(rows: Sequence[Mapping[str, Any]], numbers: Mapping[str, int], skip: int = 0) -> Cells:
    """The filled cells of rows, whose arrays were read from position `skip` on."""
    if not rows:
        return Cells.blank()
    total, ovr, low, high = (np.array([row[name] for row in rows], float) for name in FIELDS)
    filled = ovr > 0
    row, slot = np.nonzero(filled)
    chn = np.array([numbers[each["chn"]] for each in rows])[row]
    index = np.array([each["buk"] for each in rows])[row] * CELLS_PER_ROW + skip + slot
    return Cells(chn, index, total[filled], ovr[filled].astype(np.int64), low[filled], high[filled])


def fill_gaps(real: Samples, cells: Cells, level: int) -> tuple[Ints, Ints, Ints]:
    """Cut sorted cells to the gaps between sorted real samples: each piece's cell, beg and end."""
    far = 2**62
    gap_beg = np.concatenate([[-far], np.maximum.accumulate(real.end)])
    gap_end = np.concatenate([real.beg, [far]])
    gap_beg, gap_end = gap_beg[gap_beg < gap_end], gap_end[gap_beg < gap_end]
    beg = cells.index * SYN_US[level]
    end = beg + SYN_US[level]
    first = np.searchsorted(gap_end, beg, side="right")
    cell, gap = expand(first, np.searchsorted(gap_beg, end) - first)
    return cell, np.maximum(beg[cell], gap_beg[gap]), np.minimum(end[cell], gap_end[gap])
