"""The fast path for packets that come a few to a message: many messages are decoded at once.

Decoding costs about the same for one packet as for hundreds. This path is taken only where there
is nothing to tell of any packet. Otherwise each message is decoded alone, and gets its own report.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyarrow as pa

from downrange.messages import CCSDS
from downrange_formats.ccsds import SEQUENCE_COUNTS, Headers
from downrange_formats.errors import FormatError
from downrange_formats.xtce import Decoder, PacketReport
from downrange_ingest.batch import Batch
from downrange_ingest.decoding.checks import check_samples
from downrange_ingest.decoding.frames import decode_frames
from downrange_ingest.decoding.message import media_type
from downrange_runtime.topology import Message
from downrange_telemetry.samples import NO_END

# Even as one-bit flags, these are no more samples than one commit should take.
MOST_BYTES = 2**16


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
    packets, report = b"".join(each.body for each in messages), before.carry_over()
    try:
        counts = [len(decoder.headers(each.body).start) for each in messages]
        if not _is_unbroken(decoder.headers(packets), before):
            return None
        owner = np.repeat(np.arange(len(messages)), counts)
        # Packets have no ends, so that column can carry each sample's message through.
        frames = [
            frame.append_column("end", pa.array(owner[rows]))
            for rows, frame in decoder.decode_numbered(packets, report)
        ]
        if report.decoded < report.packets or report.warnings():
            return None
        samples, hints = decode_frames(frames)
        samples = samples[np.argsort(samples.end, kind="stable")]
        bounds = np.searchsorted(samples.end, np.arange(len(messages) + 1)).tolist()
        samples = replace(samples, end=np.full(len(samples), NO_END))
        check_samples(samples)
    except FormatError:
        return None
    decoded = []
    for message, count, (start, stop) in zip(messages, counts, pairwise(bounds), strict=True):
        own = report.carry_over()
        own.packets = own.decoded = count
        decoded.append((Batch(samples[start:stop], hints, redelivered=message.redelivered), own))
    return decoded


def _is_unbroken(headers: Headers, before: PacketReport) -> bool:
    """Whether each packet's sequence count follows the last one of its APID."""
    for apid in np.unique(headers.apid).tolist():
        counts = headers.count[headers.apid == apid]
        if (last := before.last_count(apid)) is not None:
            counts = np.append(last, counts)
        if (np.diff(counts) % SEQUENCE_COUNTS != 1).any():
            return False
    return True
