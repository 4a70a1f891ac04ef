"""The packets of a message as the packet log keeps them, whatever became of their samples."""

import time
from collections.abc import Sequence
from typing import Annotated

import numpy as np
import pyarrow as pa
from pydantic import Field

from downrange_formats import ccsds
from downrange_formats.errors import FormatError
from downrange_formats.frames import PACKETS_KEY
from downrange_formats.limits import MAX_TIME_US
from downrange_formats.packet_frames import COLUMNS
from downrange_formats.xtce.decoding import Decoding
from downrange_ingest.batch import Received
from downrange_runtime.topology import RECEIVED, SENT, Message
from downrange_runtime.validation import Strict, validate
from downrange_telemetry.layout import Ints
from downrange_telemetry.packets import Packets


class _Source(Strict):
    definition: Annotated[str, Field(max_length=64)] | None = None
    prefix_bytes: Annotated[int, Field(ge=0, le=65_536)] = 0


def reception_time(message: Message) -> int:
    """A message keeps its stamp when it comes again."""
    if type(stated := message.headers.get(RECEIVED)) is int and 0 < stated < MAX_TIME_US // 2:
        return stated
    stamp, now_ms = message.headers.get(SENT), time.time_ns() // 10**6
    return 1000 * (stamp if isinstance(stamp, int) and 0 < stamp < 2 * now_ms else now_ms)


def reception_times(messages: Sequence[Message], counts: Sequence[int]) -> Ints:
    """The packets of one message are a microsecond apart."""
    starts = np.array(list(map(reception_time, messages)), np.int64) - (np.cumsum(counts) - counts)
    return np.asarray(np.repeat(starts, counts) + np.arange(sum(counts)))


def of_decoding(data: bytes, decoding: Decoding, received: Ints) -> Packets:
    return Packets.of(data, decoding.headers, decoding.times, decoding.timed, received)


def of_refused(message: Message, prefix_bytes: int) -> Received:
    """The whole packets at the start of a message that gave no samples."""
    headers = ccsds.leading_headers(message.body, prefix_bytes)
    received = reception_times([message], [len(headers.start)])
    untimed = np.zeros(len(received), bool)
    return Received(
        Packets.of(message.body, headers, received, untimed, received), None, prefix_bytes
    )


def of_frame(frame: pa.Table) -> Received:
    """Packets that their sender has decoded itself."""
    source = validate(_Source, frame.schema.metadata[PACKETS_KEY], "the packets' metadata")
    if (
        not frame.schema.equals(COLUMNS)
        or frame["packet"].null_count
        or frame["received"].null_count
    ):
        raise FormatError("a frame of packets has `packet` (binary), `time` and `received` (int64)")
    raw = frame["packet"].to_pylist()
    headers = ccsds.read_headers(data := b"".join(raw), prefix_bytes=source.prefix_bytes)
    if list(map(len, raw)) != (headers.length + source.prefix_bytes).tolist():
        raise FormatError("each row of a frame of packets must hold one whole packet")
    times, received = frame["time"].fill_null(0).to_numpy(), frame["received"].to_numpy()
    if any(((each < -MAX_TIME_US) | (each > MAX_TIME_US)).any() for each in (times, received)):
        raise FormatError("a packet's time is outside the years 1685 to 2255")
    packets = Packets.of(data, headers, times, frame["time"].is_valid().to_numpy(), received)
    return Received(packets, source.definition, source.prefix_bytes)
