"""How long data waits in a bin before it goes down, if the oldest always leaves first.

Number the bits in the order in which they enter. One curve tells when bit x came, another when it
stopped being unsent. Both are piecewise linear, so the wait is linear between their corners.
"""

import numpy as np

from downrange_buckets.exact import STEP, VOLUME_STEP
from downrange_buckets.node import Node
from downrange_buckets.profiles import Floats, trace


def waits(leaf: Node, end: int) -> dict[str, float | None]:
    """Mean and longest wait of what went down, and the age of the oldest bit that has not."""
    rows = trace(leaf)
    times = np.column_stack([rows["t"], np.append(rows["t"][1:], end * STEP)]).ravel()
    lengths = np.diff(np.array([*leaf.times, end], object)).astype(float) * STEP

    def corners(initial: Floats, rate: Floats) -> Floats:
        levels = np.column_stack([initial, initial + rate * lengths]).ravel()
        return np.maximum.accumulate(np.append(0.0, levels))

    def when(curve: Floats, piece: np.ndarray, bit: Floats) -> Floats:
        part = np.clip((bit - curve[piece]) / (curve[piece + 1] - curve[piece]), 0, 1)
        return np.asarray(times[piece] + part * (times[piece + 1] - times[piece]))

    leaving = rows["accepted"] - rows["unsent_rate"]
    came = corners(rows["received"], rows["accepted"])
    left = corners(rows["received"] - rows["unsent"], leaving)
    times = np.append(0.0, times)
    # Data that leaves in an instant was deleted or moved. Of the rest, this part was downlinked.
    sent_part = np.zeros(len(left) - 1)
    np.divide(rows["down"], leaving, out=sent_part[1::2], where=leaving > 0)

    # The two curves round differently, so ignore gaps smaller than this.
    sliver = 1e-13 * came[-1]
    bits = np.unique(np.concatenate([came, left]))
    bits = bits[bits <= min(came[-1], left[-1])]
    real = np.diff(bits) > sliver
    low, high = bits[:-1][real], bits[1:][real]
    entry, leave = (np.searchsorted(curve, low, "right") - 1 for curve in (came, left))
    first, last = (
        np.maximum(when(left, leave, each) - when(came, entry, each), 0) for each in (low, high)
    )
    weights = (high - low) * sent_part[leave]
    found: dict[str, float | None] = {"mean_wait": None, "max_wait": None, "oldest_unsent": None}
    if weights.any():
        found["mean_wait"] = round(float(np.average((first + last) / 2, weights=weights)), 6)
        found["max_wait"] = round(float(np.maximum(first, last)[weights > 0].max()), 6)
    if leaf.unsent * VOLUME_STEP > 4 * sliver:
        piece = np.searchsorted(came, left[-1:] + sliver, "right") - 1
        found["oldest_unsent"] = round(float(end * STEP - when(came, piece, left[-1:])[0]), 6)
    return found
