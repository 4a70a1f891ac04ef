"""Readers of serialized values, one for each kind of type in a dictionary.

A reader takes the data and an offset, and gives the value and the offset after it. Data that ends
too soon raises `struct.error`.
"""

import struct
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from downrange_formats.errors import FormatError, quote
from downrange_formats.fprime.types import UNSIGNED, Array, Bool, Enum, Number, String, Type

Read = Callable[[bytes, int], tuple[Any, int]]
ReadMany = Callable[[bytes, int, int], tuple[list[Any], int]]


class Reader(NamedTuple):
    one: Read
    many: ReadMany


class Readers:
    """Unless `is_strict`, an enum's number that has no label is read as its digits."""

    def __init__(self, string_length: int, *, is_strict: bool) -> None:
        self._string_length, self._is_strict = string_length, is_strict
        self._made: dict[Type, Reader] = {}

    def of(self, type_: Type) -> Reader:
        if type_ not in self._made:
            self._made[type_] = self._make(type_)
        return self._made[type_]

    def _make(self, type_: Type) -> Reader:
        match type_:
            case Number(code):
                return number(code)
            case Bool():
                strict = labelled("B", {0x00: False, 0xFF: True}, "bool")
                return strict if self._is_strict else number("?")
            case Enum(name, Number(code), labels):
                return labelled(code, labels if self._is_strict else Labels(labels), quote(name))
            case String(most_bytes):
                return string(self._string_length, most_bytes)
            case Array(element, count):
                return array(self.of(element), count)
        return structure([(name, self.of(inner)) for name, inner in type_.members])


class Labels(dict[int, str]):
    def __missing__(self, number: int) -> str:
        return str(number)


def number(code: str) -> Reader:
    unpack, width = struct.Struct(f">{code}").unpack_from, struct.calcsize(f">{code}")

    def one(data: bytes, at: int) -> tuple[Any, int]:
        return unpack(data, at)[0], at + width

    def many(data: bytes, at: int, count: int) -> tuple[list[Any], int]:
        return list(struct.unpack_from(f">{count}{code}", data, at)), at + count * width

    return Reader(one, many)


def labelled(code: str, labels: Mapping[int, Any], what: str) -> Reader:
    """An enum or a bool."""
    unpack, width = struct.Struct(f">{code}").unpack_from, struct.calcsize(f">{code}")

    def one(data: bytes, at: int) -> tuple[Any, int]:
        try:
            return labels[unpack(data, at)[0]], at + width
        except KeyError as error:
            raise FormatError(f"{error} is not a value of {what}") from None

    return _repeatable(one)


def string(length_width: int, most: int) -> Reader:
    unpack = struct.Struct(f">{UNSIGNED[length_width]}").unpack_from

    def one(data: bytes, at: int) -> tuple[Any, int]:
        [length] = unpack(data, at)
        if length > most:
            raise FormatError(f"a string of {length:,} bytes is longer than its type's {most:,}")
        end = at + length_width + length
        if end > len(data):
            raise struct.error
        return data[end - length : end].decode(errors="backslashreplace"), end

    return _repeatable(one)


def array(element: Reader, count: int) -> Reader:
    many = element.many
    return _repeatable(lambda data, at: many(data, at, count))


def structure(members: Sequence[tuple[str, Reader]]) -> Reader:
    reads = [(name, reader.one) for name, reader in members]

    def one(data: bytes, at: int) -> tuple[Any, int]:
        value = {}
        for name, read in reads:
            value[name], at = read(data, at)
        return value, at

    return _repeatable(one)


def _repeatable(one: Read) -> Reader:
    # No type is empty, so the end of the data stops even an absurd count.
    def many(data: bytes, at: int, count: int) -> tuple[list[Any], int]:
        values = []
        for _ in range(count):
            value, at = one(data, at)
            values.append(value)
        return values, at

    return Reader(one, many)
