"""Decoding a message of packets, and the fast paths for an XTCE's that come a few to a message.

Decoding into columns costs about the same for one packet as for hundreds. So messages that have
gathered are decoded together, each with its own report, and a lone packet is read without columns.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from downrange.messages import CCSDS
from downrange_formats.definitions import AnyDecoder
from downrange_formats.errors import FormatError
from downrange_formats.fprime.decoder import FprimeDecoder, FprimeDecoding
from downrange_formats.limits import INTERNAL, check_channel_name
from downrange_formats.xtce import Decoder, PacketReport
from downrange_formats.xtce.single import KnownLayout
from downrange_ingest.batch import Batch, Received
from downrange_ingest.decoding.checks import check_samples
from downrange_ingest.decoding.fprime import decode_readings
from downrange_ingest.decoding.frames import checked_hint, decode_frames
from downrange_ingest.decoding.message import media_type
from downrange_ingest.decoding.received import of_decoding, reception_time, reception_times
from downrange_runtime.errors import RefusedError
from downrange_runtime.topology import Message
from downrange_telemetry import values
from downrange_telemetry.packets import Packets
from downrange_telemetry.samples import NO_END, Samples

# Even as one-bit flags, these are no more samples than one commit should take.
MOST_BYTES = 2**16


def decode_packets(message: Message, decoder: AnyDecoder, report: PacketReport) -> Batch:
    first = reception_time(message)
    if isinstance(decoder, Decoder):
        decoding = decoder.decoding(message.body, first, report.segmenting)
    else:
        decoding = decoder.decoding(message.body, first)
    decoding.tell(report)
    packets = of_decoding(message.body, decoding, first + np.arange(len(decoding.times)))
    received = (Received(packets, decoder.version, decoder.prefix_bytes),)
    if isinstance(decoder, FprimeDecoder) and isinstance(decoding, FprimeDecoding):
        samples, hints = decode_readings(decoder, decoding)
        return Batch(samples, hints, received=received, answers=decoding.answers)
    samples, hints = decode_frames([frame for _, frame in decoding.frames])
    return Batch(samples, hints, received=received)


def leading_packets(messages: Iterable[Message]) -> int:
    """How many of the first messages might be decoded together."""
    count = size = 0
    for message in messages:
        size += len(message.body)
        if size > MOST_BYTES or media_type(message) != CCSDS or "replace" in message.headers:
            break
        count += 1
    return count


def decode_together(
    messages: Sequence[Message], decoder: Decoder, before: PacketReport
) -> list[tuple[Batch, PacketReport]] | None:
    """What each message gives alone, or None. The last report carries the sequence on."""
    if decoder.options.reception_time:
        return None
    data = b"".join(each.body for each in messages)
    try:
        decoding = decoder.decoding(data, segmenting=before.segmenting)
        ends = np.append(0, decoding.headers.start + decoding.headers.length)
        sizes = np.cumsum([0, *(len(each.body) for each in messages)])
        # A message must be whole packets, and one undecodable packet takes its like with it.
        if not np.isin(sizes, ends).all() or any(
            n.trouble == "undecodable" for n in decoding.notes
        ):
            return None
        # What a packet's flags mean depends on those before it, and not on those after.
        if not decoding.segmenting <= before.segmenting:
            return None
        firsts = np.searchsorted(ends, sizes)
        counts = np.diff(firsts).tolist()
        owner = np.repeat(np.arange(len(messages)), counts)
        # Packets have no ends, so that column can carry each sample's message through.
        frames = [
            each.append_column("end", pa.array(owner[rows])) for rows, each in decoding.frames
        ]
        samples, hints = decode_frames(frames)
        samples = samples[np.argsort(samples.end, kind="stable")]
        bounds = np.searchsorted(samples.end, np.arange(len(messages) + 1)).tolist()
        samples = replace(samples, end=np.full(len(samples), NO_END))
        check_samples(samples)
    except FormatError:
        return None
    packets, batches = of_decoding(data, decoding, reception_times(messages, counts)), []
    for message, own, rows in zip(
        messages, pairwise(firsts.tolist()), pairwise(bounds), strict=True
    ):
        received = Received(packets[slice(*own)], decoder.version, decoder.prefix_bytes)
        batch = Batch(
            samples[slice(*rows)], hints, redelivered=message.redelivered, received=(received,)
        )
        batches.append(batch)
    return list(zip(batches, decoding.reports(counts, before), strict=True))


def decode_single(
    message: Message, decoder: Decoder, before: PacketReport
) -> tuple[Batch, PacketReport] | None:
    """What a message of one packet gives, or None unless all is well with it."""
    if not leading_packets([message]):
        return None
    if not (found := decoder.single.read(message.body, before.segmenting)):
        return None
    report, hints = before.carry_over(), _hints(found.layout)
    if not hints or not report.follows_on(found.apid, found.sequence_count, found.time):
        return None
    report.packets = report.decoded = 1
    pool: list[Any] = []
    count = len(found.values)
    places = np.arange(count), np.full(count, found.time), np.full(count, NO_END)
    samples = Samples(found.layout.names, *places, *values.pack(found.values, pool), pool)
    packets = Packets.one(message.body, found.apid, found.time, reception_time(message))
    received = Received(packets, decoder.version, decoder.prefix_bytes)
    return Batch(samples, hints, redelivered=message.redelivered, received=(received,)), report


@lru_cache(maxsize=512)
def _hints(layout: KnownLayout) -> dict[str, bytes] | None:
    """None if any of its samples would need a closer look."""
    try:
        for name in layout.names:
            check_channel_name(name)
        hints = dict(zip(layout.names, map(checked_hint, layout.descriptions), strict=True))
    except (FormatError, RefusedError):
        return None
    return None if hints.keys() & INTERNAL else hints
