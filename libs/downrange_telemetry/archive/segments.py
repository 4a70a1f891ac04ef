"""A segment: some rows of one group, as a document of times and a document for each column."""

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import bson
import numpy as np

from downrange_runtime.database import Document
from downrange_telemetry import values
from downrange_telemetry.archive import codec
from downrange_telemetry.archive.codec import pack_numbers, unpack_numbers
from downrange_telemetry.archive.groups import Group
from downrange_telemetry.layout import Ints
from downrange_telemetry.samples import Samples, run_starts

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
    sizes = samples.sizes()
    for group in groups:
        end, heaviest = np.zeros_like(group.beg), np.zeros_like(group.beg)
        for member in reversed(group.members):
            end[member.rows] = samples.end[member.samples]
            heaviest[member.rows] = np.maximum(heaviest[member.rows], sizes[member.samples])
        limits = np.arange(len(end)) // max_rows, np.cumsum(heaviest) // MAX_SEGMENT_BYTES
        for start, stop in pairwise([*run_starts(*limits).tolist(), len(end)]):
            own = Times(group.beg[start:stop], end[start:stop])
            where = {**place, "seg": len(times)}
            made = list(_columns(samples, group, start, own, where))
            data = {"beg": pack_numbers(own.beg), "end": _pack_ends(own.beg, own.end)}
            times.append(_seal(where, own.beg, data) | {"channels": [each["chn"] for each in made]})
            columns += made
    return times, columns


def _columns(
    samples: Samples, group: Group, start: int, times: Times, where: Document
) -> Iterator[Document]:
    for member in group.members:
        low, high = np.searchsorted(member.rows, [start, start + len(times.beg)])
        if low == high:
            continue
        rows, own = member.rows[low:high] - start, samples[member.samples][low:high]
        data: Document = {"values": codec.encode(own.kind, own.bits, own.pool)}
        if len(rows) < len(times.beg):
            data["rows"] = pack_numbers(rows)
        if not np.array_equal(own.end, times.end[rows]):
            data["end"] = _pack_ends(own.beg, own.end)
        numbers, summary = values.numbers(own.kind, own.bits), None
        if np.isfinite(numbers).all():
            with np.errstate(over="ignore", invalid="ignore"):
                summary = [float(numbers.sum()), float(numbers.min()), float(numbers.max())]
        yield _seal(where | {"chn": member.name, "summary": summary}, own.beg, data)


def _pack_ends(beg: Ints, end: Ints) -> bytes:
    # Most samples end where the next begins, and that then costs nothing.
    return pack_numbers(end - np.append(beg[1:], beg[-1]))


def _unpack_ends(beg: Ints, blob: bytes) -> Ints:
    return np.asarray(unpack_numbers(blob) + np.append(beg[1:], beg[-1]))


def _seal(head: Document, beg: Ints, content: Document) -> Document:
    data = bson.encode(content)
    span = {"count": len(beg), "first": int(beg[0]), "last": int(beg[-1])}
    document = {"fmt": SEGMENT_FORMAT} | head | span | {"crc": zlib.crc32(data)}
    return document | {"check": _check(document), "data": data}


def _check(document: Document) -> int:
    return zlib.crc32(bson.encode({"": [document.get(name) for name in _SEALED]}))


def verify(document: Document) -> None:
    """The head has a checksum of its own, so that a summary can be trusted without the data."""
    what = f"the column {document['chn']!r}" if "chn" in document else "the times of a segment"
    if document.get("fmt") != SEGMENT_FORMAT:
        raise CorruptError(document["idx"], f"{what} has an unknown format")
    if document.get("check") != _check(document):
        raise CorruptError(document["idx"], f"the head of {what} fails its checksum")


def _open(document: Document) -> Any:
    verify(document)
    data = document.get("data")
    if not isinstance(data, bytes) or zlib.crc32(data) != document["crc"]:
        raise CorruptError(document["idx"], "the data of a segment fails its checksum")
    return bson.decode(data)


def decode_times(document: Document) -> Times:
    data = _open(document)
    beg = unpack_numbers(data["beg"])
    return Times(beg, _unpack_ends(beg, data["end"]))


def decode_column(document: Document, times: Times) -> Samples:
    data = _open(document)
    rows = unpack_numbers(data["rows"]) if "rows" in data else slice(None)
    beg = times.beg[rows]
    end = _unpack_ends(beg, data["end"]) if "end" in data else times.end[rows]
    pool: list[Any] = []
    kind, bits = codec.decode(data["values"], pool)
    return Samples([document["chn"]], np.zeros(len(beg), np.int64), beg, end, kind, bits, pool)
