"""A run's resources over time, under Aerie's names."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from downrange_buckets.exact import (
    STEP,
    TIME_TIE,
    VOLUME_STEP,
    Number,
    steps,
    volume_steps,
)
from downrange_buckets.node import COLUMNS, Node
from downrange_buckets.simulation import Result

Floats: TypeAlias = NDArray[np.float64]

_STATES = COLUMNS.index("net")
_SCALES = np.array([VOLUME_STEP] * _STATES + [STEP] * (len(COLUMNS) - _STATES))
_ONBOARD = {
    "volume": ("volume", "net"),
    "actualRate": ("net", "zero"),
    "desiredRate": ("flow", "zero"),
    "receivedVolume": ("received", "accepted"),
    "removedVolume": ("removed", "removing"),
    "unsentVolume": ("unsent", "unsent_rate"),
}
_GROUND = {
    "volume": ("downlinked", "down"),
    "actualRate": ("down", "zero"),
    "desiredRate": ("down", "zero"),
    "receivedVolume": ("downlinked", "down"),
    "removedVolume": ("zero", "zero"),
}
_ALONE = ("playbackDataRate", "volumeRequestedToDownlink", "durationRequestedToDownlink")


@dataclass(frozen=True, slots=True)
class Profile:
    """Segments that lie end to end. From `t[i]`, the value is `initial[i] + rate[i] * seconds`."""

    t: Floats
    initial: Floats
    rate: Floats

    def at(self, t: Any, *, before: bool = False) -> Floats:
        """The value after everything at `t`, or else just before it."""
        index = np.maximum(np.searchsorted(self.t, t, "left" if before else "right") - 1, 0)
        return np.asarray(self.initial[index] + self.rate[index] * (t - self.t[index]))


def trace(leaf: Node) -> dict[str, Floats]:
    """A leaf's rows by column, in bits and seconds."""
    columns = dict(
        zip(COLUMNS, (np.frombuffer(leaf.rows).reshape(-1, len(COLUMNS)) * _SCALES).T, strict=True)
    )
    return columns | {
        "t": np.array(leaf.times, float) * STEP,
        "zero": np.zeros(len(leaf.times)),
        "removed": columns["received"] - columns["volume"],
        "removing": columns["accepted"] - columns["net"],
    }


def volumes_at(result: Result, t: Number) -> dict[str, Any]:
    """Bits in each onboard and ground bin, after everything at `t`."""
    instant = steps(t)
    if not 0 <= instant <= result.tree.now + TIME_TIE:
        length = float(result.plan.duration)
        raise ValueError(f"{float(t):.15g} s is outside the plan, which lasts {length:.15g} s")
    onboard, ground = [], []
    for leaf in result.tree.leaves:
        index = bisect_right(leaf.times, instant + TIME_TIE) - 1
        first = index * len(COLUMNS)
        row = dict(zip(COLUMNS, leaf.rows[first : first + len(COLUMNS)], strict=True))
        elapsed = instant - leaf.times[index]
        elapsed = elapsed if elapsed > TIME_TIE else 0
        onboard.append(max(0.0, (row["volume"] + row["net"] * elapsed) * VOLUME_STEP))
        ground.append((row["downlinked"] + row["down"] * elapsed) * VOLUME_STEP)
    return {"t": t if isinstance(t, int) else float(t), "onboard": onboard, "ground": ground}


def resource_names(result: Result) -> list[str]:
    names = []
    for bucket, (node, fields) in _buckets(result).items():
        names += [f"{bucket}.{each}" for each in fields]
        names += [f"{bucket}.maxVolume"] * (fields is _ONBOARD and bool(node.limits))
    return [*names, *_ALONE]


def profile(result: Result, name: str) -> Profile:
    """`name` is one of `resource_names`; a bin's own name may stand for its `scBinN`."""
    if name in _ALONE:
        return _of_rows(_link_rows(result, name))
    bucket, _, field = name.rpartition(".")
    known = {leaf.name: (leaf, _ONBOARD) for leaf in result.tree.leaves if leaf.name}
    node, fields = (known | _buckets(result)).get(bucket, (result.tree.root, {}))
    if field == "maxVolume" and fields is _ONBOARD and node.limits:
        return _maximum(node)
    if field not in fields:
        raise ValueError(
            f"there is no resource {name!r:.80}: try scBin0.volume, gndBin0.volume, "
            "onboard.maxVolume or playbackDataRate"
        )
    value, rate = fields[field]
    parts = [Profile(each["t"], each[value], each[rate]) for each in map(trace, node.leaves)]
    return _simplified(parts[0] if len(parts) == 1 else _sum(parts))


def _buckets(result: Result) -> dict[str, tuple[Node, dict[str, tuple[str, str]]]]:
    tree = result.tree
    return (
        {node.name: (node, _ONBOARD) for node in tree.nodes if node.children}
        | {f"scBin{leaf.index}": (leaf, _ONBOARD) for leaf in tree.leaves}
        | {"ground": (tree.root, _GROUND)}
        | {f"gndBin{leaf.index}": (leaf, _GROUND) for leaf in tree.leaves}
    )


def _maximum(node: Node) -> Profile:
    """Until a bin has a maximum of its own, that of the nearest group that has one."""
    rows: list[tuple[float, float, float]] = []
    at: Node | None = node
    while at and not (rows and rows[0][0] == 0):
        own = [(t * STEP, limit * VOLUME_STEP, rate * STEP) for t, limit, rate in at.limits]
        rows = [each for each in own if not rows or each[0] < rows[0][0]] + rows
        at = at.parent
    return _of_rows(rows)


def _link_rows(result: Result, name: str) -> list[tuple[float, float, float]]:
    if name == "playbackDataRate":
        return [(t * STEP, rate * STEP, 0) for t, rate in result.data_rates]
    rows = [(0.0, 0.0, 0.0)]
    for each in result.passes:
        goal = each.activity
        if goal.duration and name == "durationRequestedToDownlink":
            rows.append((each.beg * STEP, float(goal.duration), -1))
        elif goal.volume and name == "volumeRequestedToDownlink":
            left, since, throughput = volume_steps(goal.volume), each.beg, 0
            for t, _, shares in each.phases:
                left -= throughput * (t - since)
                since, throughput = t, sum(rate for _, rate in shares)
                rows.append((t * STEP, left * VOLUME_STEP, -throughput * STEP))
        if each.finished:
            rows.append((each.end * STEP, 0, 0))
    return rows


def _of_rows(rows: Sequence[tuple[float, float, float]]) -> Profile:
    return _simplified(Profile(*np.array(rows, float).T))


def _sum(parts: Sequence[Profile]) -> Profile:
    t = np.unique(np.concatenate([each.t for each in parts]))
    initial, rate = np.zeros(len(t)), np.zeros(len(t))
    for each in parts:
        initial += each.at(t)
        rate += each.rate[np.searchsorted(each.t, t, "right") - 1]
    return Profile(t, initial, rate)


def _simplified(given: Profile) -> Profile:
    """Without segments of no length, and those that only continue the one before."""
    last = np.append(given.t[1:] > given.t[:-1], True)
    t, initial, rate = given.t[last], given.initial[last], given.rate[last]
    reached = initial[:-1] + rate[:-1] * np.diff(t)
    changes = np.append(True, (rate[1:] != rate[:-1]) | (initial[1:] != reached))
    return Profile(t[changes], initial[changes], rate[changes])
