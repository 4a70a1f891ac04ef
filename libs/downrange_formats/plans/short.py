"""The short form of a plan, for people: named and nested bins, and values with units."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from fractions import Fraction
from itertools import count
from typing import Any, TypeVar

from downrange_buckets import plan as p
from downrange_buckets.exact import Number
from downrange_buckets.plan import Activity, Bin, Plan
from downrange_formats.errors import FormatError, quote
from downrange_formats.plans import fields
from downrange_formats.plans.contacts import NAME, Contact, as_playbacks
from downrange_formats.plans.fields import activity_list, label, numbered_bins, unknown
from downrange_formats.plans.repeats import Repeat, written_out
from downrange_formats.plans.units import parse_rate, parse_seconds, parse_volume
from downrange_formats.times import parse_time

T = TypeVar("T")
D = TypeVar("D")

_PLAN_KEYS = (
    *("name", "start", "end", "duration", "max_volume", "data_rate", "free_sent"),
    *("bins", "activities", "contacts"),
)
_BIN_KEYS = ("name", "max_volume", "initial", "bins")
_ACTIVITY_KEYS = ("id", "name", "type", "at", "after", "with", "enabled", "every", "until", "count")
_TYPES = {
    "flow": p.CHANGE_RATE,
    "generate": p.GENERATE,
    "playback": p.PLAYBACK,
    "delete": p.DELETE,
    "move": p.REPRIORITIZE,
    "data_rate": p.SET_DATA_RATE,
    "max_volume": p.SET_MAX_VOLUME,
} | fields.TYPES
_SHORT = {"newBin": "to", "limitToSentData": "sent_only"}
_MORE_ARGUMENTS = {
    p.SET_MAX_VOLUME: ("bin", "volume"),
    p.PLAYBACK: ("volume", "duration", "end", "rate", "station"),
}
_ARGUMENTS = {
    kind: {name: key for key in keys for name in (_SHORT.get(key, key), key)}
    for kind, keys in (fields.ARGUMENTS | _MORE_ARGUMENTS).items()
}
# These must be given, because Aerie's defaults for them do nothing or the wrong thing.
_NEEDED = {
    p.CHANGE_RATE: ("rate",),
    p.DELETE: ("volume",),
    p.REPRIORITIZE: ("volume", "newBin"),
    p.SET_DATA_RATE: ("rate",),
    p.SET_MAX_VOLUME: ("volume",),
}
_WHOLE = re.compile(r"-?[0-9]{1,18}")
_DATE = re.compile(r"[0-9]{4}-[0-9]")
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def read_short(
    document: Mapping[str, Any], contacts: list[Contact] | None, faults: list[str]
) -> Plan:
    """What is wrong outside any activity is added to `faults`."""
    faults += _unknown_keys(document, _PLAN_KEYS)
    start = _field(document, "start", parse_time, 0, faults)
    if (document.get("end") is None) == (document.get("duration") is None):
        faults.append("the plan needs either a `duration` or an `end`")
    duration: Number = _field(document, "duration", parse_seconds, p.MAX_SECONDS, faults)
    if (end := _field(document, "end", parse_time, None, faults)) is not None:
        duration = Fraction(end - start, 10**6)
    bins: Iterable[Bin]
    if isinstance(document.get("bins"), list):
        bins = _bins(document["bins"], 1, count(1), faults)
    else:
        bins = numbered_bins(p.DEFAULT_BINS)
        bins = _field(document, "bins", lambda text: numbered_bins(_whole(text)), bins, faults)

    if contacts is None and document.get("contacts") is not None:
        faults.append(f"the contacts, {quote(document['contacts'])}, did not come with the plan")
    if contacts and document.get("start") is None:
        faults.append("contacts need the plan's `start`")

    sources, identity = [], 0
    has_none = contacts is not None and document.get("activities") is None
    for position, each in enumerate([] if has_none else activity_list(document, faults), 1):
        if isinstance(each, dict):
            identity = _field(each, "id", _whole, identity + 1, faults)
            sources.append((identity, each))
        else:
            faults.append(f"entry {position} of `activities` is not a map with a `type`")
    uses = Counter(label(each.get("name")) for _, each in sources)
    ids = {label(each.get("name")): identity for identity, each in sources}

    if playbacks := as_playbacks(contacts or [], start):
        playbacks[0].id = ids[NAME] = max((identity for identity, _ in sources), default=0) + 1
        uses[NAME] += 1

    def anchor(text: str) -> int:
        if uses[text] > 1:
            raise FormatError(f"{uses[text]} activities are named {quote(text)}: give an id")
        if not uses[text] and not _WHOLE.fullmatch(text):
            raise FormatError(f"no activity is named {quote(text)}")
        return ids[text] if uses[text] else int(text)

    def offset(text: str) -> Number:
        if not _DATE.match(text):
            return parse_seconds(text)
        if document.get("start") is None:
            raise FormatError("a date needs the plan's `start`")
        return Fraction(parse_time(text) - start, 10**6)

    activities = [_activity(identity, each, anchor, offset) for identity, each in sources]
    repeats = {
        activity.id: _repeat(activity, source, offset, duration)
        for activity, (_, source) in zip(activities, sources, strict=True)
        if "every" in source or "until" in source or "count" in source
    }
    return Plan(
        duration,
        written_out(activities, repeats, playbacks) if repeats or playbacks else activities,
        tuple(bins),
        _field(document, "max_volume", parse_volume, p.DEFAULT_MAX_VOLUME, faults),
        _field(document, "data_rate", parse_rate, p.DEFAULT_DATA_RATE, faults),
        label(document.get("name")),
        start,
        _field(document, "free_sent", _flag, False, faults),
    )


def _bins(entries: list[Any], depth: int, counter: Iterator[int], faults: list[str]) -> list[Bin]:
    if depth > p.MAX_DEPTH:
        raise FormatError(f"the bins are nested more than {p.MAX_DEPTH} deep, which is the limit")
    found = []
    for entry in entries:
        if next(counter) > p.MAX_BINS:
            raise FormatError(f"the plan has more than {p.MAX_BINS:,} bins, which is the limit")
        source = entry if isinstance(entry, dict) else {"name": entry}
        own = _unknown_keys(source, _BIN_KEYS)
        name = label(_field(source, "name", str, "", own))
        inner = source.get("bins", [])
        if not isinstance(inner, list):
            own.append("`bins` must be a list")
        maximum = _field(source, "max_volume", parse_volume, None, own)
        initial: Number = _field(source, "initial", parse_volume, 0, own)
        faults += (f"the bin {quote(name)}: {each}" for each in own)
        children = _bins(inner, depth + 1, counter, faults) if isinstance(inner, list) else []
        found.append(Bin(name, maximum, children, initial))
    return found


def _activity(
    identity: int,
    source: dict[str, Any],
    anchor: Callable[[str], int],
    offset: Callable[[str], Number],
) -> Activity:
    faults: list[str] = []
    given = label(source.get("type"))
    kind = _TYPES.get(given)
    activity = Activity(identity, kind or given[:60] or "no type", name=label(source.get("name")))
    activity.spelling = given[:60]
    activity.enabled = _field(source, "enabled", _flag, True, faults)
    relative = [key for key in ("after", "with") if source.get(key) is not None]
    activity.offset = _field(source, "at", parse_seconds if relative else offset, 0, faults)
    activity.from_start = relative != ["after"]
    if len(relative) > 1:
        faults.append("it has both `after` and `with`: give one")
    elif relative and source.get("after") != "end":
        activity.anchor = _field(source, relative[0], anchor, None, faults)
    elif not relative and source.get("at") is None:
        faults.append("it needs a time: `at`, `after` or `with`")
    activity.placed = not faults
    if kind is None:
        faults.append(unknown("type", given, _TYPES))
    else:
        known, seen = _ARGUMENTS[kind], set()
        for name in source:
            if (key := known.get(name)) == "end":
                _end(activity, source, offset, faults)
            elif key:
                seen.add(key if source[name] is not None else "")
                if (value := _field(source, name, _PARSERS[key], None, faults)) is not None:
                    setattr(activity, fields.FIELDS.get(key, key), value)
            elif name not in _ACTIVITY_KEYS:
                faults.append(unknown("argument", name, [*known, *_ACTIVITY_KEYS]))
        if source.get("volume") == "all" and kind not in (p.DELETE, p.REPRIORITIZE):
            faults.append("only a delete or a move can have the volume `all`")
        missing = (key for key in _NEEDED.get(kind, ()) if key not in seen)
        faults += (f"it needs `{_SHORT.get(key, key)}`" for key in missing)
    activity.faults = faults or ()
    return activity


def _is_anchored(source: Mapping[str, Any]) -> bool:
    return source.get("after") is not None or source.get("with") is not None


def _end(
    activity: Activity, source: dict[str, Any], offset: Callable[[str], Number], faults: list[str]
) -> None:
    if (end := _field(source, "end", offset, None, faults)) is None:
        return
    if _is_anchored(source):
        faults.append("`end` cannot go with `after` or `with`: give a `duration`")
    elif source.get("duration") is not None:
        faults.append("it has both an `end` and a `duration`: give one")
    elif end <= activity.offset:
        faults.append("its `end` is not after its start")
    else:
        activity.duration = end - activity.offset


def _repeat(
    activity: Activity, source: dict[str, Any], offset: Callable[[str], Number], plan_end: Number
) -> Repeat:
    faults: list[str] = []
    is_anchored = _is_anchored(source)
    every = _field(source, "every", parse_seconds, None, faults)
    until = _field(source, "until", parse_seconds if is_anchored else offset, None, faults)
    times = _field(source, "count", _whole, None, faults)
    if not faults:
        if every is None or every <= 0:
            faults.append("to repeat, it needs `every`, a time above 0")
        elif until is not None and times is not None:
            faults.append("it has both `until` and `count`: give one")
        elif until is None and times is None and is_anchored:
            faults.append("with `after` or `with`, a repeat needs `until` or `count`")
        else:
            if times is None:
                span = (plan_end if until is None else until) - activity.offset
                times = max(math.ceil(Fraction(span) / Fraction(every)), int(until is None))
            if times >= 1:
                return Repeat(every, times)
            faults.append("it would never run: `count` starts at 1, and `until` comes after `at`")
    activity.faults = [*activity.faults, *faults]
    return Repeat(0, 1)


def _field(
    source: Mapping[str, Any], key: str, parse: Callable[[str], T], default: D, faults: list[str]
) -> T | D:
    def of_text(value: Any) -> T:
        if isinstance(value, list | dict):
            raise FormatError("it takes one value, not a list or a map")
        return parse(str(value).strip())

    return fields.field(source, key, of_text, default, faults)


def _unknown_keys(source: Mapping[str, Any], known: tuple[str, ...]) -> list[str]:
    return [unknown("key", key, known) for key in source if key not in known]


def _whole(text: str) -> int:
    if not _WHOLE.fullmatch(text):
        raise FormatError(f"{quote(text)} is not a whole number")
    return int(text)


def _flag(text: str) -> bool:
    if text.lower() not in _FLAGS:
        raise FormatError(f"{quote(text)} is not true or false")
    return _FLAGS[text.lower()]


def _bin(text: str) -> int | str:
    return int(text) if _WHOLE.fullmatch(text) else text


_PARSERS: dict[str, Callable[[str], Any]] = {
    "bin": _bin,
    "newBin": _bin,
    "rate": parse_rate,
    "volume": lambda text: p.MAX_AMOUNT if text == "all" else parse_volume(text),
    "duration": parse_seconds,
    "limitToSentData": _flag,
    "station": label,
}
