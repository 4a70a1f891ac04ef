"""Writing out the activities that repeat, and those that follow each of another's repeats."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import count
from typing import NamedTuple

from downrange_buckets import plan as p
from downrange_buckets.checks import too_many_activities
from downrange_buckets.exact import Number
from downrange_buckets.plan import Activity
from downrange_formats.errors import FormatError


class Repeat(NamedTuple):
    every: Number
    times: int


_ONCE = Repeat(0, 1)


def written_out(
    activities: list[Activity], repeats: Mapping[int, Repeat], contacts: list[Activity]
) -> list[Activity]:
    """`repeats` are by id. The first of `contacts` has an id, and the others count as its repeats.

    A first occurrence keeps its id, and the others get theirs after the highest.
    """
    ids = count(max((each.id for each in (*activities, *contacts[:1])), default=0) + 1)
    found = [*activities, *contacts]
    for each in contacts[1:]:
        each.id = next(ids)
    followers: dict[int | None, list[Activity]] = defaultdict(list)
    for each in activities:
        followers[each.anchor].append(each)
    # Each entry has activities, and the ids of all occurrences of their anchor.
    waiting: list[tuple[list[Activity], list[int | None]]] = [(followers.pop(None, []), [None])]
    if contacts:
        waiting.append((followers.pop(contacts[0].id, []), [each.id for each in contacts]))
    for group, anchors in waiting:
        for first in group:
            every, times = repeats.get(first.id, _ONCE)
            if (total := len(found) + times * len(anchors) - 1) > p.MAX_ACTIVITIES:
                raise FormatError(f"with its repeats, {too_many_activities(total)}")
            # A fault is told once, and not for each occurrence.
            places = [] if first.faults else [(a, n) for a in anchors for n in range(times)][1:]
            copies = [
                replace(first, id=next(ids), anchor=anchor, offset=first.offset + n * every)
                for anchor, n in places
            ]
            found += copies
            if first.id in followers:
                waiting.append((followers.pop(first.id), [first.id, *(e.id for e in copies)]))
    return found
