"""Where a channel's samples end: its bounds after a removal, and a new sample's among others."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from downrange_formats.limits import MAX_TIME_US
from downrange_ingest.rules.ends import may_span_stored
from downrange_ingest.storage.changeset import Changeset
from downrange_telemetry import synthetic
from downrange_telemetry.channels import Channel
from downrange_telemetry.layout import MINUTE, MINUTE_US, SHORT_US, SYN, Mask, buckets_overlapping
from downrange_telemetry.neighbours import Neighbours
from downrange_telemetry.samples import Samples

_BEGINS_AT_ONCE = 2_000


async def end_at_stored(changes: Changeset, samples: Samples, inferred: Mask) -> Samples:
    """An inferred end gives way to the next stored sample, whose means it would hide."""
    if not inferred.any():
        return samples
    places = np.flatnonzero(inferred & may_span_stored(samples, changes.directory.__getitem__))
    if not len(places):
        return samples
    store, end = Neighbours(changes.finder, changes.directory), samples.end.copy()
    for name, span in samples[places].spans():
        own, channel = places[span], changes.directory[name]
        # Live samples that follow a jump of the clock know how far they have room.
        own = own[(samples.beg[own] <= channel.latest) | (end[own] > channel.ahead)]
        while len(own):
            count = min(len(own), _BEGINS_AT_ONCE)
            if not len(stored := (await store.after(name, int(samples.beg[own[0]]), count)).beg):
                break
            now, own = np.split(own, np.searchsorted(samples.beg[own], stored[-1:]))
            following = stored[np.searchsorted(stored, samples.beg[now], side="right")]
            end[now] = np.minimum(end[now], following)
    return replace(samples, end=end)


async def narrow(changes: Changeset, names: Iterable[str]) -> None:
    """Fit the bounds of these channels to what they have left."""
    store = Neighbours(changes.finder, changes.directory)
    for name in names:
        channel, spans = changes.directory.keep(name), []
        if channel.count and len(first := await store.after(name, -MAX_TIME_US - 1)):
            last = int((await store.before(name, MAX_TIME_US + 1)).beg[0])
            spans.append((int(first.beg[0]), last, await _end(changes, channel, last)))
        if means := await _span_of_means(changes, name) if channel.expired else None:
            begin, end = max(means[0], channel.first), min(means[1], channel.end)
            spans.append((begin, max(begin, min(end - 1, channel.last)), end))
        channel.expired = bool(means)
        channel.first = min((each[0] for each in spans), default=MAX_TIME_US)
        channel.last = max((each[1] for each in spans), default=-MAX_TIME_US)
        channel.end = max((each[2] for each in spans), default=-MAX_TIME_US)
        channel.latest, channel.ahead = min(channel.latest, channel.last), -MAX_TIME_US


async def _end(changes: Changeset, channel: Channel, last: int) -> int:
    """An earlier sample may outlast the last one."""
    finder, name = changes.finder, channel.name
    found = [changes.directory.unsettled([name])]
    for level in channel.real_levels():
        buckets = buckets_overlapping(level, last, last + 1)
        found.append((await finder.real(level, {name: buckets})).samples)
    cold = await finder.cold.stretches([name] * channel.cold, last - SHORT_US, last + 1)
    return int(Samples.join([*found, await finder.cold.read(cold)]).end.max(initial=last))


async def _span_of_means(changes: Changeset, name: str) -> tuple[int, int] | None:
    minutes, key = changes.database[SYN[MINUTE]], {"veh": changes.vehicle, "chn": name}
    edges = [
        await minutes.find_one(key, sort=[("buk", w)], session=changes.session) for w in (1, -1)
    ]
    index = synthetic.decode(list(filter(None, edges)), {name: 0}).index
    return (
        (int(index.min()) * MINUTE_US, (int(index.max()) + 1) * MINUTE_US) if len(index) else None
    )
