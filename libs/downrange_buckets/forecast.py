"""When each product of a queue will be on the ground, if a run of the plan comes true.

The downlink sends a pass's whole volume in the queue's order. So a product has arrived once the
link has carried all that is ahead of it: the queue up to its end, and whatever the plan generates
in higher bins.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from downrange_buckets.exact import STEP, VOLUME_STEP
from downrange_buckets.passes import BIT_TIE, phases, whole_bytes
from downrange_buckets.report import losses
from downrange_buckets.simulation import Result

Floats = NDArray[np.float64]


@dataclass(frozen=True, slots=True)
class _Link:
    """Bits carried since the plan's start, at each change. They are linear in between."""

    t: Floats
    place: NDArray[np.intp]
    """Which pass it is."""
    total: Floats
    bins: dict[int, Floats]
    """Only those that generate data."""


def forecast(
    result: Result,
    bins: Sequence[int],
    sizes: Sequence[int],
    spent_bytes: int = 0,
    *,
    can_lose: bool = False,
) -> dict[str, Any]:
    """`bins` and `sizes` describe the queue in order. `spent_bytes` of the passes are used up.

    For each product, `t` and the pass, and the `earliest` time, if nothing is generated. With
    `can_lose`, the queue is on a real recorder, and `lost` tells when that gives a product up.
    """
    link, spent = _carried(result), 8.0 * spent_bytes
    own = np.minimum(np.array(bins, np.intp), len(result.tree.leaves) - 1)
    bits = 8 * np.array(sizes, np.float64)
    episodes = losses(result)
    lost = _lost(result, episodes, own, bits) if can_lose else np.full(len(own), np.nan)
    bits[is_lost := ~np.isnan(lost)] = 0
    needed = spent + np.cumsum(bits)
    earliest, _ = _reached(link, np.arange(len(link.t), dtype=np.float64), link.total, needed)
    t, place = np.full(len(own), np.nan), np.full(len(own), -1)
    for each in np.unique(own):
        pending = {index: bits[own == index].sum() for index in link.bins if index < each}
        chosen = own == each
        steps, left = _left_over(result, link, pending, spent)
        t[chosen], place[chosen] = _reached(link, steps, left, needed[chosen])
    t[is_lost], earliest[is_lost], place[is_lost] = np.nan, np.nan, -1
    counts = np.bincount(place + 1, minlength=len(result.passes) + 1)[1:]
    ends = [float(link.total[at - 1]) for at in np.cumsum(np.bincount(link.place))]
    passes = [
        {
            "id": each.activity.id,
            "name": each.activity.name,
            "station": each.activity.station,
            "beg": each.beg * STEP,
            "end": each.end * STEP,
            "bytes": whole_bytes(after) - whole_bytes(before),
            "products": int(count),
        }
        for each, before, after, count in zip(result.passes, [0, *ends], ends, counts, strict=False)
    ]
    return {
        "t": _nullable(t),
        "earliest": _nullable(earliest),
        "pass": [None if at < 0 else passes[at]["id"] for at in place.tolist()],
        "lost": _nullable(lost),
        "passes": passes,
        "losses": episodes,
    }


def _lost(
    result: Result, episodes: list[dict[str, Any]], bins: NDArray[np.intp], bits: Floats
) -> Floats:
    """When each product is overwritten or deleted unsent, or NaN. A bin loses from its front."""
    lost = np.full(len(bins), np.nan)
    episodes = [each for each in episodes if each["kind"] != "refused"]
    for index in {each["bin"] for each in episodes}.intersection(bins.tolist()):
        times, sent = [0.0], [0.0]
        for t, length, _, shares in (phase for each in result.passes for phase in phases(each)):
            times += t * STEP, (t + length) * STEP
            sent += sent[-1], sent[-1] + dict(shares).get(index, 0) * length * VOLUME_STEP
        members = np.flatnonzero(bins == index)
        ends, gone = np.cumsum(bits[members]), 0.0
        starts = ends - bits[members]
        for each in (each for each in episodes if each["bin"] == index):
            span = each["beg"], each["end"]
            first, last = np.interp(span, times, sent) + np.array([gone, gone + each["volume"]])
            gone += each["volume"]
            hit = slice(np.searchsorted(ends, first + 1), np.searchsorted(starts, last - BIT_TIE))
            when = np.interp(starts[hit], (first, last), span)
            lost[members[hit]] = np.fmin(lost[members[hit]], when)
    return lost


def _carried(result: Result) -> _Link:
    carried = {leaf.index: 0 for leaf in result.tree.leaves if leaf.generated}
    total, rows = 0, []
    for place, each in enumerate(result.passes):
        rows.append((each.beg * STEP, place, total, *carried.values()))
        for t, length, _, shares in phases(each):
            for index, rate in shares:
                total += rate * length
                if index in carried:
                    carried[index] += rate * length
            rows.append(((t + length) * STEP, place, total, *carried.values()))
    times, places, *volumes = np.array(rows, np.float64).reshape(-1, 3 + len(carried)).T
    overall, *own = (each * VOLUME_STEP for each in volumes)
    return _Link(times, places.astype(np.intp), overall, dict(zip(carried, own, strict=True)))


def _left_over(
    result: Result, link: _Link, pending: dict[int, float], spent: float
) -> tuple[Floats, Floats]:
    """Bits carried, without these bins' new data, at points that may lie between changes."""
    changes = np.arange(len(link.t), dtype=np.float64)
    if not pending or not len(changes):
        return changes, link.total
    now = np.interp(spent, link.total, changes)
    new: dict[int, tuple[float, float]] = {}
    bends = [changes]
    for index, bits in pending.items():
        # A bin's oldest data leaves first, so what follows the pending bits is new.
        first = float(np.interp(now, changes, link.bins[index])) + bits
        new[index] = first, first + result.tree.leaves[index].generated * VOLUME_STEP
        bends.append(np.interp(new[index], link.bins[index], changes))
    steps = np.unique(np.concatenate(bends))
    left = np.interp(steps, changes, link.total)
    for index, (first, last) in new.items():
        left -= np.interp(steps, changes, link.bins[index]).clip(first, last) - first
    return steps, np.maximum.accumulate(left)


def _reached(
    link: _Link, steps: Floats, volume: Floats, needed: Floats
) -> tuple[Floats, NDArray[np.intp]]:
    """When `volume` first reaches each of `needed`, and in which pass; else NaN and -1."""
    t, place = np.full(len(needed), np.nan), np.full(len(needed), -1)
    after = np.searchsorted(volume, needed - BIT_TIE * (1 + needed / 2**40))
    if (found := after < len(volume)).any():
        after = after[found]
        before = np.maximum(after - 1, 0)
        rise = np.maximum(volume[after] - volume[before], BIT_TIE)
        share = ((needed[found] - volume[before]) / rise).clip(0, 1)
        step = steps[before] + share * (steps[after] - steps[before])
        t[found] = np.interp(step, np.arange(len(link.t)), link.t)
        place[found] = link.place[np.ceil(steps[after]).astype(np.intp)]
    return t, place


def _nullable(values: Floats) -> list[float | None]:
    return [None if each != each else each for each in values.tolist()]
