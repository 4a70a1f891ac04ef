"""The rows of the `real_N` collections, to and from columns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, groupby, pairwise
from operator import itemgetter
from typing import Any

import numpy as np
from bson.raw_bson import RawBSONDocument

from downrange_telemetry import bson_arrays, values
from downrange_telemetry.bson_arrays import integer_types, pack_arrays, pack_list, pack_rows
from downrange_telemetry.layout import BUCKET_US, TOP, Ints, levels_in, real_levels
from downrange_telemetry.samples import AT_ONCE, Samples, run_heads, run_starts
from downrange_telemetry.values import BOOL, FLOAT, INT

# Keeps a row far below MongoDB's 16 MiB, however many samples share a bucket.
MAX_ROW_VALUE_BYTES = 2**21

Row = Mapping[str, Any]


@dataclass(frozen=True, slots=True)
class Rows:
    """Rows of one collection: their samples, and for each sample the index of its row's id."""

    level: int
    samples: Samples
    row: Ints
    ids: Sequence[Any]


def encode(vehicle: int, samples: Samples) -> Iterator[tuple[int, list[Any]]]:
    """The rows of sorted samples, by level."""
    levels = real_levels(samples.beg, samples.end)
    for level in levels_in(levels):
        part = samples[levels == level]
        if level == TOP:
            yield level, _single_rows(vehicle, part)
        else:
            pieces = _whole_buckets(part, level)
            yield level, [row for each in pieces for row in _rows(vehicle, each, level)]


def _whole_buckets(samples: Samples, level: int) -> Iterator[Samples]:
    """About `AT_ONCE` samples at a time."""
    starts = run_starts(samples.chn, samples.beg // BUCKET_US[level])
    cuts = starts[run_starts(starts // AT_ONCE)].tolist()
    for start, stop in pairwise([*cuts, len(samples)]):
        yield samples[start:stop]


def _single_rows(vehicle: int, samples: Samples) -> list[Row]:
    columns = samples.chn.tolist(), samples.beg.tolist(), samples.end.tolist(), samples.values()
    return [
        {
            "veh": vehicle,
            "chn": samples.names[chn],
            "buk": list(range(beg // BUCKET_US[TOP], (end - 1) // BUCKET_US[TOP] + 1)),
            "beg": beg,
            "end": end,
            "val": values.to_bson(val),
        }
        for chn, beg, end, val in zip(*columns, strict=True)
    ]


def _rows(vehicle: int, samples: Samples, level: int) -> list[RawBSONDocument]:
    bucket = samples.beg // BUCKET_US[level]
    heads = run_heads(samples.chn, bucket)
    sizes, starts = samples.sizes(), np.flatnonzero(heads)
    if np.add.reduceat(sizes, starts).max() > MAX_ROW_VALUE_BYTES:
        starts = np.flatnonzero(heads | run_heads(np.cumsum(sizes) // MAX_ROW_VALUE_BYTES))
    counts = np.diff(starts, append=len(samples))
    arrays = {
        "beg": _time_arrays(samples.beg, starts, counts),
        "end": _time_arrays(samples.end, starts, counts),
        "val": _value_arrays(samples, starts, counts),
    }
    return pack_rows(vehicle, samples.names, samples.chn[starts], bucket[starts], arrays)


def _time_arrays(times: Ints, starts: Ints, counts: Ints) -> Any:
    deltas = np.empty_like(times)
    np.subtract(times[1:], times[:-1], out=deltas[1:])
    deltas[starts] = 0
    types = integer_types(deltas, starts)
    deltas[starts] = times[starts]
    return pack_arrays(deltas, starts, counts, types, wide_first=True)


def _value_arrays(samples: Samples, starts: Ints, counts: Ints) -> Any:
    kind = np.maximum.reduceat(samples.kind, starts)
    mixed = kind != np.minimum.reduceat(samples.kind, starts)
    types = np.select(
        [mixed, kind == FLOAT, kind == BOOL, kind == INT],
        [0, bson_arrays.DOUBLE, bson_arrays.BOOLEAN, integer_types(samples.bits, starts)],
    )
    fixed = types != 0
    arrays = np.empty(len(starts), object)
    arrays[fixed] = pack_arrays(samples.bits, starts[fixed], counts[fixed], types[fixed])
    # A state stays the same for many rows, so rows of equal columns are packed once.
    packed: dict[bytes, bytes] = {}
    places = np.flatnonzero(~fixed), starts[~fixed], (starts + counts)[~fixed]
    for row, start, stop in zip(*(each.tolist() for each in places), strict=True):
        kinds, bits = samples.kind[start:stop], samples.bits[start:stop]
        if (key := kinds.tobytes() + bits.tobytes()) not in packed:
            plain = values.unpack(kinds, bits, samples.pool)
            is_text = kind[row] == values.TEXT and not mixed[row]
            packed[key] = pack_list(plain if is_text else values.to_bson(plain))
        arrays[row] = packed[key]
    return arrays


def decode(level: int, rows: Sequence[Row]) -> Rows:
    rows = sorted(rows, key=itemgetter("chn"))
    if level == TOP:
        rows = [{**row, **{name: [row[name]] for name in ("beg", "end", "val")}} for row in rows]
    counts = np.array([len(row["val"]) for row in rows], np.int64)
    row = np.repeat(np.arange(len(rows)), counts)
    starts = np.cumsum(counts) - counts

    def times(field: str) -> Ints:
        deltas = np.fromiter(chain.from_iterable(map(itemgetter(field), rows)), np.int64, len(row))
        # The running sum may wrap around; the differences are right all the same.
        total = np.cumsum(deltas)
        return np.asarray(total - (total[starts] - deltas[starts])[row])

    names, packed = [], []
    pool: list[Any] = []
    for name, group in groupby(rows, itemgetter("chn")):
        names.append(name)
        packed.append(values.pack(list(chain.from_iterable(each["val"] for each in group)), pool))
    samples = Samples.empty()
    if rows:
        kind, bits = (np.concatenate(column) for column in zip(*packed, strict=True))
        chn = np.repeat(np.arange(len(names)), [len(each) for each, _ in packed])
        samples = Samples(names, chn, times("beg"), times("end"), kind, bits, pool)
    return Rows(level, samples, row, [each["_id"] for each in rows])
