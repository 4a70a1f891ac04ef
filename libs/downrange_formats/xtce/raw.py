"""Reads the raw values of fields, in three ways that give the same arrays.

`ByColumn` takes packets that share one layout, and uses numpy. `OneByOne` takes packets whose
fields lie in different places, and uses space-packet-parser. `OnePacket` uses Python's integers.
Each reads several fields of one encoding at once, and returns all values of the first field, then
all of the second, and so on.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from space_packet_parser import SpacePacket
from space_packet_parser.xtce.encodings import (
    BinaryDataEncoding,
    FloatDataEncoding,
    IntegerDataEncoding,
)

from downrange_formats.xtce.model import Field, NumberEncoding


class ByColumn:
    def __init__(self, packets: NDArray[np.uint8]) -> None:
        """`packets` has a row for each packet."""
        self.count, self._length = packets.shape
        self._packets = packets
        self._by_byte = np.ascontiguousarray(packets.T)

    def tails(self, start: int) -> list[bytes]:
        """The whole bytes of each packet from bit `start` on."""
        return self._bytes(start, (self._length * 8 - start) // 8 * 8)

    def read(self, fields: Sequence[Field]) -> NDArray[Any]:
        encoding = fields[0].channel.type.encoding
        if not isinstance(encoding, NumberEncoding):
            return objects([data for f in fields for data in self._bytes(f.start, f.bits)])
        starts = np.array([field.start for field in fields])
        words = (self._packed_words if encoding.packed else self._words)(starts, encoding.bits)
        words = words.ravel()
        return _numbers(words.astype(_unsigned(encoding.bits), copy=False), encoding)

    def _words(self, starts: NDArray[np.int64], bits: int) -> NDArray[Any]:
        first, skip = np.divmod(starts, 8)
        span = (int(skip.max()) + bits + 7) // 8
        if span > 8:
            high = self._words(starts, bits - 32).astype(np.uint64)
            return np.asarray(high << 32 | self._words(starts + bits - 32, 32))
        words: NDArray[Any] = self._by_byte[first].astype(_unsigned(span * 8))
        for n in range(1, span):
            words <<= 8
            # A field that needs fewer bytes than the widest shifts the excess out again.
            words |= self._by_byte.take(first + n, axis=0, mode="clip")
        if span * 8 > bits:
            words >>= (span * 8 - bits - skip).astype(words.dtype)[:, None]
            words &= 2**bits - 1
        return words

    def _packed_words(self, starts: NDArray[np.int64], bits: int) -> NDArray[Any]:
        first, skip = starts // 8, (starts % 8).astype(np.uint64)[:, None]
        words: NDArray[Any] = self._by_byte[first].astype(np.uint64) >> skip
        for n in range(1, (int(skip.max()) + bits + 7) // 8):
            words |= self._by_byte.take(first + n, axis=0, mode="clip") << (8 * n - skip)
        return np.asarray(words & np.uint64(2**bits - 1))

    def _bytes(self, start: int, bits: int) -> list[bytes]:
        block = self._packets[:, start // 8 : (start + bits + 7) // 8]
        if start % 8 == bits % 8 == 0:
            return [row.tobytes() for row in block]
        excess, mask, size = -(start + bits) % 8, 2**bits - 1, (bits + 7) // 8
        return [(int.from_bytes(row.tobytes()) >> excess & mask).to_bytes(size) for row in block]


class OneByOne:
    def __init__(self, packets: Sequence[tuple[bytes, Mapping[str, Field]]]) -> None:
        """Each packet comes with its own fields, by name."""
        self.count = len(packets)
        self._packets = [(SpacePacket(binary_data=data), fields) for data, fields in packets]

    def tails(self, start: int) -> list[bytes]:
        return [
            _parse_bytes(packet, start, (len(packet.binary_data) * 8 - start) // 8 * 8)
            for packet, _ in self._packets
        ]

    def read(self, fields: Sequence[Field]) -> NDArray[Any]:
        encoding = fields[0].channel.type.encoding
        places = [(packet, own[f.channel.name]) for f in fields for packet, own in self._packets]
        if not isinstance(encoding, NumberEncoding):
            return objects([_parse_bytes(packet, f.start, f.bits) for packet, f in places])
        if encoding.packed or encoding.mirrored:  # which the library does not read
            words = [OnePacket(each.binary_data).words([field])[0] for each, field in places]
            return _numbers(np.array(words, _unsigned(encoding.bits)), encoding)
        known = encoding.form in ("twosComplement", "IEEE754") or encoding[:2] == _MIL_1750A_32
        parser = _parser(encoding if known else encoding._replace(form="unsigned"))
        numbers = [_parse(parser, packet, field.start) for packet, field in places]
        if known:
            return np.array(numbers, _dtype(encoding))
        return _interpret(np.array(numbers, _unsigned(encoding.bits)), encoding)


class OnePacket:
    count = 1

    def __init__(self, packet: bytes) -> None:
        self.packet = packet

    def tails(self, start: int) -> list[bytes]:
        size = (len(self.packet) * 8 - start) // 8
        return [self._word(start, size * 8).to_bytes(size)]

    def read(self, fields: Sequence[Field]) -> NDArray[Any]:
        encoding, words = fields[0].channel.type.encoding, self.words(fields)
        if not isinstance(encoding, NumberEncoding):
            sizes = ((each.bits + 7) // 8 for each in fields)
            return objects(list(map(int.to_bytes, words, sizes)))
        return _numbers(np.array(words, _unsigned(encoding.bits)), encoding)

    def words(self, fields: Sequence[Field]) -> list[int]:
        """The bits of each field, as an unsigned number."""
        is_packed = getattr(fields[0].channel.type.encoding, "packed", False)
        word = self._packed_word if is_packed else self._word
        return [word(start, bits) for _, start, bits, _ in fields]

    def _packed_word(self, start: int, bits: int) -> int:
        own = self.packet[start >> 3 : start + bits + 7 >> 3]
        return int.from_bytes(own, "little") >> start % 8 & (1 << bits) - 1

    def _word(self, start: int, bits: int) -> int:
        end = start + bits
        return int.from_bytes(self.packet[start >> 3 : end + 7 >> 3]) >> -end % 8 & (1 << bits) - 1


Packets = ByColumn | OneByOne | OnePacket
_MIRRORED_BYTES = np.array([int(f"{byte:08b}"[::-1], 2) for byte in range(256)], np.uint8)
_MIL_1750A_32 = ("MILSTD_1750A", 32)


@cache
def _parser(encoding: NumberEncoding) -> Any:
    order = "leastSignificantByteFirst" if encoding.little_endian else "mostSignificantByteFirst"
    parser = FloatDataEncoding if encoding.is_float else IntegerDataEncoding
    return parser(encoding.bits, encoding=encoding.form, byte_order=order)


def _parse(parser: Any, packet: Any, start: int) -> Any:
    packet._parsing_pos = start  # the library has no public way to seek
    return parser.parse_value(packet).raw_value


def _parse_bytes(packet: Any, start: int, bits: int) -> bytes:
    return _parse(BinaryDataEncoding(fixed_size_in_bits=bits), packet, start) if bits else b""


def objects(values: Sequence[bytes | str]) -> NDArray[Any]:
    """numpy's own string types would drop trailing zeros."""
    return np.array(values, object)


@cache
def _unsigned(bits: int) -> np.dtype[Any]:
    return np.min_scalar_type(2**bits - 1)


@cache
def _dtype(encoding: NumberEncoding) -> np.dtype[Any]:
    if encoding.is_float:
        return np.dtype("f4" if encoding.form == "IEEE754" and encoding.bits < 64 else "f8")
    return np.dtype(f"i{_unsigned(encoding.bits).itemsize}")


def _numbers(words: NDArray[Any], encoding: NumberEncoding) -> NDArray[Any]:
    if encoding.mirrored:
        words = _MIRRORED_BYTES[np.ascontiguousarray(words).view(np.uint8)].view(words.dtype)
    if encoding.mirrored or (encoding.little_endian and not encoding.packed):
        words = words.byteswap() >> (words.itemsize * 8 - encoding.bits)
    return _interpret(words, encoding)


def _interpret(words: NDArray[Any], encoding: NumberEncoding) -> NDArray[Any]:
    """The numbers that bit patterns stand for. A pattern that is no BCD gives -1."""
    bits = encoding.bits
    match encoding.form:
        case "unsigned":
            return words
        case "twosComplement":
            return _signed(words, bits)
        case "onesComplement":
            number = _signed(words, bits)
            return np.where(number < 0, number + 1, number)
        case "signMagnitude":
            magnitude = (words & (2 ** (bits - 1) - 1)).astype(_dtype(encoding))
            return np.asarray(np.where(words >> (bits - 1), -magnitude, magnitude))
        case "IEEE754":
            return np.asarray(words.view(f"f{words.itemsize}"), _dtype(encoding))
        case "MILSTD_1750A":
            # 24 bits of mantissa, 8 of exponent, and in the long form 16 more of mantissa.
            extra = bits - 32
            mantissa = words >> (extra + 8) << extra | words & (2**extra - 1)
            exponent = _signed(words >> extra, 8).astype(np.int32)
            fraction = _signed(mantissa, 24 + extra).astype(np.float64)
            return np.asarray(np.ldexp(fraction, exponent - 23 - extra))
    width = 8 if encoding.form == "BCD" else 4
    digits = np.array([words >> n & (2**width - 1) for n in range(0, bits, width)], np.int64)
    return np.where((digits > 9).any(axis=0), -1, 10 ** np.arange(len(digits)) @ digits)


def _signed(words: NDArray[Any], bits: int) -> NDArray[Any]:
    spare = words.itemsize * 8 - bits
    return np.asarray((words << spare).view(f"i{words.itemsize}") >> spare)
