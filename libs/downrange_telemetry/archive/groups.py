"""Groups: channels that come together, and so store their timestamps once.

The channels that have a sample at one instant are a list. With sparse groups, a list joins the
group that it shares the most channels with, if that is enough of the shorter of the two.
"""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from downrange_telemetry.layout import Ints
from downrange_telemetry.samples import Samples, ranks, run_heads, run_starts

# Past this many, channels come at random, and a group for each list would cost more than it saves.
MAX_LISTS = 500


@dataclass(frozen=True, slots=True)
class Member:
    name: str
    samples: Ints | slice
    """Indexes of the channel's samples in this group."""
    rows: Ints
    """The group's instants that they are at."""


@dataclass(frozen=True, slots=True)
class Group:
    beg: Ints
    members: list[Member] = field(default_factory=list)


def form_groups(samples: Samples, sparse: bool, minimum_overlap: float) -> list[Group]:
    """Of sorted samples. A channel that comes with different companions is in several groups."""
    # Channels with the very same times move as one: a cohort.
    by_times = defaultdict(list)
    for name, span in samples.spans():
        by_times[samples.beg[span].tobytes()].append((name, span.start))
    cohorts, times = list(by_times.values()), [np.frombuffer(each, np.int64) for each in by_times]
    if len(cohorts) <= 1:
        return list(map(_alone, cohorts, times))
    cohort = np.repeat(np.arange(len(times)), [len(each) for each in times])
    beg = np.concatenate(times)
    # A channel's second value at one instant needs a second row.
    repeat = ranks(run_heads(cohort, beg))
    order = np.lexsort((repeat, beg))
    row = np.empty_like(order)
    row[order] = np.cumsum(run_heads(beg[order], repeat[order])) - 1
    group = _assign(cohort, row, order, list(map(len, cohorts)), sparse, minimum_overlap)
    if group is None:
        return list(map(_alone, cohorts, times))

    groups, offsets = [], np.cumsum([0, *map(len, times)])
    by_group = np.argsort(group, kind="stable")
    for own in np.split(by_group, run_starts(group[by_group])[1:]):
        _, first, places = np.unique(row[own], return_index=True, return_inverse=True)
        groups.append(Group(beg[own][first]))
        cuts = run_starts(cohort[own])[1:]
        for part, rows in zip(np.split(own, cuts), np.split(places, cuts), strict=True):
            number = cohort[part[0]]
            for name, start in cohorts[number]:
                groups[-1].members.append(Member(name, part - offsets[number] + start, rows))
    return groups


def _alone(cohort: list[tuple[str, int]], beg: Ints) -> Group:
    rows = np.arange(len(beg))
    return Group(beg, [Member(name, slice(i, i + len(beg)), rows) for name, i in cohort])


def _assign(
    cohort: Ints, row: Ints, order: Ints, sizes: list[int], sparse: bool, minimum_overlap: float
) -> Ints | None:
    """The group of each of the cohorts' instants, unless they come at random.

    `order` sorts them by row.
    """
    starts = run_starts(row[order])
    # A row's list is known by a sum of random numbers. A collision would cost space, not data.
    marks = np.random.default_rng(0).integers(2**63, size=len(sizes), dtype=np.uint64)
    sums = np.add.reduceat(marks[cohort[order]], starts)
    _, first_rows, lists = np.unique(sums, return_index=True, return_inverse=True)
    if len(first_rows) > MAX_LISTS:
        return None
    bounds, group_of = [*starts, len(order)], np.empty(len(first_rows), np.int64)
    groups: list[set[int]] = []

    def count(cohorts: set[int]) -> int:
        return sum(sizes[each] for each in cohorts)

    for number in np.argsort(first_rows).tolist():
        first = first_rows[number]
        listed = set(cohort[order[bounds[first] : bounds[first + 1]]].tolist())
        candidates = [
            (-shared, index)
            for index, group in enumerate(groups if sparse else ())
            if (shared := count(group & listed)) or not minimum_overlap
            if shared >= minimum_overlap * min(count(group), count(listed))
        ]
        if not candidates:
            groups.append(set())
        group_of[number] = min(candidates)[1] if candidates else len(groups) - 1
        groups[group_of[number]] |= listed
    return group_of[lists][row]
