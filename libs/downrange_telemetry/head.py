"""The head: live samples that are stored, and not yet in rows.

A live commit appends one document, with its samples as columns and the state of their channels
afterwards. Settling makes rows of many such documents at once. `Directory` adds the head to what
it loads, so a reader meets it there.
"""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import groupby
from typing import Self

import numpy as np
import orjson
from bson import ObjectId

from downrange_runtime.database import Database, Document, Session
from downrange_runtime.tasks import compute
from downrange_telemetry import values
from downrange_telemetry.layout import Ints
from downrange_telemetry.recent import Recent
from downrange_telemetry.samples import Samples

_BYTES_PER_WEIGHT, _BYTES_PER_PIECE = 48, 2_000
_FEW_DOCUMENTS = 8


@dataclass(frozen=True, slots=True)
class Piece:
    """The samples of one commit or of several, each with the number of its commit."""

    samples: Samples
    seq: Ints


@dataclass(slots=True)
class Head:
    """A vehicle's documents, decoded. Readers share one, so it is extended only into a copy."""

    last: int = 0
    """The number of its last commit, which is the vehicle's revision then."""
    last_id: ObjectId | None = None
    commits: int = 0
    weight: int = 0
    _pieces: list[Piece] = field(default_factory=list)
    _states: dict[bytes, tuple[int, bytes]] = field(default_factory=dict)
    """For each set of channels that came together, its last commit and their states, packed."""

    @property
    def size(self) -> int:
        """About how many bytes of memory it takes."""
        return _BYTES_PER_WEIGHT * self.weight + _BYTES_PER_PIECE * len(self._pieces)

    def extended(self, documents: Sequence[Document], decoded: Sequence[Samples] = ()) -> Self:
        """A writer has the samples of its documents, and need not decode them."""
        if not documents:
            return self
        pairs = zip(decoded or map(decode, documents), documents, strict=True)
        pieces = [Piece(samples, np.full(len(samples), each["seq"])) for samples, each in pairs]
        states = dict(self._states)
        for each in documents:
            states[each["names"]] = each["seq"], each["states"]
        return type(self)(
            documents[-1]["seq"],
            documents[-1]["_id"],
            self.commits + len(documents),
            self.weight + sum(each.samples.weight() for each in pieces),
            [*self._pieces, *pieces],
            states,
        )

    def whole(self) -> Piece:
        if len(pieces := self._pieces) != 1:
            seq = np.concatenate([np.zeros(0, np.int64), *(each.seq for each in pieces)])
            self._pieces = pieces = [Piece(Samples.join([each.samples for each in pieces]), seq)]
        return pieces[0]

    def after(self, settled: Mapping[str, int]) -> Samples:
        """Of each of these channels, the samples of later commits than the given one. Sorted."""
        piece = self.whole()
        limits = np.array([settled.get(name, self.last) for name in piece.samples.names], np.int64)
        return piece.samples[piece.seq > limits[piece.samples.chn]].compacted().sorted()

    def states(self, known: Mapping[str, int]) -> Iterator[tuple[str, list[int]]]:
        """The last state of each of these channels, if a later commit than the given one has it."""
        wanted = set(known)
        for packed, (seq, states) in sorted(self._states.items(), key=lambda each: -each[1][0]):
            places = _places(packed) if wanted else {}
            found = wanted & places.keys()
            wanted -= found
            if newer := [name for name in found if seq > known[name]]:
                matrix = np.frombuffer(zlib.decompress(states), "<i8").reshape(-1, len(places))
                yield from zip(newer, matrix.T[[places[n] for n in newer]].tolist(), strict=True)


def encode(samples: Samples, states: Mapping[str, Sequence[int]]) -> Document:
    """Of sorted, compacted samples, and the state of each channel that has any, in their order."""
    counts = np.bincount(samples.chn)
    columns = counts[counts > 0], samples.beg, samples.end - samples.beg, samples.bits
    packed = np.concatenate(columns).astype("<i8").tobytes() + samples.kind.tobytes()
    alike = [(state, len(list(run))) for state, run in groupby(states.values())]
    distinct, repeats = zip(*alike, strict=True)
    return {
        "_id": ObjectId(),
        "names": _packed_names(tuple(states)),
        "samples": len(samples),
        "columns": _deflated(packed),
        "pool": values.to_bson(list(samples.pool)),
        # Field by field, because the channels of a packet agree in nearly all of them.
        "states": _deflated(np.array(distinct, "<i8").T.repeat(repeats, axis=1).tobytes()),
    }


def _deflated(data: bytes) -> bytes:
    # For a kilobyte, clearing the usual tables would take longer than compressing.
    small = len(data) < 2**14
    packer = zlib.compressobj(1, wbits=10, memLevel=3) if small else zlib.compressobj(1)
    return packer.compress(data) + packer.flush()


def decode(document: Document) -> Samples:
    names, count = _names(document["names"]), document["samples"]
    packed = zlib.decompress(document["columns"])
    numbers = np.frombuffer(packed, "<i8", len(names) + 3 * count)
    beg, length, bits = numbers[len(names) :].reshape(3, count)
    chn = np.repeat(np.arange(len(names)), numbers[: len(names)])
    kind = np.frombuffer(packed, np.uint8, offset=numbers.nbytes)
    samples = Samples(names, chn, beg, beg + length, kind, bits, ())
    if document["pool"]:
        samples = replace(samples, pool=values.from_bson(document["pool"]))
    return samples


def states_of(document: Document) -> Ints:
    """A row for each field of the state, and a column for each channel."""
    numbers = np.frombuffer(zlib.decompress(document["states"]), "<i8")
    return numbers.reshape(-1, len(_names(document["names"])))


@lru_cache(64)
def _packed_names(names: tuple[str, ...]) -> bytes:
    return zlib.compress(orjson.dumps(names), 1)


@lru_cache(64)
def _names(packed: bytes) -> list[str]:
    return list(orjson.loads(zlib.decompress(packed)))


@lru_cache(64)
def _places(packed: bytes) -> dict[str, int]:
    return {name: place for place, name in enumerate(_names(packed))}


_read: Recent[Head] = Recent(64 * 2**20)


async def read(database: Database, vehicle: int, stamp: ObjectId, session: Session) -> Head:
    """The head as the session sees it. Under one `stamp` it only grows, so little is read anew."""

    async def since(seq: int) -> list[Document]:
        query = {"veh": vehicle, "seq": {"$gte": seq}}
        cursor = database["head"].find(query, session=session, batch_size=100_000)
        return await cursor.sort("seq").to_list(None)

    known, documents = _read.get(stamp) or Head(), []
    if known.commits:
        documents = await since(known.last)
    if documents and documents[0]["_id"] == known.last_id:
        documents = documents[1:]
    else:
        # This session is older than the one before, or that one's commit was rolled back.
        known, documents = Head(), await since(0)
    head = await compute(len(documents) <= _FEW_DOCUMENTS, known.extended, documents)
    _read.put(stamp, head, head.size)
    return head
