"""What the readers of both forms of plan share."""

import difflib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from downrange_buckets import plan as p
from downrange_buckets.checks import too_many_activities
from downrange_formats.errors import FormatError, quote

T = TypeVar("T")
D = TypeVar("D")

# Aerie's name for each argument, and the field of `Activity` that takes it.
FIELDS = {"newBin": "new_bin", "limitToSentData": "sent_only"}
ARGUMENTS = {
    p.CHANGE_RATE: ("bin", "rate"),
    p.GENERATE: ("bin", "rate", "volume", "duration"),
    p.PLAYBACK: ("volume", "duration"),
    p.DELETE: ("bin", "volume", "limitToSentData"),
    p.REPRIORITIZE: ("bin", "newBin", "volume"),
    p.SET_DATA_RATE: ("rate",),
    p.SET_MAX_VOLUME: ("volume",),
}
AERIE_DATA_RATE = "SetPlaybackDataRate"
TYPES = {kind: kind for kind in p.TYPES} | {AERIE_DATA_RATE: p.SET_DATA_RATE}


def unknown(what: str, word: object, known: Iterable[str]) -> str:
    choices = {each.casefold(): each for each in known}
    hint = f"there are {', '.join(choices.values())}"
    if nearest := difflib.get_close_matches(str(word)[:100].casefold(), choices, n=1):
        hint = f"did you mean {choices[nearest[0]]}?"
    return f"unknown {what} {quote(word)} ({hint})"


def field(
    source: Mapping[str, Any], key: str, parse: Callable[[Any], T], default: D, faults: list[str]
) -> T | D:
    """A value that is absent or wrong gives `default`, so that the reading can go on."""
    if source.get(key) is None:
        return default
    try:
        return parse(source[key])
    except FormatError as error:
        faults.append(f"{key}: {error}")
        return default


def activity_list(document: Mapping[str, Any], faults: list[str]) -> list[Any]:
    found = document.get("activities")
    if not isinstance(found, list):
        faults.append("the plan needs `activities`, a list")
        return []
    if len(found) > p.MAX_ACTIVITIES:
        raise FormatError(too_many_activities(len(found)))
    return found


def numbered_bins(count: object) -> tuple[p.Bin, ...]:
    if type(count) is not int or not 1 <= count <= p.MAX_BINS:
        raise FormatError(f"{quote(count)} is not a number of bins from 1 to {p.MAX_BINS:,}")
    return (p.Bin(),) * count


def label(name: object) -> str:
    return name[:200] if isinstance(name, str) else ""
