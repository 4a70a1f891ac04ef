"""All that the bookkeeping of a commit needs to know of the samples that it adds or removes."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from downrange_formats.limits import INTERNAL
from downrange_telemetry.channels import kinds_of
from downrange_telemetry.layout import INTERVAL_US, buckets, real_levels
from downrange_telemetry.samples import Samples, run_starts


class Extent(NamedTuple):
    """One channel's samples. The fields mean what those of `Channel` do."""

    name: str
    samples: int
    first: int
    last: int
    end: int
    levels: int
    kinds: int


@dataclass(frozen=True, slots=True)
class Summary:
    channels: list[Extent]
    intervals: dict[int, tuple[int, int]]
    """The first and the last begin in each of the archive's intervals, internal channels apart."""
    buckets: set[tuple[int, int]]
    """The level and the bucket of each real row."""

    @classmethod
    def of(cls, samples: Samples) -> Self:
        """Of sorted samples."""
        if not len(samples):
            return cls([], {}, set())
        starts, levels = run_starts(samples.chn), real_levels(samples.beg, samples.end)
        counts = np.diff(starts, append=len(samples))
        columns = (
            counts,
            samples.beg[starts],
            samples.beg[starts + counts - 1],
            np.maximum.reduceat(samples.end, starts),
            np.bitwise_or.reduceat(1 << levels, starts),
            kinds_of(samples, starts),
        )
        names = [samples.names[number] for number in samples.chn[starts].tolist()]
        channels = list(map(Extent, names, *(column.tolist() for column in columns)))
        bucket = buckets(samples.beg, levels)
        rows = run_starts(levels, bucket)
        places = set(zip(levels[rows].tolist(), bucket[rows].tolist(), strict=True))
        return cls(channels, _intervals(samples), places)


def _intervals(samples: Samples) -> dict[int, tuple[int, int]]:
    internal = samples.among(INTERNAL)
    beg = samples.beg[~internal] if internal.any() else samples.beg
    starts = run_starts(beg // INTERVAL_US)
    firsts, lasts = (fold.reduceat(beg, starts).tolist() for fold in (np.minimum, np.maximum))
    return by_interval(zip(firsts, lasts, strict=True))


def by_interval(spans: Iterable[tuple[int, int]]) -> dict[int, tuple[int, int]]:
    """Joins the spans of time that lie in the same interval."""
    joined: dict[int, tuple[int, int]] = {}
    for first, last in spans:
        low, high = joined.get(first // INTERVAL_US, (first, last))
        joined[first // INTERVAL_US] = min(first, low), max(last, high)
    return joined
