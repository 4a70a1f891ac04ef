"""Plans as aerie-cli and Aerie's gateway export them."""

import difflib
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import lru_cache
from typing import Any

from downrange_buckets import plan as p
from downrange_buckets.exact import Number
from downrange_buckets.plan import Activity, Plan
from downrange_formats.errors import FormatError, quote
from downrange_formats.plans.fields import (
    ARGUMENTS,
    FIELDS,
    TYPES,
    activity_list,
    field,
    label,
    numbered_bins,
    unknown,
)
from downrange_formats.plans.units import parse_interval
from downrange_formats.times import parse_time


def read_aerie(document: Mapping[str, Any], faults: list[str]) -> Plan:
    """What is wrong outside any activity is added to `faults`."""
    if document.get("start_time") is None:
        faults.append("the plan needs a `start_time`")
    start = field(document, "start_time", parse_time, 0, faults)
    duration: Number = field(document, "duration", parse_interval, p.MAX_SECONDS, faults)
    if document.get("duration") is None:
        if document.get("end_time") is None:
            faults.append("the plan needs an `end_time` or a `duration`")
        end = field(document, "end_time", parse_time, None, faults)
        duration = duration if end is None or faults else Fraction(end - start, 10**6)
    settings: Mapping[str, Any] = field(document, "simulation_arguments", _object, {}, faults)
    activities = []
    for position, each in enumerate(activity_list(document, faults), 1):
        identity = field(each, "id", _whole, None, []) if isinstance(each, dict) else None
        if identity is not None:
            activities.append(_activity(identity, each))
        else:
            faults.append(f"entry {position} of `activities` has no whole number as its `id`")
    return Plan(
        duration,
        activities,
        field(settings, "bins", numbered_bins, numbered_bins(p.DEFAULT_BINS), faults),
        field(settings, "initialMaxVolume", _number, p.DEFAULT_MAX_VOLUME, faults),
        field(settings, "initialDatarate", _number, p.DEFAULT_DATA_RATE, faults),
        label(document.get("name")),
        start,
    )


def _activity(identity: int, source: dict[str, Any]) -> Activity:
    faults: list[str] = []
    given = source.get("type")
    kind = TYPES.get(given) if isinstance(given, str) else None
    if source.get("start_offset") is None:
        faults.append("it has no `start_offset`")
    activity = Activity(
        identity,
        kind or str(given)[:60],
        field(source, "start_offset", parse_interval, 0, faults),
        field(source, "anchor_id", _whole, None, faults),
        field(source, "anchored_to_start", _flag, True, faults),
    )
    # Aerie cannot disable an activity, but keeps whatever is put into its metadata.
    if isinstance(metadata := source.get("metadata"), dict) and "enabled" in metadata:
        activity.enabled = field(metadata, "enabled", _flag, True, faults)
    if "enabled" in source:
        activity.enabled = field(source, "enabled", _flag, True, faults)
    activity.placed = not faults
    if (name := source.get("name")) != given:
        activity.name = label(name)
    if kind != given:
        activity.spelling = label(given)[:60]
    if kind is None:
        if not isinstance(given, str) or _is_misspelled(given[:100]):
            faults.append(unknown("type", given, TYPES))
        elif activity.enabled:
            activity.enabled = False
            activity.left_out = f"the data model has no type {quote(given)}"
    else:
        arguments: Mapping[str, Any] = field(source, "arguments", _object, {}, faults)
        for key in arguments:
            if key not in ARGUMENTS[kind]:
                faults.append(unknown("argument", key, ARGUMENTS[kind]))
            elif (value := field(arguments, key, _PARSERS[key], None, faults)) is not None:
                setattr(activity, FIELDS.get(key, key), value)
    if faults:
        activity.faults = faults
    return activity


@lru_cache(maxsize=1024)
def _is_misspelled(kind: str) -> bool:
    """Any other unknown type is taken to be another subsystem's."""
    return bool(difflib.get_close_matches(kind.casefold(), map(str.casefold, TYPES), cutoff=0.88))


def _object(value: Any) -> Mapping[str, Any]:
    if not isinstance(value, dict):
        raise FormatError(f"{quote(value)} is not an object")
    return value


def _number(value: Any) -> Number:
    if type(value) is int:
        return value
    if type(value) is not float:
        raise FormatError(f"{quote(value)} is not a number")
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def _whole(value: Any) -> int:
    if type(number := _number(value)) is not int:
        raise FormatError(f"{quote(value)} is not a whole number")
    return number


def _flag(value: Any) -> bool:
    if type(value) is not bool:
        raise FormatError(f"{quote(value)} is not true or false")
    return value


def _optional(value: Any) -> Number | None:
    if type(value) is not dict:
        return _number(value)
    return _number(value.get("value")) if _flag(value.get("present", True)) else None


def _microseconds(value: Any) -> Number | None:
    if (us := _optional(value)) is None:
        return None
    if type(us) is not int:
        return Fraction(str(us)) / 10**6
    return Fraction(us, 10**6) if us % 10**6 else us // 10**6


_PARSERS: dict[str, Callable[[Any], Any]] = {
    "bin": _whole,
    "newBin": _whole,
    "rate": _optional,
    "volume": _optional,
    "duration": _microseconds,
    "limitToSentData": _flag,
}
