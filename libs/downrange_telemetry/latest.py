"""Each channel's current value, and how long it has been silent."""

from collections.abc import Collection
from contextlib import aclosing
from dataclasses import dataclass
from statistics import median_low

import numpy as np

from downrange.messages import REALTIME
from downrange_formats.limits import MAX_TIME_US
from downrange_runtime.tasks import compute
from downrange_telemetry import raw_rows
from downrange_telemetry.channels import Channel
from downrange_telemetry.clocks import FUTURE_US
from downrange_telemetry.journal import is_late
from downrange_telemetry.layout import BUCKET_US, INTERVAL_US, LEVELS, Ints, Mask
from downrange_telemetry.neighbours import Neighbours
from downrange_telemetry.samples import Samples, run_heads

STALE_PERIODS = 3
# A link gathers packets, and a commit takes a moment, so a fast channel is silent that long anyway.
LEAST_STALE_US = 2 * 10**6
_LIGHT_BYTES = 2**17


@dataclass(frozen=True, slots=True)
class Latest:
    samples: Samples
    """One for each channel, whose number is its place."""
    heard: Ints
    """When each came, by the ground's clock."""
    stale_after: Ints


async def read_latest(store: Neighbours, names: Collection[str], now_us: int) -> Latest:
    """Of those of these channels that have a sample, by name."""
    channels = [each for name in sorted(names) if (each := store.directory[name]).count]
    last, latest = np.array([(c.last, c.latest) for c in channels], np.int64).reshape(-1, 2).T
    times = np.where(is_late(latest, last, now_us), last, latest).tolist()
    wanted = {each.name: time for each, time in zip(channels, times, strict=True)}
    believed = []
    for number in np.flatnonzero(last > now_us + FUTURE_US).tolist():
        # The channel's last commit had only such samples, so what came before must be looked up.
        if times[number] > now_us + FUTURE_US and len(
            sample := await store.believed(channels[number], now_us)
        ):
            wanted[channels[number].name] = int(sample.beg[0])
            believed.append(sample)
    head = _at(store.directory.head.whole().samples, wanted)
    parts = [Samples.empty(list(wanted)), head, *believed]

    def missing() -> list[Channel]:
        found = {part.names[n] for part in parts for n in part.chn.tolist()}
        return [each for each in channels if each.name not in found]

    left = missing()
    for level in LEVELS if left else ():
        held = (each.name for each in left if each.levels >> level & 1)
        buckets = {name: (wanted[name] // BUCKET_US[level],) for name in held}
        async with aclosing(store.finder.batches(level, buckets)) as batches:
            async for batch in batches:
                is_light = len(batch) < _LIGHT_BYTES
                parts.append(_at(await compute(is_light, raw_rows.decode, level, batch), wanted))
    cold = [each.name for each in left if each.cold]
    instants = np.arange(len(cold)), np.array([wanted[name] for name in cold], np.int64)
    parts.append(_at(await store.finder.cold.around(cold, *instants), wanted))
    # A merge or retention has taken their last sample.
    for each in missing() if left else ():
        parts.append(await store.before(each.name, MAX_TIME_US + 1))
    found = Samples.join(parts).canonical()
    found = found[np.roll(run_heads(found.chn), -1)]
    channels = [channels[number] for number in found.chn.tolist()]
    lengths = (found.end - found.beg).tolist()
    periods = np.array(list(map(_period, channels, lengths)), np.int64)
    samples = Samples(
        [each.name for each in channels],
        np.arange(len(found)),
        *(found.beg, found.end, found.kind, found.bits, found.pool),
    )
    stale_after = np.maximum(STALE_PERIODS * periods, LEAST_STALE_US)
    heard = await _heard(store, samples, np.array([each.merge for each in channels], bool))
    return Latest(samples, heard, stale_after)


def _at(samples: Samples, times: dict[str, int]) -> Samples:
    never = MAX_TIME_US + 1
    wanted = np.array([times.get(name, never) for name in samples.names], np.int64)
    return samples[samples.beg == wanted[samples.chn]].compacted()


def _period(channel: Channel, length: int) -> int:
    """Steps are learned only from samples that come without an end."""
    if channel.period or channel.steps:
        return channel.period or median_low(channel.steps)
    if length and not channel.merge:
        return length
    return 0 if channel.merge else (channel.last - channel.first) // max(1, channel.count - 1)


async def _heard(store: Neighbours, samples: Samples, is_merged: Mask) -> Ints:
    """A vehicle's clock may be anywhere, so live data goes by its offset from the ground's.

    Recorded data is as old as its own time, because it says nothing of the present.
    """
    # A merged sample grows for as long as its value comes.
    times = np.where(is_merged, np.maximum(samples.beg, samples.end - 1), samples.beg)
    indexes, finder = samples.beg // INTERVAL_US, store.finder
    query = {"veh": finder.vehicle, "idx": {"$in": np.unique(indexes).tolist()}}
    found = finder.database["intervals"].find(query, {"floors": 0}, session=finder.session)
    heard = times.copy()
    for interval in await found.to_list(None):
        here, marks = indexes == interval["idx"], interval["streams"]
        if live := marks.get(REALTIME):
            heard[here & (samples.beg <= live["last"])] += live["at"] - live["last"]
        heard[here] = np.minimum(heard[here], max(each["at"] for each in marks.values()))
    return heard
