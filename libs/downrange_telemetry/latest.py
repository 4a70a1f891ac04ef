"""Each channel's current value, and how long it has been silent."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from statistics import median_low

import numpy as np

from downrange.messages import REALTIME
from downrange_formats.limits import MAX_TIME_US
from downrange_telemetry.channels import Channel
from downrange_telemetry.clocks import FUTURE_US
from downrange_telemetry.derived.formulas import Formulas, sources_of, stored_for
from downrange_telemetry.derived.reading import by_name, newest
from downrange_telemetry.journal import is_late
from downrange_telemetry.layout import INTERVAL_US, Ints, Mask
from downrange_telemetry.neighbours import Lookup, Neighbours
from downrange_telemetry.recent import Recent
from downrange_telemetry.rows import RowFinder
from downrange_telemetry.samples import Samples, run_heads

STALE_PERIODS = 3
# A link gathers packets, and a commit takes a moment, so a fast channel is silent that long anyway.
LEAST_STALE_US = 2 * 10**6
_BYTES_PER_CHANNEL = 200

_read: Recent[Samples] = Recent(16 * 2**20)


@dataclass(frozen=True, slots=True)
class Latest:
    samples: Samples
    """One for each channel, whose number is its place."""
    heard: Ints
    """When each came, by the ground's clock."""
    stale_after: Ints


async def read_latest(
    store: Neighbours, names: Collection[str], now_us: int, formulas: Formulas | None = None
) -> Latest:
    """Of those of these channels that have a sample, by name.

    The store must have been opened with the sources of those that are derived.
    """
    if not formulas or not (derived := [formulas[name] for name in names if name in formulas]):
        return await _of_stored(store, names, now_us)
    stored = await _of_stored(store, stored_for(formulas, names), now_us)
    latest, made, stale_after = by_name(stored.samples, sources_of(derived)), [], []
    limits = dict(zip(stored.samples.names, stored.stale_after.tolist(), strict=True))
    for formula in derived:
        if all(name in latest for name in formula.sources):
            made.append(await newest(store.finder.database, store.finder.vehicle, formula, latest))
            stale_after += [max(limits[name] for name in formula.sources)] * len(made[-1])
    samples = Samples.join([stored.samples, *made])
    new = samples[len(stored.samples) :]
    # The time that those took may have outlasted the snapshot.
    plain = replace(store, finder=RowFinder(store.finder.database, store.finder.vehicle, None))
    heard = np.append(stored.heard, await _heard(plain, new, np.zeros(len(new), bool)))
    places = {samples.names[chn]: place for place, chn in enumerate(samples.chn.tolist())}
    found = sorted(places.keys() & set(names))
    order = np.array([places[name] for name in found], np.int64)
    samples = replace(samples[order], names=found, chn=np.arange(len(found)))
    return Latest(samples, heard[order], np.array([*stored.stale_after, *stale_after], int)[order])


async def _of_stored(store: Neighbours, names: Collection[str], now_us: int) -> Latest:
    channels = [each for name in sorted(names) if (each := store.directory[name]).count]
    last, latest = np.array([(c.last, c.latest) for c in channels], np.int64).reshape(-1, 2).T
    times = np.where(is_late(latest, last, now_us), last, latest).tolist()
    wanted = {each.name: time for each, time in zip(channels, times, strict=True)}
    for channel, time in zip(channels, times, strict=True):
        # The channel's last commit had only such samples, so what came before must be looked up.
        if time > now_us + FUTURE_US and len(sample := await store.believed(channel, now_us)):
            wanted[channel.name] = int(sample.beg[0])
    unsettled = _at(store.directory.head.whole().samples, wanted)
    settled = await _in_rows(store, _without(wanted, unsettled))
    found = Samples.join([Samples.empty(list(wanted)), unsettled, settled]).canonical()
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


async def _in_rows(store: Neighbours, wanted: dict[str, int]) -> Samples:
    """Rows are read whole for one sample each, so the result is kept until a page changes."""
    if not wanted:
        return Samples.empty()
    directory = store.directory
    stamps = frozenset(directory.stamps - {directory.head.last_id})
    key = store.finder.vehicle, stamps, hash((*wanted, *wanted.values()))
    if (known := _read.get(key)) is not None:
        return known
    found = await store.in_rows({name: range(time, time + 1) for name, time in wanted.items()})
    # A merge or retention has taken their last sample.
    if gone := [Lookup(name, MAX_TIME_US + 1) for name in _without(wanted, found)]:
        found = Samples.join([found, await store.find(gone)])
    if None not in directory.stamps:
        _read.put(key, found, _BYTES_PER_CHANNEL * len(wanted) + int(found.sizes().sum()))
    return found


def _without(wanted: dict[str, int], samples: Samples) -> dict[str, int]:
    found = {samples.names[number] for number in samples.chn.tolist()}
    return {name: time for name, time in wanted.items() if name not in found}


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
