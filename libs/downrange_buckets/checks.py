"""What can be found wrong with a plan without running it, and where its activities start."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

from downrange_buckets import plan as p
from downrange_buckets.exact import TIME_TIE, Number, steps
from downrange_buckets.plan import Activity, Plan

_RESERVED = re.compile(r"onboard|ground|(scBin|gndBin)?[0-9]+")
_NO_BIN = (p.PLAYBACK, p.SET_DATA_RATE, p.SET_MAX_VOLUME)

Place: TypeAlias = tuple[int | None, int]
"""When an activity starts: the position of the one whose end it waits for, if any, and a delay."""


def mended(plan: Plan) -> tuple[Plan, list[str]]:
    """The plan with its faulty settings replaced, so that a run can find more; and the faults."""
    faults = []
    if found := amount_faults("the capacity", plan.max_volume):
        plan, faults = replace(plan, max_volume=p.MAX_AMOUNT), found
    if found := amount_faults("the data rate", plan.data_rate):
        plan, faults = replace(plan, data_rate=p.MAX_AMOUNT), faults + found
    if not 0 < plan.duration <= p.MAX_SECONDS:
        faults.append("the plan must end after it starts, and within 200 years")
        plan = replace(plan, duration=p.MAX_SECONDS)
    return plan, faults


def shape_faults(plan: Plan) -> list[str]:
    """Faults that make a run impossible."""
    if len(plan.activities) > p.MAX_ACTIVITIES:
        return [too_many_activities(len(plan.activities))]
    faults = [] if plan.bins else ["the plan needs at least one bin"]
    names, waiting = set(), [(each, 1) for each in plan.bins]
    for each, depth in waiting:
        if depth > p.MAX_DEPTH:
            return [f"the bins are nested more than {p.MAX_DEPTH} deep, which is the limit"]
        if len(waiting) > p.MAX_BINS:
            return [f"the plan has more than {p.MAX_BINS:,} bins, which is the limit"]
        waiting += ((child, depth + 1) for child in each.bins)
        label = f"the bin {each.name!r}"
        if each.name in names:
            faults.append(f"two bins are named {each.name!r}")
        elif _RESERVED.fullmatch(each.name):
            faults.append(f"{label} needs another name: that one is a number or a resource")
        elif each.name:
            names.add(each.name)
        elif each.bins:
            faults.append("a group of bins needs a name")
        faults += amount_faults(f"the maximum of {label}", each.maximum)
        faults += amount_faults(f"the initial volume of {label}", each.initial)
        if each.initial and each.bins:
            faults.append(f"{label} is a group: give the initial volume to one of its bins")
    return faults


def too_many_activities(count: int) -> str:
    return f"the plan has {count:,} activities; the limit is {p.MAX_ACTIVITIES:,}"


def amount_faults(what: str, amount: Number | None, *, signed: bool = False) -> list[str]:
    if not amount:
        return []
    # Comparing fractions is slow, and the range needs no precision.
    amount = float(amount)
    if not p.MIN_AMOUNT <= abs(amount) <= p.MAX_AMOUNT:
        return [f"{what} is out of range: it must be 0, or between 1e-12 and 1e21"]
    return [f"{what} is negative ({amount:.15g})"] if amount < 0 and not signed else []


def activity_faults(activity: Activity, is_leaf: Mapping[int | str, bool], bins: int) -> list[str]:
    """`is_leaf` has every number and name by which a bin or a group is known."""
    kind, rate, volume, duration = activity.type, activity.rate, activity.volume, activity.duration
    faults = list(activity.faults)
    if kind not in p.TYPES:
        return faults or [f"unknown type; the types are {', '.join(p.TYPES)}"]
    if rate:
        faults += amount_faults("the rate", rate, signed=kind not in (p.SET_DATA_RATE, p.PLAYBACK))
    if volume:
        faults += amount_faults("the volume", volume)
    if duration:
        faults += amount_faults("the duration", duration)
    named = [] if activity.bin is None and kind in _NO_BIN else [activity.bin or 0]
    if kind == p.REPRIORITIZE:
        named.append(activity.new_bin)
    for key in named:
        if key not in is_leaf:
            known = [repr(each) for each in is_leaf if isinstance(each, str) and is_leaf[each]]
            choice = f"0 to {bins - 1}" + (f": {', '.join(known[:12])}" if known else "")
            hint = "; --bins sets how many there are" * (not known)
            faults.append(f"there is no bin {key!r:.60} (the bins are {choice}{hint})")
        elif not is_leaf[key] and kind != p.SET_MAX_VOLUME:
            faults.append(f"{key!r} is a group: name one of its bins")
    if kind == p.PLAYBACK and volume is not None and duration is not None:
        faults.append("it has both a volume goal and a duration goal: give one")
    # An argument that could not be read was given, and must not be reported as missing too.
    if kind == p.GENERATE and not activity.faults:
        if (rate is None) + (volume is None) + (duration is None) > 1:
            faults.append("it needs two of rate, volume and duration")
        elif rate is not None and rate < 0 and volume is not None:
            faults.append("a negative rate cannot reach a volume: give a duration in its place")
        elif rate == 0 and duration is None:
            faults.append("at a rate of 0 it would never end: give a duration")
    return faults


def place(
    activities: Sequence[Activity], end: int, faults: dict[int, list[str]]
) -> list[Place | None]:
    """Follow the anchors. What is wrong with them is added to `faults`, by position."""

    def blame(position: int, cause: str) -> None:
        faults.setdefault(position, []).append(cause)

    positions: dict[int, int] = {}
    for position, activity in enumerate(activities):
        if positions.setdefault(activity.id, position) != position:
            blame(position, "an earlier activity has the same id")

    places: list[Place | None] = [None] * len(activities)
    visited_by = [-1] * len(activities)
    for first in range(len(activities)):
        chain, at = [], first
        while visited_by[at] < 0:
            visited_by[at] = first
            chain.append(at)
            if (anchor := activities[at].anchor) is None:
                break
            if anchor not in positions:
                blame(at, f"its anchor, activity {anchor}, is not in the plan")
                break
            at = positions[anchor]
        else:
            if visited_by[at] == first:
                for member in chain[chain.index(at) :]:
                    blame(member, f"its anchor, {activities[member].anchor}, leads in a circle")
                continue
        for at in reversed(chain):
            activity = activities[at]
            if not activity.placed:
                continue
            if not abs(float(activity.offset)) <= p.MAX_SECONDS:
                blame(at, "its offset is more than 200 years")
                continue
            base: Place | None = (None, 0 if activity.from_start else end)
            if activity.anchor is not None:
                parent = positions.get(activity.anchor)
                if parent is None:
                    continue
                base = places[parent] if activity.from_start else (parent, 0)
            if base:
                places[at] = awaited, delay = base[0], base[1] + steps(activity.offset)
                if awaited is not None and delay < -TIME_TIE and activity.enabled:
                    blame(
                        at,
                        f"it would start before the end of activity {activities[awaited].id}, "
                        "to which it is anchored",
                    )
    return places
