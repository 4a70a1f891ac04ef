"""Finds the packets that must not be decoded: those with a wrong checksum, and later segments."""

import zlib
from binascii import crc_hqx
from collections.abc import Callable, Collection
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from downrange_formats import ccsds
from downrange_formats.errors import FormatError, quote

CONTINUATION, FIRST, LAST, WHOLE = range(4)
ChecksumName = Literal["crc16", "crc32"]


class Checksum(NamedTuple):
    """It is the packet's last bytes, big-endian, and covers all before them."""

    size: int
    compute: Callable[[bytes], int]

    def holds(self, packet: bytes) -> bool:
        return self.compute(packet[: -self.size]) == int.from_bytes(packet[-self.size :])

    def failures(self, data: bytes, headers: ccsds.Headers) -> NDArray[np.bool_]:
        spans = zip(headers.start.tolist(), (headers.start + headers.length).tolist(), strict=True)
        return np.array([not self.holds(data[start:stop]) for start, stop in spans], bool)


_CHECKSUMS = {
    "crc16": Checksum(2, lambda data: crc_hqx(data, 0xFFFF)),
    "crc32": Checksum(4, zlib.crc32),
}


def find_checksum(name: str | None) -> Checksum | None:
    if name is not None and name not in _CHECKSUMS:
        raise FormatError(f"--checksum is {quote(name)}; it must be crc16 or crc32")
    return _CHECKSUMS.get(name or "")


def later_segments(
    flags: NDArray[Any], apids: NDArray[np.int64], segmenting: Collection[int]
) -> NDArray[np.bool_]:
    """Many missions leave the flags at zero, so zero is a continuation only on these APIDs."""
    return np.asarray((flags == LAST) | (flags == CONTINUATION) & np.isin(apids, list(segmenting)))
