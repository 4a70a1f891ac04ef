"""The fast path from numpy to BSON: arrays of one shape are one template, filled all at once."""

import os
import threading
import time
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import bson
import numpy as np
from bson.raw_bson import RawBSONDocument
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from downrange_telemetry.layout import Ints, Mask

DOUBLE, BOOLEAN, NULL, INT32, INT64 = 0x01, 0x08, 0x0A, 0x10, 0x12
# A double's bits travel in an int64 already, so it is copied as one.
_DTYPE = {DOUBLE: "<i8", BOOLEAN: "u1", INT32: "<i4", INT64: "<i8"}
# A row's length and its `_id`, an ObjectId: the time, and a count from a random start.
_HEAD = np.dtype([("size", "<i4"), ("key", "V5"), ("time", ">u4"), ("serial", ">u8")])
_ID_KEY = b"\x07_id\0"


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
        rows = np.flatnonzero(shapes == shape)
        matrix = sliding_window_view(bits, count)[starts[rows]]
        filled = _fill(matrix, INT64 if wide_first else rest, rest)
        packed[rows] = filled.view(f"V{filled.shape[1]}").ravel().astype(object)
    return packed


def pack_with_nulls(matrix: Ints, present: Mask, types: Ints) -> NDArray[np.object_]:
    """For each row of a matrix, the BSON array of its type, with null where nothing is present."""
    packed = np.empty(len(matrix), object)
    for kind in np.unique(types).tolist():
        rows, width = np.flatnonzero(types == kind), np.dtype(_DTYPE[kind]).itemsize
        filled, kept = _fill(matrix[rows], kind, kind), present[rows]
        # A null is an element with another type and without the bytes of a value.
        keys = np.array([len(str(key)) for key in range(matrix.shape[1])])
        stops = 4 + np.cumsum(2 + keys + width)
        filled[:, stops - width - keys - 2] = np.where(kept, kind, NULL)
        sizes = filled.shape[1] - width * (~kept).sum(axis=1)
        filled[:, :4] = sizes.astype("<i4")[:, None].view(np.uint8)
        used, marks = np.ones_like(filled), kept * int.from_bytes(b"\1" * width)
        for offset, columns, _ in _template(matrix.shape[1], kind, kind)[1]:
            _elements(used, offset, columns, kind)[...] = marks[:, columns]
        data, bounds = filled[used.view(bool)].tobytes(), [0, *np.cumsum(sizes).tolist()]
        packed[rows] = np.fromiter((data[a:b] for a, b in pairwise(bounds)), object, len(rows))
    return packed


def pack_list(values: list[Any]) -> bytes:
    """The BSON array of any values, the slow way."""
    # Without the document's length, the element's type and key, and the document's end.
    return bson.encode({"": values})[6:-1]


def pack_rows(
    vehicle: int, names: Sequence[str], chn: Ints, buk: Ints, arrays: Mapping[str, Any]
) -> list[RawBSONDocument]:
    """Rows of `_id`, `veh`, `chn`, `buk` and packed arrays, with ids that ascend.

    To add an id itself, the server would copy each row.
    """
    fronts = {
        number: bson.encode({"veh": vehicle, "chn": names[number]})[4:-1] + b"\x12buk\0"
        for number in np.unique(chn).tolist()
    }
    count, columns = len(chn), [[fronts[number] for number in chn.tolist()]]
    sizes = _sizes(columns[0]) + _HEAD.itemsize + 8 + 1
    columns.append(buk.astype("<i8").view("V8").tolist())
    for name, packed in arrays.items():
        key = b"\x04%b\0" % name.encode()
        columns += [[key] * count, packed.tolist()]
        sizes += len(key) + _sizes(columns[-1])
    heads = np.empty(count, _HEAD)
    heads["size"], heads["key"], heads["time"] = sizes, _ID_KEY, int(time.time())
    heads["serial"] = np.arange(count, dtype=np.uint64) + _take_serials(count)
    parts = zip(heads.view(f"V{_HEAD.itemsize}").tolist(), *columns, [b"\0"] * count, strict=True)
    return list(map(RawBSONDocument, map(b"".join, parts)))


def without_id(row: RawBSONDocument) -> RawBSONDocument:
    """A row of `pack_rows`, fit to replace one that has another id."""
    fields = bytes(row.raw[_HEAD.itemsize :])
    return RawBSONDocument((4 + len(fields)).to_bytes(4, "little") + fields)


def _sizes(parts: list[bytes]) -> Ints:
    return np.fromiter(map(len, parts), np.int64, len(parts))


_next_serial, _serials = int.from_bytes(os.urandom(8)) >> 1, threading.Lock()


def _take_serials(count: int) -> int:
    """The first of so many numbers that this process has not given out."""
    global _next_serial
    with _serials:
        _next_serial += count
        return _next_serial - count


def integer_types(bits: Ints, starts: Ints) -> Ints:
    """For each row, the narrowest BSON integer that holds all of it."""
    fits = np.logical_and.reduceat((bits >= -(2**31)) & (bits < 2**31), starts)
    return np.where(fits, INT32, INT64)


def _fill(matrix: Ints, first: int, rest: int) -> NDArray[np.uint8]:
    template, slots = _template(matrix.shape[1], first, rest)
    filled = np.tile(template, (len(matrix), 1))
    for offset, columns, kind in slots:
        _elements(filled, offset, columns, kind)[...] = matrix[:, columns]
    return filled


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
