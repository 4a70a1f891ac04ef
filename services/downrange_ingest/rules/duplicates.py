"""The store is a set: which of some new samples it does not hold yet."""

from bisect import bisect_right
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from downrange_formats.limits import INTERNAL
from downrange_telemetry.channels import Channel
from downrange_telemetry.layout import Ints, Mask
from downrange_telemetry.samples import Samples, run_heads
from downrange_telemetry.values import identities


def is_append(channel: Channel, first: int, last: int) -> bool:
    """Whether samples that begin from `first` to `last` can meet none that the channel has."""
    if channel.merge or channel.name in INTERNAL:
        return False
    return first > channel.last or (channel.latest < first and last < channel.ahead)


def find_fresh(new: Samples, stored: Samples) -> Mask:
    """Of samples with one channel, begin and value, the stored one stays, or else the first."""
    both = Samples.join([stored, new]) if len(stored) else new
    order = both.order()
    heads = run_heads(both.chn[order], both.beg[order])
    # Values need comparing only where an instant is shared.
    if heads.all():
        return np.ones(len(new), bool)
    rivals = np.arange(len(both))[order][~(heads & np.append(heads[1:], True))]
    shared = both[rivals]
    kind, bits = identities(shared.kind, shared.bits, shared.pool)
    by_value: Ints | slice = slice(None)
    # Two values at an instant are neighbours already.
    if not (heads[1:] | heads[:-1]).all():
        by_value = np.lexsort((bits, kind, shared.beg, shared.chn))
    first = run_heads(*(column[by_value] for column in (shared.chn, shared.beg, kind, bits)))
    fresh = np.ones(len(both), bool)
    fresh[rivals[by_value][~first]] = False
    return fresh[len(stored) :]


def same_instant(samples: Samples, others: Samples) -> Ints:
    """For each sample, the place of another of its channel and begin, or -1."""
    both = Samples.join([others, samples])
    order = np.arange(len(both))[both.order()]
    heads = run_heads(both.chn[order], both.beg[order])
    first = np.empty(len(both), np.int64)
    first[order] = order[heads][np.cumsum(heads) - 1]
    return np.where(first < len(others), first, -1)[len(others) :]


@dataclass(frozen=True, slots=True)
class Merge:
    fresh: Mask
    """The new samples that cover time which their value did not cover."""
    superseded: Mask
    """The stored samples that give way to a longer one."""
    added: Samples


@dataclass(slots=True)
class _Run:
    beg: int
    end: int
    members: list[int]


def merge(new: Samples, stored: Samples) -> Merge:
    """For merged channels: samples of one value that touch or overlap become one."""
    both, known = Samples.join([stored, new]), len(stored)
    kind, bits = identities(both.kind, both.bits, both.pool)
    beg, end = both.beg.tolist(), both.end.tolist()
    keys = list(zip(both.chn.tolist(), kind.tolist(), bits.tolist(), strict=True))
    groups = defaultdict(list)
    for index in np.lexsort((-both.end, both.beg)).tolist():
        groups[keys[index]].append(index)

    def runs(members: list[int]) -> list[_Run]:
        found: list[_Run] = []
        for index in members:
            if not found or beg[index] > found[-1].end:
                found.append(_Run(beg[index], end[index], []))
            found[-1].end = max(found[-1].end, end[index])
            found[-1].members.append(index)
        return found

    changed, grown = [False] * len(both), []
    for members in groups.values():
        covered = runs([index for index in members if index < known])
        starts, reach = [run.beg for run in covered], -(2**63)
        for index in members:
            if index >= known and end[index] > reach:
                before = bisect_right(starts, max(beg[index], reach))
                changed[index] = not before or covered[before - 1].end < end[index]
                reach = end[index]
        for run in runs([index for index in members if index < known or changed[index]]):
            if max(run.members) >= known:
                grown.append((min(run.members), run.beg, run.end))
                for index in run.members:
                    changed[index] = True
    source, run_beg, run_end = np.array(grown, np.int64).reshape(-1, 3).T
    marks = np.array(changed, bool)
    return Merge(marks[known:], marks[:known], replace(both[source], beg=run_beg, end=run_end))
