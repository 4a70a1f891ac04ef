"""What each pass brings down, and the moments at which a played plan publishes an event."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from downrange_buckets.exact import RATE_TIE, STEP, VOLUME_STEP
from downrange_buckets.simulation import Pass, Result

# The rounding error, in bits, that is allowed for every 2^40 bits of a volume that is a double.
BIT_TIE = 2**-8


def whole_bytes(bits: float) -> int:
    """Give it the play's running total, so that the odd bits of one pass count in the next."""
    return int((bits + BIT_TIE * (1 + bits / 2**40)) // 8)


def phases(each: Pass) -> Iterator[tuple[int, int, int, list[tuple[int, int]]]]:
    """For each phase: its start, its duration, the link's rate, and the bins' shares."""
    ends = [t for t, _, _ in each.phases[1:]] + [each.end]
    for (t, link, shares), end in zip(each.phases, ends, strict=False):
        yield t, end - t, link, shares


def describe(each: Pass, bins: int) -> dict[str, Any]:
    volumes, capacity, idle, caught_up = [0] * bins, 0, 0, 0
    for _, length, link, shares in phases(each):
        capacity += link * length
        idle += 0 if shares else length
        for index, rate in shares:
            volumes[index] += rate * length
            link -= rate
        caught_up += length if link > RATE_TIE else 0
    return {
        "id": each.activity.id,
        "name": each.activity.name,
        "station": each.activity.station,
        "beg": each.beg * STEP,
        "end": each.end * STEP,
        "finished": each.finished,
        "volume": sum(volumes) * VOLUME_STEP,
        "bins": [volume * VOLUME_STEP for volume in volumes],
        "capacity": capacity * VOLUME_STEP,
        "use": sum(volumes) / capacity if capacity else 0.0,
        "idle": idle * STEP,
        "caught_up": caught_up * STEP,
    }


def cues(result: Result) -> Iterator[dict[str, Any]]:
    """Each change in the use of the link, in order.

    `bin` is the lowest in priority that is being sent: those above it have caught up, and only
    pass their inflow through. A cue of the kind `shared` changes nothing but those shares.
    """
    for each in result.passes:
        volumes: Counter[int] = Counter()
        current: int | None = None
        rate = None
        for t, length, link, shares in phases(each):
            lowest = shares[-1][0] if shares else None
            kind = "rate_changed" if link != rate else "shared"
            kind = "started" if rate is None else "bin_changed" if lowest != current else kind
            current, rate = lowest, link
            cue = _cue(result, each, kind, t, link, current, volumes, dict(shares))
            yield cue | _names(result, each) if kind == "started" else cue
            volumes.update({index: share * length for index, share in shares})
        last = _cue(result, each, "finished", each.end, rate or 0, current, volumes, {})
        yield last | {"reason": "goal" if each.finished else "plan_ended"}


def _names(result: Result, each: Pass) -> dict[str, Any]:
    used = sorted({index for _, _, shares in each.phases for index, _ in shares})
    names = {str(index): name for index in used if (name := result.tree.leaves[index].name)}
    told = {"name": each.activity.name, "station": each.activity.station, "bin_names": names}
    return told | ({} if each.opened is None else {"joined": (each.beg - each.opened) * STEP})


def _cue(
    result: Result,
    each: Pass,
    kind: str,
    t: int,
    link: int,
    current: int | None,
    volumes: Counter[int],
    shares: dict[int, int],
) -> dict[str, Any]:
    return {
        "kind": kind,
        "activity": each.activity.id,
        "t": t * STEP,
        "rate": link * STEP,
        "bin": current,
        "bin_name": None if current is None else result.tree.leaves[current].name or None,
        "volume": sum(volumes.values()) * VOLUME_STEP,
        "bins": [
            {"bin": at, "rate": shares.get(at, 0) * STEP, "volume": volumes[at] * VOLUME_STEP}
            for at in sorted(volumes.keys() | shares.keys())
        ],
    }
