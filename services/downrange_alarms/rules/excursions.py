"""The excursions in one channel's recorded samples, found without a loop over the samples."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from downrange_alarms.rules.alarm import Worst, shown
from downrange_alarms.rules.board import gap_from
from downrange_telemetry.alarms.judging import Levels, Verdicts
from downrange_telemetry.layout import Floats, Ints, Mask
from downrange_telemetry.samples import Samples, ranks, run_heads


@dataclass(frozen=True, slots=True)
class Excursions:
    """In order of time."""

    first: Ints
    last: Ints
    """The time of its last violating sample."""
    end: Ints
    level: Levels
    excess: Floats
    worst: Samples

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, which: Ints | Mask) -> Self:
        times = self.first[which], self.last[which], self.end[which]
        return type(self)(*times, self.level[which], self.excess[which], self.worst[which])

    def worst_of_all(self) -> Worst:
        place = int(np.lexsort((-self.excess, -self.level))[0])
        sample = self.worst[place : place + 1]
        level, excess = int(self.level[place]), float(self.excess[place])
        return Worst(level, excess, int(sample.beg[0]), shown(sample.values()[0]))


def find_excursions(samples: Samples, verdicts: Verdicts) -> Excursions:
    """Those that `Board.follow` would find, except that a gap in the data divides one."""
    is_bad, places = verdicts.level > 0, np.arange(len(samples))
    heads = run_heads(is_bad)
    decides = ranks(heads) + 1 >= np.where(is_bad, verdicts.persistence, verdicts.recovery)
    decided = np.maximum.accumulate(np.where(decides, places, -1))
    is_active = (decided >= 0) & is_bad[decided]
    # The violations that lead up to an alarm belong to it.
    run = np.cumsum(heads) - 1
    counts = is_bad & is_active[np.append(places[heads][1:], len(places)) - 1][run]
    at = np.flatnonzero(counts)
    beg, is_followed = samples.beg, samples.beg[1:] <= gap_from(samples.beg, samples.end)[:-1]
    breaks = np.cumsum(np.append(True, ~is_followed) | (decides & ~is_bad))
    starts = np.flatnonzero(run_heads(breaks[at]))
    lasts = at[np.append(starts[1:], len(at))[: len(starts)] - 1]
    next_beg = np.append(np.where(is_followed, beg[1:], samples.end[:-1]), samples.end[-1:])
    worst = at[np.lexsort((-verdicts.excess[at], -verdicts.level[at], breaks[at]))[starts]]
    level, excess = verdicts.level[worst], verdicts.excess[worst]
    return Excursions(beg[at[starts]], beg[lasts], next_beg[lasts], level, excess, samples[worst])
