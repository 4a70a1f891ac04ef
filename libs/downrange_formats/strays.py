"""Times that lie far from all others of a file, as those of a clock that was not yet set."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_HOUR_US = 3600 * 10**6
_LEAST_GAP_US, _YEAR_US = 6 * _HOUR_US, 365 * 24 * _HOUR_US


class Core(NamedTuple):
    """The first and the last time that are not stray."""

    first: int
    last: int


def find_core(firsts: NDArray[np.int64], lasts: NDArray[np.int64], rows: NDArray[np.int64]) -> Core:
    """From stretches of rows, in order. It grows from the middle one, the shorter gap first."""
    gaps = firsts[1:] - lasts[:-1]
    # Rows that are days apart as a rule are not stray.
    steps = np.append(gaps, np.zeros(min(int(rows.sum()) - len(rows), len(gaps) + 1), np.int64))
    usual = int(np.sort(steps)[(len(steps) - 1) // 2]) if len(steps) > 1 else 0
    cuts = np.flatnonzero(gaps > _LEAST_GAP_US) + 1
    begs, ends = firsts[np.append(0, cuts)].tolist(), lasts[np.append(cuts - 1, -1)].tolist()
    above = [0, *np.cumsum(np.add.reduceat(rows, np.append(0, cuts))).tolist()]
    low = high = int(np.searchsorted(above, above[-1] // 2, side="right")) - 1
    widest = max(usual, _LEAST_GAP_US // 50)
    while sides := [
        *([(begs[low] - ends[low - 1], above[low], -1)] if low else []),
        *(
            [(begs[high + 1] - ends[high], above[-1] - above[high + 1], 1)]
            if begs[high + 1 : high + 2]
            else []
        ),
    ]:
        span = max(ends[high] - begs[low], usual)
        near = []
        for gap, beyond, side in sides:
            is_far = gap > 10 * span or (gap > span and gap > 50 * widest)
            are_few = beyond <= max(above[-1] // 10, 2) and 2 * beyond < above[-1]
            if not (is_far and (are_few or gap > _YEAR_US)):
                near.append((gap, side))
        if not near:
            break
        gap, side = min(near)
        low, high, widest = low - (side < 0), high + (side > 0), max(widest, gap)
    return Core(begs[low], ends[high])
