"""File packets, without the descriptor and the frame that a flight link puts around them."""

import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple, TypeAlias

import numpy as np

from downrange_formats.ccsds import HEADER_BYTES
from downrange_formats.errors import FormatError

FILE_APID = 3
MAX_FILE_BYTES = 2**32 - 1
MAX_DATA_BYTES = 2**16 - 1
MAX_PATH_BYTES = 255

_BARE, _WORD, _DATA = struct.Struct(">BI"), struct.Struct(">BII"), struct.Struct(">BIIH")
_KINDS = "START", "DATA", "END", "CANCEL"
_SEPARATOR, _NO_NAMES = re.compile(rb"[/\\]"), (b"", b".", b"..")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


class Start(NamedTuple):
    size: int
    source: bytes
    destination: bytes


class Data(NamedTuple):
    offset: int
    content: bytes


class End(NamedTuple):
    checksum: int


class Cancel(NamedTuple):
    pass


Packet: TypeAlias = Start | Data | End | Cancel


def write_packet(sequence: int, packet: Packet) -> bytes:
    match packet:
        case Start(size, source, destination):
            paths = (bytes([len(each)]) + each for each in (source, destination))
            return _WORD.pack(0, sequence, size) + b"".join(paths)
        case Data(offset, content):
            return _DATA.pack(1, sequence, offset, len(content)) + content
        case End(checksum):
            return _WORD.pack(2, sequence, checksum)
    return _BARE.pack(3, sequence)


def read_packet(body: bytes) -> Packet:
    """Ignores the sequence index: offsets give the order, and the checksum shows any loss."""
    packet, end = _read_first(body)
    if end != len(body):
        raise FormatError(f"the {_KINDS[body[0]]} packet has {len(body):,} bytes, not {end:,}")
    return packet


def is_end(body: bytes) -> bool:
    return body.startswith(b"\x02")


def split_packets(data: bytes) -> Iterator[bytes]:
    """File packets that follow each other with nothing between."""
    at = 0
    while at < len(data):
        # This is enough to tell any packet's length.
        end = at + _read_first(data[at : at + _WORD.size + 2 * (1 + MAX_PATH_BYTES)])[1]
        read_packet(data[at:end])
        yield data[at:end]
        at = end


def file_packet_in(space_packet: bytes, apid: int, descriptor_bytes: int | None) -> bytes | None:
    """The file packet that a space packet carries behind F Prime's descriptor, if it does."""
    if (space_packet[0] << 8 | space_packet[1]) & 0x7FF != apid:
        return None
    for width in (descriptor_bytes,) if descriptor_bytes else (2, 4):
        start = HEADER_BYTES + width
        if int.from_bytes(space_packet[HEADER_BYTES:start]) == apid:
            with suppress(FormatError):
                read_packet(space_packet[start:])
                return space_packet[start:]
    return None


def _read_first(body: bytes) -> tuple[Packet, int]:
    """The packet that `body` begins with, and the length that it claims."""
    if not body or body[0] >= len(_KINDS):
        raise FormatError("not an F Prime file packet: its first byte must be 0 to 3")
    packet: Packet
    try:
        if body[0] == 0:
            middle = _WORD.size + 1 + body[_WORD.size]
            end = middle + 1 + body[middle]
            size = _WORD.unpack_from(body)[2]
            packet = Start(size, body[_WORD.size + 1 : middle], body[middle + 1 :])
        elif body[0] == 1:
            _, _, offset, length = _DATA.unpack_from(body)
            packet, end = Data(offset, body[_DATA.size :]), _DATA.size + length
        elif body[0] == 2:
            packet, end = End(_WORD.unpack_from(body)[2]), _WORD.size
        else:
            packet, end = Cancel(), _BARE.size
    except (struct.error, IndexError):
        raise FormatError(f"the {_KINDS[body[0]]} packet is cut short") from None
    return packet, end


def add_checksum(checksum: int, offset: int, content: bytes) -> int:
    """The CFDP checksum of a file, taken piece by piece in any order."""
    before = offset % 4
    padded = bytes(before) + content + bytes(-(before + len(content)) % 4)
    return (checksum + int(np.frombuffer(padded, ">u4").sum(dtype=np.uint64))) % 2**32


def file_name(start: Start) -> str:
    """The last part of the path that a packet names, as a name that is safe to store."""
    for path in start.destination, start.source:
        if (last := _SEPARATOR.split(path)[-1]) not in _NO_NAMES:
            return _safe(last)
    return "unnamed"


def folders_of(start: Start) -> list[str]:
    """Those of its destination, as names that are safe to store. None of them leads upwards."""
    *folders, _ = _SEPARATOR.split(start.destination)
    return [_safe(each) for each in folders if each not in _NO_NAMES]


def _safe(name: bytes) -> str:
    return shorten(_CONTROL.sub("_", name.decode(errors="replace")), MAX_PATH_BYTES)


def shorten(name: str, most_bytes: int) -> str:
    return name.encode()[:most_bytes].decode(errors="ignore")
