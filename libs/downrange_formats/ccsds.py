"""CCSDS space packets (133.0-B): finding where each one begins and ends."""

import struct
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from downrange_formats.errors import FormatError

HEADER_BYTES = 6
IDLE_APID = 2047
SEQUENCE_COUNTS = 2**14
MAX_DATA_BYTES = 2**16

# Most of these would pass for the start of a packet, or be mistaken for a prefix.
_PACKED = {b"\x1f\x8b\x08": "gzip", b"PK\x03\x04": "zip", b"\xfd7zXZ": "xz", b"(\xb5/\xfd": "zstd"}
HEAD_BYTES = 2**17
"""So much of a file is enough to tell what it holds."""
_RUN = 8


@dataclass(frozen=True, slots=True)
class Headers:
    """One element for each packet. `start` is the header's offset, and `length` includes it."""

    start: NDArray[np.int64]
    length: NDArray[np.int64]
    apid: NDArray[np.int64]
    count: NDArray[np.int64]


def space_packet(apid: int, data: bytes, count: int = 0, *, is_command: bool = False) -> bytes:
    """An unsegmented packet without a secondary header."""
    sequence = 0xC000 | count % SEQUENCE_COUNTS
    return struct.pack(">HHH", is_command << 12 | apid, sequence, len(data) - 1) + data


def read_headers(packets: bytes, *, prefix_bytes: int = 0) -> Headers:
    """The primary headers of `packets`, which must be whole packets and nothing else."""
    refuse_packed(packets)
    starts, end = _scan(packets, prefix_bytes)
    if end < len(packets):
        raise _fault(packets[end:], len(starts), end, prefix_bytes, packets[:HEAD_BYTES])
    return _headers_at(packets, starts)


def only_header(data: bytes, prefix_bytes: int) -> tuple[int, int] | None:
    """The APID and the sequence count, if `data` is exactly one packet."""
    header = data[prefix_bytes : prefix_bytes + HEADER_BYTES]
    length = int.from_bytes(header[4:]) + HEADER_BYTES + 1
    if len(data) != prefix_bytes + length or header[0] >> 5 or data.startswith(tuple(_PACKED)):
        return None
    return int.from_bytes(header[:2]) & 0x7FF, int.from_bytes(header[2:4]) % SEQUENCE_COUNTS


def leading_headers(data: bytes, prefix_bytes: int) -> Headers:
    """Those of the whole packets at the start of `data`, whatever follows them."""
    return _headers_at(data, _scan(data, prefix_bytes)[0])


def _headers_at(packets: bytes, starts: list[int]) -> Headers:
    start = np.array(starts, np.int64)
    header = np.frombuffer(packets, np.uint8)[start[:, None] + np.arange(HEADER_BYTES)]
    identity, sequence, length = header.view(">u2").astype(np.int64).T
    return Headers(start, length + HEADER_BYTES + 1, identity & 0x7FF, sequence % SEQUENCE_COUNTS)


def check_prefix(prefix_bytes: int) -> None:
    if not 0 <= prefix_bytes <= 2**16:
        raise FormatError(f"--skip-bytes is {prefix_bytes}; it must be from 0 to 65,536")


def _scan(data: bytes, prefix_bytes: int) -> tuple[list[int], int]:
    """The offsets of the whole packets at the start of `data`, and where the last one ends."""
    starts = []
    size, end = len(data), 0
    while (start := end + prefix_bytes) + HEADER_BYTES < size and not data[start] >> 5:
        stop = start + (data[start + 4] << 8 | data[start + 5]) + HEADER_BYTES + 1
        if stop > size:
            break
        starts.append(start)
        end = stop
    return starts, end


def _version(data: bytes, prefix_bytes: int) -> int:
    return data[prefix_bytes] >> 5 if len(data) > prefix_bytes else 0


def refuse_packed(head: bytes) -> None:
    for magic, name in _PACKED.items():
        if head.startswith(magic):
            raise FormatError(
                f"packet 1, at byte 0, is no space packet: this is {name} data. Unpack it first"
            )


def _fault(rest: bytes, number: int, offset: int, prefix_bytes: int, head: bytes) -> FormatError:
    header = rest[prefix_bytes : prefix_bytes + HEADER_BYTES]
    if version := _version(rest, prefix_bytes):
        cause = f"is no space packet: its version bits are {version:03b}, not 000"
        remedy = "Check that these are binary CCSDS packets"
    else:
        cause = f"is cut short: the data ends after {len(rest):,}"
        if len(header) == HEADER_BYTES:
            cause += f" of its {prefix_bytes + int.from_bytes(header[4:]) + HEADER_BYTES + 1:,}"
        cause += " bytes"
        remedy = "Check that the data is complete"
    guess = guess_prefix(head, prefix_bytes)
    if guess is None:
        remedy += "; if each packet has a prefix, give its length with --skip-bytes N"
    else:
        remedy = f"The first packets line up with --skip-bytes {guess}"
    return FormatError(f"packet {number + 1:,}, at byte {offset:,}, {cause}. {remedy}")


def lines_up(head: bytes, prefix_bytes: int) -> bool:
    """Whether a file begins with a long run of packets, or is nothing else."""
    starts, end = _scan(head, prefix_bytes)
    # A run of zeros reads as packets too.
    are_real = all(any(head[start : start + HEADER_BYTES]) for start in starts[:_RUN])
    is_all = end == len(head) or (len(head) == HEAD_BYTES and len(starts) > 3 and end > 2**16)
    return bool(starts) and are_real and (len(starts) >= _RUN or is_all)


def guess_prefix(head: bytes, given: int) -> int | None:
    """Another prefix length, if the given one finds no run of packets and that one does."""

    def fits(prefix_bytes: int) -> bool:
        starts = _scan(head, prefix_bytes)[0][:_RUN]
        are_unsegmented = all(head[start + 2] >> 6 == 3 for start in starts)
        return len(starts) >= 2 and are_unsegmented and lines_up(head, prefix_bytes)

    return None if lines_up(head, given) else next(filter(fits, range(65)), None)
