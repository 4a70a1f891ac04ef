"""A segment: some rows of one group, as a document of times and a document for each column."""

import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import bson
import numpy as np
from numpy.typing import NDArray

from downrange_runtime.database import Document
from downrange_telemetry import values
from downrange_telemetry.archive import codec
from downrange_telemetry.archive.codec import pack_numbers, unpack_numbers
from downrange_telemetry.archive.groups import Group
from downrange_telemetry.layout import Ints
from downrange_telemetry.samples import Samples, run_starts
from downrange_telemetry.values import Kinds

SEGMENT_FORMAT = 1
# Together these keep a column far below MongoDB's 16 MiB.
MAX_SEGMENT_ROWS = 250_000
MAX_SEGMENT_BYTES = 6 * 2**20

_SEALED = ("fmt", "veh", "idx", "part", "seg", "chn", "count", "first", "last", "summary", "crc")


class CorruptError(Exception):
    def __init__(self, index: int, cause: str) -> None:
        super().__init__(cause)
        self.index = index


@dataclass(frozen=True, slots=True)
class Times:
    beg: Ints
    end: Ints


def encode(
    samples: Samples, groups: list[Group], place: Mapping[str, int], max_rows: int
) -> tuple[list[Document], list[Document]]:
    """The times and the columns of a part of an interval. `place` is its `veh`, `idx`, `part`."""
    times: list[Document] = []
    columns: list[Document] = []
    for group in groups:
        owns = [samples[member.samples] for member in group.members]
        end = _first_ends(group, owns)
        cuts = _cuts(group, owns, max_rows)
        for start, stop in pairwise([*cuts, len(end)]):
            shared = Times(group.beg[start:stop], end[start:stop])
            where = {**place, "seg": len(times)}
            made = []
            for member, own in zip(group.members, owns, strict=True):
                rows = member.rows
                if len(cuts) > 1:
                    low, high = np.searchsorted(rows, [start, stop])
                    rows, own = rows[low:high] - start, own[low:high]
                if len(rows):
                    made.append(_column(own, rows, shared, where | {"chn": member.name}))
            data = {"beg": pack_numbers(shared.beg), "end": _pack_ends(shared.beg, shared.end)}
            channels = [each["chn"] for each in made]
            times.append(_seal(where, shared.beg, data) | {"channels": channels})
            columns += made
    return times, columns


def _first_ends(group: Group, owns: list[Samples]) -> Ints:
    """For each row, the end of the first member that has it."""
    if len(owns[0]) == len(group.beg):
        return owns[0].end
    end = np.zeros_like(group.beg)
    for member, own in zip(reversed(group.members), reversed(owns), strict=True):
        end[member.rows] = own.end
    return end


def _cuts(group: Group, owns: list[Samples], max_rows: int) -> list[int]:
    """The row at which each segment starts. Numbers are kept small by the count of rows."""
    if len(group.beg) <= max_rows and not owns[0].pool:
        return [0]
    heaviest = np.zeros_like(group.beg)
    for member, own in zip(group.members, owns, strict=True):
        if own.pool and own.kind.max() >= values.TEXT:
            heaviest[member.rows] = np.maximum(heaviest[member.rows], own.sizes())
    limits = np.arange(len(heaviest)) // max_rows, np.cumsum(heaviest) // MAX_SEGMENT_BYTES
    return list(run_starts(*limits).tolist())


def _column(own: Samples, rows: Ints, times: Times, head: Document) -> Document:
    data: Document = {"values": codec.encode(own.kind, own.bits, own.pool)}
    is_sparse = len(rows) < len(times.beg)
    if is_sparse:
        data["rows"] = pack_numbers(rows)
    if (own.end != (times.end[rows] if is_sparse else times.end)).any():
        data["end"] = _pack_ends(own.beg, own.end)
    return _seal(head | {"summary": _summary(own)}, own.beg, data)


def _summary(own: Samples) -> list[float] | None:
    """The sum and the extremes, if every value is a finite number."""
    low_kind, high_kind = int(own.kind.min()), int(own.kind.max())
    if high_kind > values.UINT:
        return None
    if low_kind == high_kind:
        numbers = values.native(low_kind, own.bits).astype(np.float64, copy=False)
    else:
        numbers = values.numbers(own.kind, own.bits)
    low, high = float(numbers.min()), float(numbers.max())
    if not (math.isfinite(low) and math.isfinite(high)):
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        return [float(numbers.sum()), low, high]


def _pack_ends(beg: Ints, end: Ints) -> bytes:
    # Most samples end where the next begins, and that then costs nothing.
    return pack_numbers(end - np.append(beg[1:], beg[-1]))


def _unpack_ends(beg: Ints, blob: bytes) -> Ints:
    end = unpack_numbers(blob)
    end[:-1] += beg[1:]
    end[-1] += beg[-1]
    return end


def _seal(head: Document, beg: Ints, content: Document) -> Document:
    data = bson.encode(content)
    span = {"count": len(beg), "first": int(beg[0]), "last": int(beg[-1])}
    document = {"fmt": SEGMENT_FORMAT} | head | span | {"crc": zlib.crc32(data)}
    return document | {"check": _check(document), "data": data}


def _check(document: Document) -> int:
    return zlib.crc32(bson.encode({"": list(map(document.get, _SEALED))}))


def verify(document: Document) -> None:
    """The head has a checksum of its own, so that a summary can be trusted without the data."""
    if document.get("fmt") != SEGMENT_FORMAT:
        raise CorruptError(document["idx"], f"{_what(document)} has an unknown format")
    if document.get("check") != _check(document):
        raise CorruptError(document["idx"], f"the head of {_what(document)} fails its checksum")


def _what(document: Document) -> str:
    return f"the column {document['chn']!r}" if "chn" in document else "the times of a segment"


def _open(document: Document) -> Any:
    """Its head must have been verified."""
    data = document.get("data")
    if not isinstance(data, bytes) or zlib.crc32(data) != document["crc"]:
        raise CorruptError(document["idx"], "the data of a segment fails its checksum")
    return bson.decode(data)


def decode_times(document: Document) -> Times:
    verify(document)
    data = _open(document)
    beg = unpack_numbers(data["beg"])
    return Times(beg, _unpack_ends(beg, data["end"]))


def decode_begins(document: Document) -> Ints:
    verify(document)
    return unpack_numbers(_open(document)["beg"])


def decode_column(document: Document, times: Times) -> Samples:
    """The plain way, a column at a time. `decoding` reads many with `decode_arrays`."""
    verify(document)
    pool: list[Any] = []
    beg, end, kind, bits = decode_arrays(document, times, pool)
    return Samples([document["chn"]], np.zeros(len(beg), np.int64), beg, end, kind, bits, pool)


def decode_arrays(
    document: Document, times: Times, pool: list[Any]
) -> tuple[Ints, Ints, Kinds, Ints]:
    """Of a verified column: its begins, ends, kinds and bits. Adds to `pool`."""
    data = _open(document)
    rows = unpack_numbers(data["rows"]) if "rows" in data else slice(None)
    beg = times.beg[rows]
    end = _unpack_ends(beg, data["end"]) if "end" in data else times.end[rows]
    return beg, end, *codec.decode(data["values"], pool)


def decode_numbers(document: Document, begins: Ints) -> tuple[Ints, NDArray[Any]]:
    """Of a verified column that has a summary: its begins, and its numbers in some type."""
    data = _open(document)
    beg = begins[unpack_numbers(data["rows"])] if "rows" in data else begins
    return beg, codec.decode_numbers(data["values"])
