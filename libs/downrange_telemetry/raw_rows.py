"""The fast path from BSON to numpy: a batch of real rows, read where the server laid it out.

Arrays of one length and one type have their values at the same offsets, and are read all at once.
What has another shape goes to the driver's decoder, so the answer is that of `real_rows.decode`.
"""

import struct
from collections.abc import Iterator
from itertools import chain
from typing import Any

import bson
import numpy as np
from numpy.typing import NDArray

from downrange_telemetry import real_rows, values
from downrange_telemetry.bson_arrays import BOOLEAN, DOUBLE, INT32, INT64
from downrange_telemetry.layout import TOP, Ints, Mask
from downrange_telemetry.samples import Samples, expand
from downrange_telemetry.values import BOOL, FLOAT, INT, Kinds

_STRING, _ARRAY, _OBJECT_ID = 0x02, 0x04, 0x07
_FIELDS = (
    (b"_id", (_OBJECT_ID, INT32, INT64)),
    (b"veh", (INT32, INT64)),
    (b"chn", (_STRING,)),
    (b"buk", (INT32, INT64)),
    (b"beg", (_ARRAY,)),
    (b"end", (_ARRAY,)),
    (b"val", (_ARRAY,)),
)
# A double's bits travel in an int64, so it is read as one.
_DTYPE = {DOUBLE: "<i8", BOOLEAN: "u1", INT32: "<i4", INT64: "<i8"}
_WIDTH, _KIND = np.zeros(256, np.int64), np.zeros(256, np.uint8)
_WIDTH[[DOUBLE, BOOLEAN, INT32, INT64, _OBJECT_ID]] = 8, 1, 4, 8, 12
_KIND[[DOUBLE, BOOLEAN, INT32, INT64]] = FLOAT, BOOL, INT, INT
_LENGTH = struct.Struct("<i")

Bytes = NDArray[np.uint8]
Span = tuple[Ints, Ints]
"""For each row, where a field's value starts and stops."""


class OtherShapeError(Exception):
    """The rows are not laid out as ingest writes them."""


def decode(level: int, batch: bytes) -> Samples:
    """The samples of the documents of a raw batch, in no promised order."""
    if level != TOP and batch:
        try:
            return decode_in_place(batch)
        except OtherShapeError:
            pass
    return real_rows.decode(level, bson.decode_all(batch)).samples


def decode_in_place(batch: bytes) -> Samples:
    _, _, name, _, beg, end, val = _fields(batch)
    numbers: dict[bytes, int] = {}
    chn = [numbers.setdefault(each, len(numbers)) for each in _slices(batch, name)]
    data = np.frombuffer(batch, np.uint8)
    counts = _counts(data, beg)
    pool: list[Any] = []
    return Samples(
        [each[4:-1].decode() for each in numbers],
        np.repeat(np.array(chn, np.int64), counts),
        _times(data, beg, counts),
        _times(data, end, counts),
        *_values(batch, val, counts, pool),
        pool,
    )


def _fields(batch: bytes) -> list[Span]:
    starts, at, size, length_at = [], 0, len(batch), _LENGTH.unpack_from
    while at < size:
        starts.append(at)
        at += length_at(batch, at)[0]
    data = np.frombuffer(batch, np.uint8)
    int32_at = np.ndarray(size - 3, "<i4", batch, strides=(1,))
    last = np.array([*starts[1:], size]) - 1
    found, stop = [], np.array(starts) + 4
    for name, allowed in _FIELDS:
        start = stop + 5
        if (start + 4 > last).any():
            raise OtherShapeError
        types = data[stop]
        is_named = int32_at[stop + 1] == int.from_bytes(name, "little")
        if not (is_named & np.logical_or.reduce([types == each for each in allowed])).all():
            raise OtherShapeError
        if allowed[0] in (_STRING, _ARRAY):
            stop = start + int32_at[start] + 4 * (allowed[0] == _STRING)
        else:
            stop = start + _WIDTH[types]
        found.append((start, stop))
    return found


def _slices(batch: bytes, span: Span) -> list[bytes]:
    return [batch[start:stop] for start, stop in zip(*(e.tolist() for e in span), strict=True)]


def _time_types(data: Bytes, span: Span) -> tuple[Ints, Ints]:
    """Of the first time, and of the differences, if there are any."""
    first = data[span[0] + 4].astype(np.int64)
    rest = data[np.minimum(span[0] + 7 + _WIDTH[first], span[1] - 1)].astype(np.int64)
    rest = np.where(rest == 0, first, rest)
    if not ((_KIND[first] == INT) & (_KIND[rest] == INT)).all():
        raise OtherShapeError
    return first, rest


def _counts(data: Bytes, span: Span) -> Ints:
    """From the size of the times. An element is its type, its index as text, a zero, its value."""
    first, rest = _time_types(data, span)
    left = span[1] - span[0] - 8 - _WIDTH[first]
    counts, low = np.ones(len(left), np.int64), 1
    while low <= counts.max():
        stride = 2 + len(str(low)) + _WIDTH[rest]
        taken = np.clip(left // stride, 0, 9 * low)
        counts, left, low = counts + taken, left - taken * stride, 10 * low
    return counts


def _times(data: Bytes, span: Span, counts: Ints) -> Ints:
    times, regular = _numbers(data, span, counts, *_time_types(data, span), summed=True)
    if not regular.all():
        raise OtherShapeError
    return times


def _values(batch: bytes, span: Span, counts: Ints, pool: list[Any]) -> tuple[Kinds, Ints]:
    data = np.frombuffer(batch, np.uint8)
    types = data[span[0] + 4].astype(np.int64)
    bits, regular = _numbers(data, span, counts, types, types, summed=False)
    kind = np.repeat(_KIND[types], counts)
    if not regular.all():
        # A state's rows are mostly the same, so each distinct one is decoded once.
        distinct: dict[bytes, int] = {}
        arrays = _slices(batch, (span[0][~regular], span[1][~regular]))
        which = [distinct.setdefault(each, len(distinct)) for each in arrays]
        wrapped = b"".join(b"%b\x04\0%b\0" % (_LENGTH.pack(len(e) + 7), e) for e in distinct)
        lists = [each[""] for each in bson.decode_all(wrapped)]
        lengths = np.array(list(map(len, lists)))
        if not np.array_equal(lengths[which], counts[~regular]):
            raise OtherShapeError
        _, places = expand((np.cumsum(lengths) - lengths)[which], lengths[which])
        others = np.repeat(~regular, counts)
        packed = values.pack(list(chain.from_iterable(lists)), pool)
        kind[others], bits[others] = (each[places] for each in packed)
    return kind, bits


def _numbers(
    data: Bytes, span: Span, counts: Ints, first: Ints, rest: Ints, summed: bool
) -> tuple[Ints, Mask]:
    """The elements of all rows end to end, and which rows have just these types and were read."""
    result, regular = np.empty(int(counts.sum()), np.int64), np.zeros(len(counts), bool)
    places, shapes = np.cumsum(counts) - counts, counts << 16 | first << 8 | rest
    for shape in np.unique(shapes).tolist():
        count, types = shape >> 16, (shape >> 8 & 255, shape & 255)
        if not all(each in _DTYPE for each in types):
            continue
        stretches = list(_stretches(count, *types))
        size = 5 + sum(stride * (stop - start) for start, stop, _, stride in stretches)
        rows = np.flatnonzero((shapes == shape) & (span[1] - span[0] == size))
        if not len(rows):
            continue
        arrays = _every_run(data, size)[span[0][rows]]
        found, fits = np.empty((len(rows), count), np.int64), np.ones(len(rows), bool)
        offset = 4
        for start, stop, each, stride in stretches:
            following = offset + stride * (stop - start)
            # While each type is the expected one, the next element is where it is expected too.
            if (wrong := arrays[:, offset:following:stride] != each).any():
                fits &= ~wrong.any(axis=1)
            at, part = offset + stride - int(_WIDTH[each]), found[:, start:stop]
            part[...] = np.ndarray(part.shape, _DTYPE[each], arrays, at, (size, stride))
            offset = following
        if summed:
            np.cumsum(found, axis=1, out=found)
        if len(rows) == len(counts):
            return found.ravel(), fits
        _every_run(result, count)[places[rows]] = found
        regular[rows] = fits
    return result, regular


def _stretches(count: int, first: int, rest: int) -> Iterator[tuple[int, int, int, int]]:
    """Elements that lie evenly spaced: their first index, their stop, their type and their size."""
    start, stop = 0, 10 if first == rest else 1
    while start < count:
        each = rest if start else first
        yield start, min(stop, count), each, 2 + len(str(start)) + int(_WIDTH[each])
        start, stop = stop, 10 * stop


def _every_run(array: NDArray[Any], length: int) -> NDArray[Any]:
    """A view whose row i is `array[i : i + length]`, so that picking rows copies whole runs."""
    shape = len(array) - length + 1, length
    return np.ndarray(shape, array.dtype, array, strides=(array.itemsize, array.itemsize))
