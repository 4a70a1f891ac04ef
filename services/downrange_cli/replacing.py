"""What `import --replace` removes, and what it must leave."""

import base64
from collections import defaultdict
from collections.abc import Callable, Collection

import pyarrow as pa

from downrange import Client, Receipt, RefusedError, Replace, wire
from downrange.commands import ingest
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
    names = [name for name in channels if name not in INTERNAL]

    async def gather(begin: int, end: int) -> None:
        asked = {"vehicle": vehicle, "channels": names, "except_apids": [*apids]}
        try:
            answer = await client.ask(ingest.SPARED_SAMPLES, begin=begin, end=end, **asked)
        except RefusedError as error:
            if error.code != "too_large" or end - begin < 2:
                raise
            await gather(begin, middle := (begin + end) // 2)
            await gather(middle, end)
        else:
            for frame in wire.frames_from_arrow(base64.b64decode(answer["frames"])):
                shared[frame.column_names[1]].append(frame)

    await gather(replace.begin, replace.end)
    total = Receipt()
    replace = replace.model_copy(update={"apids": ",".join(map(str, apids)) or None})
    for frames in shared.values():
        receipt = await client.publish(vehicle, frames, stream=stream, replace=replace)
        total.removed += receipt.removed - receipt.stored
    return total
