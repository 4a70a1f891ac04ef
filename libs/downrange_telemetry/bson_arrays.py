"""The fast path from numpy to BSON: arrays of one shape are one template, filled all at once."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import bson
import numpy as np
from bson.raw_bson import RawBSONDocument
from numpy.typing import NDArray

from downrange_telemetry.layout import Ints

DOUBLE, BOOLEAN, INT32, INT64 = 0x01, 0x08, 0x10, 0x12
# A double's bits travel in an int64 already, so it is copied as one.
_DTYPE = {DOUBLE: "<i8", BOOLEAN: "u1", INT32: "<i4", INT64: "<i8"}


def pack_arrays(
    bits: Ints, starts: Ints, counts: Ints, types: Ints, *, wide_first: bool = False
) -> NDArray[np.object_]:
    """For each row, the BSON array of `bits[start : start + count]`, as elements of its type.

    With `wide_first` the first element is an int64, as in a delta-encoded array of times.
    """
    packed = np.empty(len(starts), object)
    shapes = counts * 256 + types
    for shape in np.unique(shapes).tolist():
        count, rest = divmod(shape, 256)
        first = INT64 if wide_first else rest
        template, slots = _template(count, first, rest)
        rows = np.flatnonzero(shapes == shape)
        matrix = bits[starts[rows, None] + np.arange(count)]
        filled = np.tile(template, (len(rows), 1))
        for offset, columns, kind in slots:
            _elements(filled, offset, columns, kind)[...] = matrix[:, columns]
        packed[rows] = filled.view(f"V{len(template)}").ravel().astype(object)
    return packed


def pack_list(values: list[Any]) -> bytes:
    """The BSON array of any values, the slow way."""
    # Without the document's length, the element's type and key, and the document's end.
    return bson.encode({"": values})[6:-1]


def pack_rows(
    vehicle: int, names: Sequence[str], chn: Ints, buk: Ints, arrays: Mapping[str, Any]
) -> list[RawBSONDocument]:
    """Rows of `veh`, `chn`, `buk` and packed arrays. The server gives them their ids."""
    fronts = {
        number: bson.encode({"veh": vehicle, "chn": names[number]})[4:-1] + b"\x12buk\0"
        for number in np.unique(chn).tolist()
    }
    columns = [list(map(fronts.get, chn.tolist())), buk.astype("<i8").view("V8").tolist()]
    for name, packed in arrays.items():
        columns += [[b"\x04%b\0" % name.encode()] * len(chn), packed]
    return [
        RawBSONDocument(b"%b%b\0" % ((len(body) + 5).to_bytes(4, "little"), body))
        for body in map(b"".join, zip(*columns, strict=True))
    ]


def integer_types(bits: Ints, starts: Ints) -> Ints:
    """For each row, the narrowest BSON integer that holds all of it."""
    fits = np.logical_and.reduceat((bits >= -(2**31)) & (bits < 2**31), starts)
    return np.where(fits, INT32, INT64)


def _elements(rows: NDArray[np.uint8], offset: int, columns: slice, kind: int) -> NDArray[Any]:
    """A view of the values of elements whose keys have one length, and so one stride."""
    dtype = np.dtype(_DTYPE[kind])
    stride = 2 + len(str(columns.start)) + dtype.itemsize
    shape = len(rows), columns.stop - columns.start
    return np.ndarray(shape, dtype, rows, offset, (rows.strides[0], stride))


@lru_cache(maxsize=1024)
def _template(
    count: int, first: int, rest: int
) -> tuple[NDArray[np.uint8], list[tuple[int, slice, int]]]:
    array, slots = bytearray(4), []
    edges = [0, *(10**power for power in range(8) if 10**power < count), count]
    for start, stop in pairwise(edges):
        kind = rest if start else first
        slots.append((len(array) + 2 + len(str(start)), slice(start, stop), kind))
        blank = bytes(1 + np.dtype(_DTYPE[kind]).itemsize)
        array += b"".join(b"%c%d%b" % (kind, key, blank) for key in range(start, stop))
    array += b"\0"
    array[:4] = len(array).to_bytes(4, "little")
    return np.frombuffer(array, np.uint8), slots
