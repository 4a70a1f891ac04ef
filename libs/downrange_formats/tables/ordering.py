"""What only the order of the rows can tell: a new day at midnight, and the hour that came twice.

Each series has its own order, because a table may give one whole series after another.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from downrange_formats.tables.findings import Findings

Ints = NDArray[np.int64]
_HOUR_US = 3600 * 10**6
DAY_US = 24 * _HOUR_US


def by_series(keys: pa.Array | None, rows: Ints) -> Iterator[tuple[str, Ints]]:
    if keys is None or not len(rows):
        yield from [("", rows)] * bool(len(rows))
        return
    coded = keys.take(rows).fill_null("").dictionary_encode()
    codes = coded.indices.to_numpy()
    groups = np.split(rows[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes))[:-1])
    yield from zip(coded.dictionary.to_pylist(), groups, strict=True)


def pass_midnight(clocks: Ints, who: object, findings: Findings) -> Ints:
    """Microseconds from the start of the first day, for the next times of day of one series."""
    last, day, last_step = findings.order.get(who, (clocks[0], 0, 0))
    steps = np.diff(clocks, prepend=last)
    onward = steps < -DAY_US // 2
    # A row from just before midnight that comes late, or a file that has its newest row first.
    before = np.append(last_step, steps[:-1])
    back = (steps > DAY_US - _HOUR_US) & ((before < 0) | (day + np.cumsum(onward) > 0))
    days = day + np.cumsum(onward.astype(np.int64) - back)
    findings.order[who] = clocks[-1], days[-1], steps[-1]
    if onward.any() or back.any():
        findings.warn(
            "midnight",
            "The times of day pass midnight, so the rows go on into another day. "
            "If they are all of one day, and only out of order, give --one-day.",
        )
    if ((steps < -_HOUR_US) & ~onward).any():
        findings.warn(
            "backwards",
            "The times of day go back by more than an hour, and are kept on the same day. If that "
            "is the next day, add a column of dates and give --time-column DATE+TIME.",
        )
    return np.asarray(clocks + days * DAY_US)


class Change(NamedTuple):
    """Of a series' rows in a repeated hour, so many come before the clocks are put back."""

    rows_before: int
    is_descending: bool

    def is_second_pass(self, number: int) -> bool:
        return (number >= self.rows_before) != self.is_descending


def find_changes(
    blocks: Iterable[tuple[Ints, Ints, Ints, pa.Array | None]],
) -> dict[tuple[str, int], Change]:
    """By series and change. A block has times, which came twice, the rows that have one, keys."""
    repeated: dict[tuple[str, int], list[int]] = defaultdict(list)
    ends: dict[str, tuple[int, int]] = {}
    for times, shifts, rows, keys in blocks:
        for key, own in by_series(keys, rows):
            ends[key] = ends.get(key, (times[own[0]],))[0], times[own[-1]]
            for time in times[own[shifts[own] > 0]].tolist():
                repeated[key, change_of(time)].append(time)
    found = {}
    for (key, change), hour in repeated.items():
        is_descending = bool(ends[key][1] < ends[key][0] - _HOUR_US // 2)
        steps = np.diff(hour) * (-1 if is_descending else 1)
        # Hourly rows have the same time twice, and never go back.
        turns = np.flatnonzero(steps <= 0 if len(hour) == 2 else steps < 0)
        if len(turns) == 1:
            found[key, change] = Change(int(turns[0]) + 1, is_descending)
    return found


def change_of(time: int) -> int:
    """Tells a zone's changes apart, by months that turn on a day when no clock is changed."""
    return int(
        np.datetime64(time + 12 * DAY_US + DAY_US // 2, "us").astype("datetime64[M]").astype(int)
    )
