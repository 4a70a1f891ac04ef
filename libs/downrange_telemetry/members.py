"""Members of a channel whose values are objects or lists, named as `nav.wheels[2]`."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from downrange_telemetry.channels import Channel
from downrange_telemetry.layout import Mask
from downrange_telemetry.samples import Samples
from downrange_telemetry.values import OBJECT

STEP = re.compile(r"\.([^.\[]*)|\[([0-9]{1,6})\]")


def holder(name: str, channels: Mapping[str, Channel]) -> str | None:
    """The channel of whose values this would name a member."""
    for cut in _cuts(name)[1:]:
        if (base := channels.get(name[:cut])) and base.has_data and base.kinds >> OBJECT & 1:
            return base.name
    return None


def taken(samples: Samples, path: str) -> tuple[Samples, Mask]:
    """That member in place of each value of one channel, and which samples have it."""
    found = [_member(each, path) for each in samples.values()]
    has_it = np.array([each is not None for each in found], bool)
    found = [0 if each is None else each for each in found]
    return Samples.of([path], [len(found)], samples.beg, samples.end, found), has_it


def paths(value: Any) -> Iterator[str]:
    """Of its members that have no members themselves."""
    if isinstance(value, dict):
        yield from (f".{key}{rest}" for key, inner in value.items() for rest in paths(inner))
    elif isinstance(value, list):
        yield from (f"[{at}]{rest}" for at, inner in enumerate(value) for rest in paths(inner))
    else:
        yield ""


def _member(value: Any, path: str) -> Any:
    if not path:
        return value
    if isinstance(value, list) and (step := STEP.match(path)) and step[2]:
        index = int(step[2])
        return _member(value[index], path[step.end() :]) if index < len(value) else None
    if isinstance(value, dict) and path[0] == ".":
        # A key may itself hold dots and brackets.
        for cut in _cuts(path):
            if path[1:cut] in value:
                return _member(value[path[1:cut]], path[cut:])
    return None


def _cuts(name: str) -> list[int]:
    """Where a name may end and a path begin, the longest name first."""
    return [len(name), *(i for i in range(len(name) - 1, 0, -1) if name[i] in ".[")]
