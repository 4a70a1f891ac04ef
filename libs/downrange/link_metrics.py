"""Links' metrics. A link serves its own, and ingest those of all links, also the distant ones."""

from collections.abc import Awaitable, Callable, Iterable
from functools import partial

from downrange.link_messages import LinkStatus
from downrange_runtime.metrics import Measure

_GAUGES = {
    "running": "Whether the link runs, and has been heard from lately.",
    "connected": "Whether a vehicle or a radio is connected to the link.",
    "spooled_bytes": "What the link has received, and the broker has not confirmed yet.",
}
_COUNTERS = {
    "bytes": "Bytes that the link has received.",
    "frames": "Good frames.",
    "bad_frames": "Frames that were damaged.",
    "lost_frames": "Frames that the frame counts show to be missing.",
    "packets": "Packets that the link has found.",
    "skipped_bytes": "Bytes that were in no good frame or packet.",
    "dropped_bytes": "Bytes that came while the spool was full.",
    "refused_peers": "Connections and datagrams from peers that are not allowed.",
}


def link_measures(read: Callable[[], Awaitable[Iterable[LinkStatus]]]) -> list[Measure]:
    """The label `link` is `VEHICLE/NAME`."""

    async def figures(field: str) -> dict[str, float]:
        return {f"{each.vehicle}/{each.name}": getattr(each, field) for each in await read()}

    return [
        Measure(f"link_{field}", meaning, partial(figures, field), "link", field in _COUNTERS)
        for field, meaning in (_GAUGES | _COUNTERS).items()
    ]
