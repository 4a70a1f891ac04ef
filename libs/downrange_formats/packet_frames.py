"""Packets on their way into the packet log, as a frame that travels beside their samples."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from downrange_formats.ccsds import Headers
from downrange_formats.frames import PACKETS_KEY

COLUMNS = pa.schema({"packet": pa.binary(), "time": pa.int64(), "received": pa.int64()})


def definition_version(xtce: bytes, options: Mapping[str, Any]) -> str:
    """The name of a definition with its options, which depends on nothing else."""
    given = json.dumps({name: value for name, value in options.items() if value}, sort_keys=True)
    return hashlib.sha256(given.encode() + xtce).hexdigest()[:16]


def packet_frame(
    data: bytes,
    headers: Headers,
    times: pa.Array,
    received: NDArray[np.int64],
    definition: str | None,
) -> pa.Table:
    """A row for each packet, with the prefix that it came with. A packet's time may be null."""
    offsets = np.append(0, headers.start + headers.length).astype(np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    packets = pa.Array.from_buffers(pa.binary(), len(times), buffers)
    source = {"definition": definition, "prefix_bytes": int(headers.start[0])}
    schema = COLUMNS.with_metadata({PACKETS_KEY: json.dumps(source)})
    return pa.Table.from_arrays([packets, times, pa.array(received)], schema=schema)


def recorded_times(
    times: NDArray[np.int64], timed: NDArray[np.bool_], before: int
) -> NDArray[np.int64]:
    """When a recording's packets came, as far as its order tells.

    One without a time follows the one before by a microsecond, and the first follows `before`. So
    a second import of the file gives the same times, and no two neighbours share one.
    """
    places = np.arange(len(times))
    anchor = np.maximum.accumulate(np.where(timed, places, -1))
    return np.asarray(np.where(anchor < 0, before, times[anchor]) + places - anchor)
