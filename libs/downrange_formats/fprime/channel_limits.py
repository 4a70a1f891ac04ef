"""The limits of the channels in an F Prime JSON dictionary."""

import math
from typing import Any

from downrange_formats.errors import FormatError, quote
from downrange_formats.fprime.dictionary import Dictionary
from downrange_formats.fprime.types import Number
from downrange_formats.monitoring import LEVELS, Declared, Limits, Range, Rule

_COLOURS = {"yellow": "warning", "orange": "distress", "red": "critical"}


def read_limits(dictionary: Dictionary) -> Declared:
    """Of a dictionary whose channels and types are known to be well formed."""
    declared = Declared(has_events=True)
    for channel in dictionary.document.get("telemetryChannels", ()):
        # The specification spells it `limit`, and the generator `limits`.
        if said := channel.get("limits") or channel.get("limit"):
            name = str(channel["name"])
            try:
                ranges = _ranges(said)
                if ranges and not isinstance(dictionary.types.resolve(channel["type"]), Number):
                    raise FormatError("the channel is not a single number")
            except FormatError as error:
                declared.warnings.append(
                    f"The limits of {quote(name)} are not checked: {error.cause}."
                )
                continue
            if ranges:
                declared.channels[name] = Limits(Rule(ranges))
    return declared


def _ranges(said: Any) -> tuple[Range, ...]:
    if not isinstance(said, dict) or not all(
        side in ("low", "high") and isinstance(bounds, dict) and bounds.keys() <= _COLOURS.keys()
        for side, bounds in said.items()
    ):
        raise FormatError("they must be `low` and `high`, each with `yellow`, `orange` or `red`")
    ranges = []
    for colour, level in _COLOURS.items():
        low, high = (said.get(side, {}).get(colour) for side in ("low", "high"))
        if low is not None or high is not None:
            bounds = _bound(low, -math.inf), _bound(high, math.inf)
            if bounds[0] > bounds[1]:
                raise FormatError(f"the low {colour} limit is above the high one")
            ranges.append(Range(LEVELS.index(level), *bounds))
    return tuple(ranges)


def _bound(value: Any, default: float) -> float:
    if value is None:
        return default
    if type(value) not in (int, float) or not abs(value) < 1e308:
        raise FormatError(f"{quote(value)} is not a finite number")
    return float(value)
