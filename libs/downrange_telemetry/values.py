"""Values of any type in two numeric columns: a kind, and 64 bits.

The bits hold a number or a boolean itself. For text, bytes and objects they are an index into a
list, the pool. So every step from the wire to the row handles all channels at once.
"""

from collections.abc import Hashable, Sequence
from enum import IntEnum
from typing import Any

import numpy as np
from bson import DBRef, Decimal128, Int64
from numpy.typing import NDArray

from downrange_telemetry.layout import Ints

Kinds = NDArray[np.uint8]


class Kind(IntEnum):
    """The numbers are stored in each channel's entry."""

    FLOAT = 0
    INT = 1
    UINT = 2  # From 2**63 up; smaller ones are INT.
    BOOL = 3
    TEXT = 4
    BYTES = 5
    OBJECT = 6


FLOAT, INT, UINT, BOOL, TEXT, BYTES, OBJECT = (int(kind) for kind in Kind)
NUMBERS = 1 << FLOAT | 1 << INT | 1 << UINT
"""Their bits in a set of kinds, such as `Channel.kinds`."""
_KIND_OF: dict[type, int] = {
    float: FLOAT,
    int: INT,
    Int64: INT,
    bool: BOOL,
    str: TEXT,
    bytes: BYTES,
}


def pack(values: Sequence[Any], pool: list[Any]) -> tuple[Kinds, Ints]:
    """Plain values, or values as BSON gives them, as columns. Adds to `pool`."""
    only, *others = {_KIND_OF.get(each, OBJECT) for each in set(map(type, values))} or {FLOAT}
    if not others and only < TEXT and (only != INT or max(values) < 2**63):
        bits = np.array(values, np.float64 if only == FLOAT else np.int64).view(np.int64)
        return np.full(len(values), only, np.uint8), bits
    kinds, numbers, floats = [], [], []
    seen: dict[str, int] = {}
    for value in values:
        each = _KIND_OF.get(type(value), OBJECT)
        if each == OBJECT:
            value = from_bson(value)
            each = _KIND_OF.get(type(value), OBJECT)
        if each == FLOAT:
            floats.append(value)
            value = 0
        elif each == INT and value >= 2**63:
            each, value = UINT, value - 2**64
        elif each >= TEXT:
            index = seen.setdefault(value, len(pool)) if each == TEXT else len(pool)
            if index == len(pool):
                pool.append(value)
            value = index
        kinds.append(each)
        numbers.append(value)
    kind, bits = np.array(kinds, np.uint8), np.array(numbers, np.int64)
    bits[kind == FLOAT] = np.array(floats, np.float64).view(np.int64)
    return kind, bits


def unpack(kind: Kinds, bits: Ints, pool: Sequence[Any]) -> list[Any]:
    def of_kind(each: int, part: Ints) -> list[Any]:
        if each >= TEXT:
            return [pool[index] for index in part.tolist()]
        return list(native(each, part).tolist())

    if not len(kind) or (kind == kind[0]).all():
        return of_kind(kind[0], bits) if len(kind) else []
    kinds = kind.tolist()
    parts = {each: iter(of_kind(each, bits[kind == each])) for each in set(kinds)}
    return list(map(next, map(parts.__getitem__, kinds)))


def native(kind: int, bits: Ints) -> NDArray[Any]:
    """The bits of one kind of number, or of booleans, as that type."""
    return bits != 0 if kind == BOOL else bits.view((np.float64, np.int64, np.uint64)[kind])


def numbers(kind: Kinds, bits: Ints) -> NDArray[np.float64]:
    """Each number as a double, and NaN for every other value."""
    if not kind.any():
        return bits.view(np.float64)
    result = np.where(kind == FLOAT, bits.view(np.float64), np.nan)
    for each in INT, UINT:
        np.copyto(result, native(each, bits), where=kind == each)
    return result


def identities(kind: Kinds, bits: Ints, pool: Sequence[Any]) -> tuple[Kinds, Ints]:
    """Columns that are equal where the values are the same.

    1 and 1.0 are, because JSON from many languages cannot tell them apart. So are two NaNs.
    """
    kind, bits = kind.copy(), bits.copy()
    real = np.where(kind == FLOAT, bits.view(np.float64), 0.5)
    bits[np.isnan(real)] = -1
    with np.errstate(invalid="ignore"):
        whole = real == np.floor(real)
    for each, low, high, dtype in (INT, -(2**63), 2**63, "i8"), (UINT, 2**63, 2**64, "u8"):
        chosen = whole & (real >= float(low)) & (real < float(high))
        kind[chosen], bits[chosen] = each, real[chosen].astype(dtype).view(np.int64)
    pooled = kind >= TEXT
    used, positions = np.unique(bits[pooled], return_inverse=True)
    first: dict[Hashable, int] = {}
    same = [first.setdefault(_key(pool[index]), index) for index in used.tolist()]
    bits[pooled] = np.array(same, np.int64)[positions]
    return kind, bits


def _key(value: Any) -> Hashable:
    if isinstance(value, dict):
        return frozenset((name, _key(each)) for name, each in value.items())
    if isinstance(value, list):
        return tuple(map(_key, value))
    if isinstance(value, bool) or value != value:
        return frozenset([str(value)])
    return value  # type: ignore[no-any-return]


def size(value: Any) -> int:
    """About as many bytes as a value takes in a row, and no fewer."""
    if isinstance(value, dict):
        return 16 + sum(size(name) + size(each) for name, each in value.items())
    if isinstance(value, list):
        return 16 + sum(map(size, value))
    if isinstance(value, str):
        return 16 + (len(value) if value.isascii() else len(value.encode()))
    return 16 + len(value) if isinstance(value, bytes) else 24


def to_bson(value: Any) -> Any:
    """BSON has no unsigned 64-bit integer, but its decimal holds one exactly."""
    if isinstance(value, dict):
        return {name: to_bson(each) for name, each in value.items()}
    if isinstance(value, list):
        return list(map(to_bson, value))
    return Decimal128(str(value)) if isinstance(value, int) and value >= 2**63 else value


def from_bson(value: Any) -> Any:
    if isinstance(value, DBRef):
        # The driver makes one of any object that has the keys `$ref` and `$id`.
        value = value.as_doc()
    if isinstance(value, dict):
        return {name: from_bson(each) for name, each in value.items()}
    if isinstance(value, list):
        return list(map(from_bson, value))
    if isinstance(value, Decimal128):
        return int(value.to_decimal())
    return int(value) if isinstance(value, Int64) else value
