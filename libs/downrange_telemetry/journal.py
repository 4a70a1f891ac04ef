"""The journal: what each commit added, for a reader that must see every sample once.

The head is its newest part. The collection `journal` has the commits that went straight into rows,
and those of the head that were settled before the reader came to them. Live samples and notes are
there whole. Of recorded samples it has only the extents, and the reader finds them in the rows.
"""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Self

import numpy as np
import orjson

from downrange_runtime.database import Database, Document, Session
from downrange_telemetry import head, values
from downrange_telemetry.channels import LAST_IN_STATE
from downrange_telemetry.clocks import FUTURE_US
from downrange_telemetry.layout import INTERVAL_US, Ints, Mask
from downrange_telemetry.samples import LOT_BYTES, Samples, run_starts

START = -1
"""The position before all entries. A definition that precedes all data has the number 0."""
_MOST_SPANS = 32
_ENTRIES_AT_ONCE, _SAMPLES_AT_ONCE = 500, 500_000


def is_late(beg: Ints, last: Ints, now_us: int) -> Mask:
    """Whether each is older than its channel's latest, unless only that one lies in the future.

    Otherwise one wrong time would make all that follows it late.
    """
    horizon = now_us + FUTURE_US
    return (beg < last) & ((last <= horizon) | (beg > horizon))


@dataclass(frozen=True, slots=True)
class Extents:
    """Where some samples begin: within their channel's bounds, and in one of the spans."""

    channels: dict[str, tuple[int, int]] = field(default_factory=dict)
    spans: list[tuple[int, int]] = field(default_factory=list)

    @classmethod
    def of(cls, samples: Samples) -> Self:
        """Of sorted samples, at least one."""
        beg = samples.beg
        channels = {name: (int(beg[s.start]), int(beg[s.stop - 1])) for name, s in samples.spans()}
        starts = run_starts(samples.chn, beg // INTERVAL_US)
        lasts = beg[np.append(starts[1:], len(beg)) - 1]
        return cls(channels, _joined(zip(beg[starts].tolist(), lasts.tolist(), strict=True)))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        channels: dict[str, tuple[int, int]] = {}
        for part in parts:
            for name, (first, last) in part.channels.items():
                low, high = channels.get(name, (first, last))
                channels[name] = min(low, first), max(high, last)
        return cls(channels, _joined(span for part in parts for span in part.spans))

    def encode(self) -> Document:
        return {"extents": zlib.compress(orjson.dumps([self.channels, self.spans]), 1)}

    @classmethod
    def decode(cls, document: Document) -> Self:
        return cls(*orjson.loads(zlib.decompress(document["extents"])))


def _joined(spans: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    """Each span costs a read, so only wide gaps are kept, and only the widest."""
    first, last = np.array(sorted({(a, b) for a, b in spans}), np.int64).reshape(-1, 2).T
    if not len(first):
        return []
    last = np.maximum.accumulate(last)
    gaps = first[1:] - last[:-1]
    cuts = np.sort(np.argsort(-gaps)[: min(_MOST_SPANS - 1, int((gaps > INTERVAL_US // 8).sum()))])
    firsts, lasts = first[np.append(0, cuts + 1)], last[np.append(cuts, len(last) - 1)]
    return list(zip(firsts.tolist(), lasts.tolist(), strict=True))


def encode_whole(samples: Samples, is_recorded: bool) -> Iterator[Document]:
    """Sorted samples in the form of the head's documents, without their channels' states."""
    starts = run_starts(np.cumsum(samples.sizes()) // LOT_BYTES).tolist()
    for start, stop in pairwise([*starts, len(samples)]):
        lot = samples[start:stop].compacted()
        yield head.encode(lot, {name: [0] for name, _ in lot.spans()}) | {"recorded": is_recorded}


@dataclass(slots=True)
class Passage:
    """Commits that follow each other, and that one definition holds for."""

    until: int
    documents: list[Document]
    definition: str | None = None
    """The version that was registered at its end, if one was."""

    @property
    def is_light(self) -> bool:
        return sum(each["samples"] for each in self.documents) <= 20_000

    def decode(self) -> tuple[list[Samples], Samples, Extents]:
        """The live samples in sorted lots, the recorded notes, and all else that was recorded."""
        live, notes, extents = list[Samples](), list[Samples](), []
        for document in self.documents:
            if "extents" in document:
                extents.append(Extents.decode(document))
            elif "recorded" in document:
                (notes if document["recorded"] else live).append(head.decode(document))
            else:
                samples = head.decode(document)
                late = _late(samples, document)
                live.append(samples[~late])
                extents += [Extents.of(samples[late])] if late.any() else []
        return _together(live), Samples.join(notes).sorted(), Extents.join(extents)


def _together(commits: list[Samples]) -> list[Samples]:
    """As one, unless a clock has jumped, so that sorting would change a channel's order."""
    if len(commits) <= 1:
        return commits
    joined = Samples.join(commits)
    joined = joined[np.argsort(joined.chn, kind="stable")] if len(joined) else joined
    return [joined] if not len(joined) or isinstance(joined.order(), slice) else commits


def _late(samples: Samples, document: Document) -> Mask:
    """The head also takes samples that fill a gap before their channel's latest."""
    newest = samples.beg[np.append(run_starts(samples.chn)[1:], len(samples)) - 1]
    return is_late(newest, head.states_of(document)[LAST_IN_STATE], document["at"])[samples.chn]


async def read(
    database: Database, vehicle: int, after: int, until: int, with_head: bool, session: Session
) -> Passage:
    """The next commits after one revision and up to another, as many as fit in memory."""
    documents: list[Document] = []
    for collection in ("journal", "head") if with_head else ("journal",):
        query = {"veh": vehicle, "seq": {"$gt": after, "$lte": until}}
        cursor: Any = database[collection].find(query, session=session).sort("seq")
        count = weight = 0
        async for each in cursor:
            if each["seq"] > until:
                await cursor.close()
                break
            documents.append(each)
            count, weight = count + 1, weight + max(each.get("samples", 0), _pooled(each))
            if count >= _ENTRIES_AT_ONCE or weight >= _SAMPLES_AT_ONCE or "definition" in each:
                until = each["seq"]
    documents = sorted((e for e in documents if e["seq"] <= until), key=lambda each: each["seq"])
    versions = [each["definition"] for each in documents if "definition" in each]
    return Passage(until, [e for e in documents if "definition" not in e], *versions[-1:])


def _pooled(document: Document) -> int:
    return values.size(document["pool"]) // 48 if document.get("pool") else 0


async def newest(database: Database, session: Session) -> dict[int, int]:
    """For each vehicle with entries outside the head, the last one's number."""
    pipeline: list[Document] = [
        {"$sort": {"veh": -1, "seq": -1}},
        {"$group": {"_id": "$veh", "seq": {"$first": "$seq"}}},
    ]
    found = await database["journal"].aggregate(pipeline, session=session).to_list(None)
    return {each["_id"]: each["seq"] for each in found}


async def revisions(
    database: Database, session: Session, vehicles: Iterable[int] | None = None
) -> dict[int, int]:
    """The number of each vehicle's last commit."""
    query = {} if vehicles is None else {"veh": {"$in": list(vehicles)}}
    found = database["vehicles"].find(query, {"veh": 1, "revision": 1}, session=session)
    return {each["veh"]: each["revision"] for each in await found.to_list(None)}
