"""What `import --replace` removes, and what it must leave."""

from collections import defaultdict
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from downrange import Client, Receipt, RefusedError, Replace
from downrange_formats.frames import is_time
from downrange_formats.limits import INTERNAL
from downrange_formats.preview import SampleTally
from downrange_formats.times import format_time
from downrange_runtime.validation import validate


def find_range(
    samples: SampleTally, begin: int | None, end: int | None, line_of: Callable[[int], int | None]
) -> Replace | None:
    """The file's own span, as far as the user gave none. A stray row must not widen it."""
    if samples.beg is None or samples.end is None or samples.last_beg is None:
        return None
    core = samples.core()
    for given, time, own in (begin, samples.beg, core.first), (end, samples.last_beg, core.last):
        if given is None and time != own:
            row = f"the row on line {line}" if (line := line_of(time)) else "a row"
            raise RefusedError(
                f"{row} has the time {format_time(time)}, far from the others, which run from "
                f"{format_time(core.first)} to {format_time(core.last)}. A replace would remove "
                "all between. Mend that row, or give the range with --begin and --end."
            )
    begin = samples.beg if begin is None else begin
    end = max(samples.end, samples.last_beg + 1) if end is None else end
    return validate(Replace, {"begin": begin, "end": end}, "--replace")


async def spare_others(
    client: Client,
    vehicle: int,
    stream: str,
    replace: Replace,
    apids: Collection[int],
    channels: Collection[str],
) -> Receipt:
    """Clears the channels that other APIDs carry too, and puts those APIDs' samples back.

    A channel is cleared by the first message that names it, so that message brings them along, and
    an import that is cut off between two messages has lost none.
    """
    shared: dict[str, list[pa.Table]] = defaultdict(list)
    wanted = [name for name in channels if name not in INTERNAL]
    span: dict[str, Any] = {"begin": replace.begin, "end": replace.end}
    for frame in await client.packets.samples(vehicle, wanted, except_apids=apids, **span):
        for at, column in enumerate(frame.schema):
            if not is_time(column):
                shared[column.name].append(frame.select([0, at]))
    total, replace = (
        Receipt(),
        replace.model_copy(update={"apids": ",".join(map(str, apids)) or None}),
    )
    for name, frames in shared.items():
        # What a user has deleted is still in the packets, and must not come back.
        stored = await client.fetch(vehicle, name, begin=replace.begin, end=replace.end)
        if kept := [own for each in frames if len(own := _still_stored(each, stored))]:
            receipt = await client.publish(vehicle, kept, stream=stream, replace=replace)
            total.removed += receipt.removed - receipt.stored
    return total


def _still_stored(frame: pa.Table, stored: pa.Table) -> pa.Table:
    """Equal neighbours may have been merged, so one need only lie within a stored sample."""
    if not len(stored):
        return frame[:0]
    begs, ends, times = (c.to_numpy() for c in (stored["beg"], stored["end"], frame.column(0)))
    codes = _value_codes(stored["val"], frame.column(1))
    ranks = np.unique(np.append(begs, times), return_inverse=True)[1]
    own_keys, keys = np.split(codes * len(ranks) + ranks, [len(begs)])
    order = np.argsort(own_keys, kind="stable")
    # The last stored sample of the same value that begins no later, if there is one.
    found = order[np.searchsorted(own_keys[order], keys, side="right") - 1]
    is_same = (codes[found] == codes[len(begs) :]) & (begs[found] <= times)
    return frame.filter(is_same & (times < np.maximum(ends, begs + 1)[found]))


def _value_codes(stored: pa.ChunkedArray, new: pa.ChunkedArray) -> NDArray[np.int64]:
    """A number for each value, the same for equal ones. All are alike if the types differ."""
    try:
        both = pa.concat_arrays([*stored.chunks, *new.cast(stored.type).chunks])
        if not isinstance(both, pa.ExtensionArray):
            return np.asarray(both.dictionary_encode().indices.fill_null(-1), np.int64)
    except pa.ArrowException:
        pass
    return np.zeros(len(stored) + len(new), np.int64)
