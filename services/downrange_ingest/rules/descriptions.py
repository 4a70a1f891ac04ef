"""What can be said of a channel that no one has described."""

import zlib
from collections.abc import Collection
from typing import Any

import numpy as np

from downrange_formats.limits import SCHEMA
from downrange_formats.units import units_from_name
from downrange_telemetry.layout import BUCKET_US, TOP, Mask
from downrange_telemetry.samples import Samples
from downrange_telemetry.values import Kind

# Ingest's own `_schema` samples cover whole buckets, so it writes one in 25 days, not every second.
ERA_US = BUCKET_US[TOP]
fingerprint = zlib.crc32
"""Of a channel's hint and its kinds of value, which are all that it is described from."""

_TYPES = {Kind.UINT: "int"}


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
