"""Packets as columns, and as the documents of the packet log."""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from downrange_formats.ccsds import Headers
from downrange_runtime.database import Document
from downrange_telemetry.layout import INTERVAL_US, Ints, Mask
from downrange_telemetry.samples import run_starts

DOCUMENT_BYTES = 2**20
BEFORE_LEDGER = -1
"""`Source.after` of what was logged by a release that recorded no replaces."""
_COLUMNS = "raw", "apid", "time", "timed", "received", "number"
_ZSTD = pa.Codec("zstd", 1)


class Source(NamedTuple):
    """What the packets of one document share."""

    stream: str
    definition: str | None
    """The version of the XTCE that they were decoded with, if the vehicle had one."""
    prefix_bytes: int
    after: int = 0
    """The vehicle's last edit before they came. Those that follow hold for their samples."""
    earlier: tuple[tuple[str, int], ...] = ()
    """The same two, for each other time that they came and gave samples."""

    @property
    def decodings(self) -> list[tuple[str, int]]:
        return [*self.earlier, *([(self.definition, self.after)] if self.definition else [])]

    def fields(self) -> Document:
        found: Document = dict(zip(self._fields[:4], self, strict=False))
        if self.earlier:
            found["earlier"] = [{"definition": d, "after": after} for d, after in self.earlier]
        return found


@dataclass(frozen=True, slots=True)
class Packets:
    raw: NDArray[Any]
    """Each as `bytes`, with the prefix that it came with."""
    apid: Ints
    time: Ints
    """Its own where it is `timed`, and else that of its reception."""
    timed: Mask
    received: Ints
    number: Ints
    """Rises in the order in which a vehicle's packets came."""

    @classmethod
    def of(cls, data: bytes, headers: Headers, times: Ints, timed: Mask, received: Ints) -> Self:
        raw = _cut(data, headers.start + headers.length)
        time = np.where(timed, times, received)
        return cls(raw, headers.apid, time, timed, received, np.zeros(len(raw), np.int64))

    @classmethod
    def one(cls, raw: bytes, apid: int, time: int, received: int) -> Self:
        apids, times, receptions, numbers = np.array([[apid], [time], [received], [0]], np.int64)
        return cls(np.array([raw], object), apids, times, np.array([True]), receptions, numbers)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        return cls(*(np.concatenate([getattr(each, name) for each in parts]) for name in _COLUMNS))

    def __len__(self) -> int:
        return len(self.raw)

    def __getitem__(self, which: Ints | Mask | slice) -> Self:
        return type(self)(*(getattr(self, name)[which] for name in _COLUMNS))

    def sizes(self) -> Ints:
        return np.fromiter(map(len, self.raw), np.int64, len(self))

    def numbered(self, first: int) -> Self:
        return replace(self, number=np.arange(first, first + len(self)))

    def by_apid(self) -> list[Document]:
        """For each APID, its packets, their bytes, how many have no time, and their span."""
        ordered = self[np.argsort(self.apid, kind="stable")]
        starts = run_starts(ordered.apid)
        columns = {
            "apid": ordered.apid[starts],
            "packets": np.diff(starts, append=len(self)),
            "bytes": np.add.reduceat(ordered.sizes(), starts),
            "undecoded": np.add.reduceat(~ordered.timed, starts, dtype=np.int64),
            "first": np.minimum.reduceat(ordered.time, starts),
            "last": np.maximum.reduceat(ordered.time, starts),
        }
        rows = zip(*(each.tolist() for each in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True)) for row in rows]


def find_fresh(new: Packets, stored: Sequence[Packets]) -> Mask:
    """A repeat has the bytes and the time of a stored packet, or of an earlier new one."""
    both = Packets.join([*stored, new]) if stored else new
    fresh = np.ones(len(both), bool)
    if not (both.time[1:] > both.time[:-1]).all():
        _, instant, counts = np.unique(both.time, return_inverse=True, return_counts=True)
        seen: set[tuple[int, bytes]] = set()
        rivals = np.flatnonzero(counts[instant] > 1)
        for place, *key in zip(
            rivals.tolist(), both.time[rivals].tolist(), both.raw[rivals], strict=True
        ):
            fresh[place] = (key[0], key[1]) not in seen
            seen.add((key[0], key[1]))
    return fresh[len(both) - len(new) :]


def by_interval(packets: Packets) -> Iterator[tuple[int, Packets]]:
    """A document keeps to one interval, so that one odd time does not stretch it over all."""
    index = packets.time // INTERVAL_US
    order = np.argsort(index, kind="stable")
    for start, stop in pairwise([*run_starts(index[order]).tolist(), len(packets)]):
        yield int(index[order[start]]), packets[order[start:stop]]


def encode(vehicle: int, source: Source, packets: Packets) -> Iterator[Document]:
    """Of packets in the order of their numbers."""
    if len(packets) == 1:
        place = {"veh": vehicle, "idx": packets.time.item() // INTERVAL_US}
        yield place | source.fields() | _packed_alone(packets)
        return
    for index, own in by_interval(packets):
        starts = run_starts(np.cumsum(own.sizes()) // DOCUMENT_BYTES)
        for start, stop in pairwise([*starts.tolist(), len(own)]):
            yield {"veh": vehicle, "idx": index} | source.fields() | _packed(own[start:stop])


def _packed_alone(packet: Packets) -> Document:
    """As `_packed`, in a tenth of the time. Most live commits have one packet."""
    raw, apid, time, timed, received, number = (getattr(packet, name).item() for name in _COLUMNS)
    plain = struct.pack("<6q", len(raw), apid, timed, time, received, number) + raw
    span = {"first": time, "last": time}
    counts = {"apid": apid, "packets": 1, "bytes": len(raw), "undecoded": int(not timed)}
    data = {"size": len(plain), "data": _ZSTD.compress(plain, asbytes=True)}
    return span | {"from": number, "to": number, "apids": [counts | span]} | data


def _packed(packets: Packets) -> Document:
    sizes = packets.sizes()
    columns = sizes, packets.apid, packets.timed, packets.time, packets.received
    # As differences they are mostly alike, and take next to no room.
    steps = np.diff(np.array([*columns, packets.number], "<i8"), prepend=0)
    plain = steps.tobytes() + b"".join(
        _transposed(b"".join(packets.raw[sizes == size]), size)
        for size in np.unique(sizes).tolist()
    )
    return {
        "first": int(packets.time.min()),
        "last": int(packets.time.max()),
        "from": int(packets.number[0]),
        "to": int(packets.number[-1]),
        "apids": packets.by_apid(),
        "size": len(plain),
        "data": _ZSTD.compress(plain, asbytes=True),
    }


def decode(document: Document) -> Packets:
    plain = _ZSTD.decompress(document["data"], document["size"], asbytes=True)
    steps = np.frombuffer(plain, "<i8", 6 * sum(each["packets"] for each in document["apids"]))
    if len(steps) == 6:
        _, apid, timed, time, received, number = steps.reshape(6, 1)
        alone = np.array([plain[steps.nbytes :]], object)
        return Packets(alone, apid, time, timed.astype(bool), received, number)
    sizes, apid, timed, time, received, number = np.cumsum(steps.reshape(6, -1), axis=1)
    raw, start = np.empty(len(sizes), object), steps.nbytes
    for size, count in zip(
        *(each.tolist() for each in np.unique(sizes, return_counts=True)), strict=True
    ):
        alike = _transposed(plain[start : (start := start + size * count)], count)
        raw[sizes == size] = _cut(alike, size * np.arange(1, count + 1))
    return Packets(raw, apid, time, timed.astype(bool), received, number)


def _transposed(data: bytes, width: int) -> bytes:
    """Packets of one length compress far better byte by byte: all first bytes, then all second."""
    return np.frombuffer(data, np.uint8).reshape(-1, width).T.tobytes()


def source_of(document: Document) -> Source:
    earlier = tuple((each["definition"], each["after"]) for each in document.get("earlier", ()))
    stream, definition, prefix_bytes = (document[name] for name in Source._fields[:3])
    return Source(stream, definition, prefix_bytes, document.get("after", BEFORE_LEDGER), earlier)


def _cut(data: bytes, ends: Ints) -> NDArray[Any]:
    raw = np.empty(len(ends), object)
    raw[:] = [data[start:stop] for start, stop in pairwise([0, *ends.tolist()])]
    return raw
