"""What can be said of a channel that no one has described."""

import re
import zlib
from collections.abc import Collection
from typing import Any

import numpy as np

from downrange_formats.limits import SCHEMA
from downrange_telemetry.layout import BUCKET_US, TOP, Mask
from downrange_telemetry.samples import Samples
from downrange_telemetry.values import Kind

# Ingest's own `_schema` samples cover whole buckets, so it writes one in 25 days, not every second.
ERA_US = BUCKET_US[TOP]
fingerprint = zlib.crc32
"""Of a channel's hint and its kinds of value, which are all that it is described from."""

# Only known units count, because most names with an underscore end in something else.
_KNOWN = """
    V mV uV kV A mA uA kA Ah mAh W mW kW MW Wh kWh J kJ ohm Ohm dB dBm dBW Hz kHz MHz GHz rpm RPM
    C degC F degF K T mT uT nT N kN Nm mNm Nms Pa hPa kPa MPa bar mbar psi m mm um nm cm km ft mi
    g mg kg lb L s ms us ns h hr deg rad mrad pct percent ppm mph kph kt
    B kB MB GB bits bytes bps kbps Mbps
"""
_UNITS = frozenset(_KNOWN.split())
_BRACKETED = re.compile(r".+?(?: ?\(([^()]{1,20})\)| \[([^\[\]]{1,20})\])", re.DOTALL)
_POWER = re.compile(r"([A-Za-z]+)([23]?)")
_TYPES = {Kind.UINT: "int"}


def units_from_name(name: str) -> str | None:
    """`torque_Nm` gives `Nm`, `accel.x_m_s2` gives `m/s^2`, and `temp (°C)` gives `°C`."""
    if (match := _BRACKETED.fullmatch(name)) and not (match[1] or match[2]).isdigit():
        return match[1] or match[2]
    units: list[str] = []
    for word in reversed(name.split("_")[1:]):
        match = _POWER.fullmatch(word)
        # Only lengths and times come squared or cubed; `V2` and `T3` are labels.
        if not match or match[1] not in _UNITS or (match[2] and not match[1].islower()):
            break
        units.insert(0, f"{match[1]}^{match[2]}" if match[2] else word)
    return "/".join(units) or None


def describe(name: str, kinds: int, known: dict[str, Any]) -> dict[str, Any]:
    """A `_schema` value from a channel's name and kinds of value, where `known` is silent."""
    kind = next(each for each in Kind if kinds >> each & 1)
    guessed = {"channelName": name, "type": _TYPES.get(kind, kind.name.lower())}
    if units := units_from_name(name):
        guessed["units"] = units
    schema = guessed | known
    # A float channel's first values are often whole.
    return schema | {"type": "float"} if (schema["type"], kind) == ("int", Kind.FLOAT) else schema


def about(samples: Samples, names: Collection[str]) -> Mask:
    """The samples of `_schema` that describe one of these channels."""
    found = samples.among({SCHEMA})
    found[found] = np.array([v["channelName"] in names for v in samples[found].values()], bool)
    return found
