"""The stored samples of other APIDs, which an import that replaces packets must put back."""

import asyncio
import base64
from collections import defaultdict

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from downrange import wire
from downrange.commands.ingest import Spared
from downrange.messages import SpareSamples
from downrange_formats.frames import is_time
from downrange_runtime.database import Database
from downrange_runtime.errors import RefusedError
from downrange_telemetry import export
from downrange_telemetry.channels import kinds_of
from downrange_telemetry.packet_samples import logged_frames
from downrange_telemetry.reader import SampleReader
from downrange_telemetry.samples import Samples

MOST_BYTES = 32 * 2**20


async def spared(database: Database, request: SpareSamples) -> Spared:
    shared, size = defaultdict[str, list[pa.Table]](list), 0
    async for frames in logged_frames(database, request.vehicle, request):
        for frame in frames:
            for at, column in enumerate(frame.schema):
                if not is_time(column):
                    shared[column.name].append(own := frame.select([0, at]))
                    size += own.nbytes
        if size > MOST_BYTES:
            cause = f"That range has over {MOST_BYTES:,} bytes of such samples. Ask for less."
            raise RefusedError(cause, code="too_large")
    reader, kept = SampleReader(database), []
    for name, frames in shared.items():
        # What a user has deleted is still in the packets, and must not come back.
        times = np.concatenate([each.column(0).to_numpy() for each in frames])
        parts = reader.fetch(request.vehicle, name, int(times.min()), int(times.max()) + 1)
        if len(stored := Samples.join([each.samples async for each in parts])):
            kept += await asyncio.to_thread(_still_stored, frames, stored)
    return {"frames": base64.b64encode(wire.frames_to_arrow(kept)).decode()}


def _still_stored(frames: list[pa.Table], stored: Samples) -> list[pa.Table]:
    """Equal neighbours may have been merged, so one need only lie within a stored sample."""
    values = export.arrow_values(stored, export.arrow_type(int(kinds_of(stored)[0])))
    begs, ends, kept = stored.beg, stored.end, []
    for frame in frames:
        times, codes = frame.column(0).to_numpy(), _value_codes(values, frame.column(1))
        ranks = np.unique(np.append(begs, times), return_inverse=True)[1]
        own_keys, keys = np.split(codes * len(ranks) + ranks, [len(begs)])
        order = np.argsort(own_keys, kind="stable")
        # The last stored sample of the same value that begins no later, if there is one.
        found = order[np.searchsorted(own_keys[order], keys, side="right") - 1]
        is_same = (codes[found] == codes[len(begs) :]) & (begs[found] <= times)
        kept.append(frame.filter(is_same & (times < np.maximum(ends, begs + 1)[found])))
    return [each for each in kept if len(each)]


def _value_codes(stored: pa.Array, new: pa.ChunkedArray) -> NDArray[np.int64]:
    """A number for each value, the same for equal ones. All are alike if the types differ."""
    try:
        both = pa.concat_arrays([stored, *new.cast(stored.type).chunks])
        if not isinstance(both, pa.ExtensionArray):
            return np.asarray(both.dictionary_encode().indices.fill_null(-1), np.int64)
    except pa.ArrowException:
        pass
    return np.zeros(len(stored) + len(new), np.int64)
