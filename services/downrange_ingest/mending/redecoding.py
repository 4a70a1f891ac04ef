"""What logged packets gave when they came, and what they give by another definition."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from downrange.messages import CCSDS
from downrange_formats.definitions import AnyDecoder
from downrange_formats.errors import FormatError
from downrange_formats.limits import INTERNAL, MAX_TIME_US
from downrange_formats.xtce import Decoder, PacketReport
from downrange_ingest.decoding.checks import check_samples
from downrange_ingest.decoding.packets import decode_packets
from downrange_ingest.rules.edits import Edit, edited
from downrange_runtime.topology import RECEIVED, Message
from downrange_telemetry.layout import Ints, Mask
from downrange_telemetry.packets import Packets, Source
from downrange_telemetry.samples import NO_END, Samples

# A decoder takes packets without a clock to be a microsecond apart. They are given this time of
# reception, in the year 2112, by which their samples are found and moved to the true one.
_MARK_US = MAX_TIME_US // 2 - 2**26
_MOST_HALVINGS = 128

Lot = tuple[Source, Packets]


class TooManyError(Exception):
    """Finding the packets that cannot be decoded would take too long. Give fewer."""


@dataclass(frozen=True, slots=True)
class Decoded:
    samples: Samples
    hints: Mapping[str, bytes]
    time: Ints
    timed: Mask
    is_clockless: Mask


@dataclass(frozen=True, slots=True)
class Redecoded:
    old: Samples
    new: Samples
    """Both are sorted, and as the edits have left them."""
    hints: Mapping[str, bytes]
    staying: list[Lot]
    moving: list[Lot]
    """The packets as the log is to have them. These have another time than before."""
    decoded: int
    """How many samples it took to find that."""
    revived: set[str]
    """Channels that get samples which a user had removed under another name or at another time."""


def redecode(
    lots: Sequence[Lot], decoders: Mapping[str, AnyDecoder], current: str, edits: Sequence[Edit]
) -> Redecoded:
    """`decoders` has the current definition, and all that the lots name."""
    old, new, hints = [Samples.empty()], [Samples.empty()], dict[str, bytes]()
    staying, moving, count, revived = list[Lot](), list[Lot](), 0, set[str]()
    is_one_instant = len(np.unique(np.concatenate([own.time for _, own in lots]))) == 1
    halvings = itertools.count() if is_one_instant else iter(range(_MOST_HALVINGS))
    if any(each.apids for each in edits):
        lots = [(s, own[own.apid == apid]) for s, own in lots for apid in np.unique(own.apid)]
    for source, packets in lots:
        held = [each for each in edits if not each.apids or packets.apid[0] in each.apids]
        afters: dict[str, list[int]] = defaultdict(list)
        for definition, after in source.decodings:
            afters[definition].append(after)
        found = {
            d: decode(decoders[d], packets, source.prefix_bytes, packets.time, halvings)
            for d in afters
        }
        # One that had no clock keeps the time that it took. Any other may have lost its clock.
        took = np.logical_or.reduce([~packets.timed, *(e.is_clockless for e in found.values())])
        times = np.where(took, packets.time, packets.received)
        now = found.get(current) or decode(
            decoders[current], packets, source.prefix_bytes, times, halvings
        )
        check_samples(now.samples)
        every = sorted({after for _, after in source.decodings} or {source.after})
        old += [_after(found[d].samples, held, after) for d, after in source.decodings]
        new += [_after(now.samples, held, after) for after in every]
        for definition, after in source.decodings if held else ():
            revived |= _revived(found[definition], now, held, after)
        hints |= now.hints
        count += max(len(each.samples) for each in (now, *found.values()))
        earlier = tuple((current, after) for after in every[:-1])
        source = source._replace(definition=current, after=every[-1], earlier=earlier)
        again = replace(packets, time=np.where(now.timed, now.time, times), timed=now.timed)
        staying.append((source, again[again.time == packets.time]))
        moving.append((source, again[again.time != packets.time]))
    both = Samples.join(old).sorted(), Samples.join(new).sorted()
    moving = [each for each in moving if len(each[1])]
    return Redecoded(*both, hints, staying, moving, count, revived)


def _revived(before: Decoded, now: Decoded, edits: Sequence[Edit], after: int) -> set[str]:
    """Edits go by name and time. That may be just what is wanted, as after a clock is mended."""
    gone = before.samples[~_survivors(before.samples, edits, after)]
    if before is now or not len(gone := gone[~gone.among(INTERNAL)]):
        return set()
    names, kept = _names(gone), now.samples[_survivors(now.samples, edits, after)]
    is_hit = np.isin(before.time, gone.beg)
    was_moved = np.isin(kept.beg, now.time[is_hit & (before.time != now.time)])
    revived = _names(kept[was_moved & kept.among(names)])
    if names - _names(now.samples):
        own = kept[np.isin(kept.beg, now.time[is_hit])]
        revived |= _names(own) - _names(before.samples) - INTERNAL
    return revived


def _survivors(samples: Samples, edits: Sequence[Edit], after: int) -> Mask:
    # No edit looks at the ends, so they can carry each sample's place.
    places = np.arange(len(samples))
    return np.isin(places, _after(replace(samples, end=places), edits, after).end)


def _names(samples: Samples) -> set[str]:
    return {samples.names[number] for number in np.unique(samples.chn).tolist()}


def _after(samples: Samples, edits: Sequence[Edit], after: int) -> Samples:
    return edited(samples, (each for each in edits if each.seq > after))


def decode(
    decoder: AnyDecoder,
    packets: Packets,
    prefix_bytes: int,
    stand_ins: Ints,
    halvings: Iterator[int],
) -> Decoded:
    """A packet without a clock takes its time from `stand_ins`."""
    raw = packets.raw
    if prefix_bytes != decoder.prefix_bytes:
        raw = np.array([bytes(decoder.prefix_bytes) + each[prefix_bytes:] for each in raw], object)
    message, report = Message("", b"".join(raw), CCSDS, {RECEIVED: _MARK_US}), PacketReport()
    try:
        batch = decode_packets(message, decoder, report)
    except FormatError:
        if len(packets) == 1:
            raise
        batch = None
    # One packet that cannot be decoded takes its like with it, which may have come apart from it.
    is_spoiled = isinstance(decoder, Decoder) and report.counts().get("undecodable")
    if batch is None or (is_spoiled and len(packets) > 1):
        if next(halvings, None) is None:
            raise TooManyError
        halves = slice(len(packets) // 2), slice(len(packets) // 2, None)
        a, b = (decode(decoder, packets[h], prefix_bytes, stand_ins[h], halvings) for h in halves)
        columns = (
            np.append(getattr(a, n), getattr(b, n)) for n in ("time", "timed", "is_clockless")
        )
        return Decoded(Samples.join([a.samples, b.samples]), {**a.hints, **b.hints}, *columns)

    def is_marked(times: Ints) -> Mask:
        return (times >= _MARK_US) & (times < _MARK_US + len(packets))

    def true(times: Ints) -> Ints:
        if not (marked := is_marked(times)).any():
            return times
        return np.where(marked, stand_ins[np.where(marked, times - _MARK_US, 0)], times)

    samples, own = batch.samples, batch.received[0].packets
    beg = true(samples.beg)
    end = np.where(samples.end == NO_END, NO_END, samples.end + (beg - samples.beg))
    samples = replace(samples, beg=beg, end=end)
    return Decoded(samples, batch.hints, true(own.time), own.timed, is_marked(own.time))
