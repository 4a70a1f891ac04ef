"""Reading a pass's telemetry from ingest's packet log and link statuses."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from datetime import UTC, datetime

from bson import ObjectId

from downrange.messages import REALTIME
from downrange.pass_messages import Gap
from downrange_catalog.passes.signal import GAP_SLACK_US, Watch, found_of
from downrange_runtime.database import Database, Document
from downrange_telemetry import packets
from downrange_telemetry.layout import INTERVAL_US
from downrange_telemetry.links import read_links
from downrange_telemetry.packet_log import BYTES_AT_ONCE

# A document has its id from before its commit, and from another machine's clock.
_ID_SLACK_US = 90 * 10**6
_DOCUMENTS_AT_ONCE = 2_000
_NEVER = 2**63 - 1

Span = tuple[int, int]


class Hearing:
    def __init__(self, samples: Database) -> None:
        self._samples, self._log = samples, samples["packets"]

    async def advance(
        self, watch: Watch, vehicle: int, window: Span, imports: Sequence[Span], now: int
    ) -> bool:
        """Take in what was logged since the last look, and say whether that was all of it.

        Dumps that came during `imports` are recordings of passes that were named.
        """
        # The log has no index of reception times, but nothing is logged before it is received.
        since = max((watch.looked_at or window[0]) - _ID_SLACK_US, 0)
        new: Document
        new = {"_id": {"$gte": ObjectId.from_datetime(datetime.fromtimestamp(since / 1e6, UTC))}}
        new |= {"veh": vehicle, "to": {"$gte": watch.next_number}}
        async with self._samples.snapshot() as session:
            found = self._log.find(new, {"from": 1, "size": 1}, hint="_id_", session=session)
            ids, stop = _first_part(await found.to_list(None), watch.next_number)
            chosen = self._log.find({"veh": vehicle, "_id": {"$in": ids}}, session=session)
            documents = await chosen.to_list(None) if ids else []
        if documents:
            await asyncio.to_thread(_hear, watch, documents, stop, window, imports)
        if stop == _NEVER:
            watch.looked_at = now
        return stop == _NEVER

    async def note_samples(self, watch: Watch, vehicle: int, window: Span) -> None:
        """An interval knows only its latest commit, so this is as exact as the looks are often."""
        field = f"streams.{REALTIME}.at"
        query = {"veh": vehicle, field: {"$gte": window[0], "$lt": window[1]}}
        if times := await self._samples["intervals"].distinct(field, query):
            times += watch.sampled or ()
            watch.sampled = min(times), max(times)

    async def count_frames(self, watch: Watch, vehicle: int, opened: int, now: int) -> None:
        watch.count_frames(await read_links(self._samples, now, vehicle), opened, now)

    async def newest_number(self, vehicle: int) -> int:
        """It changes with each packet that is logged."""
        found = await self._log.find_one({"veh": vehicle}, {"to": 1}, sort=[("from", -1)])
        return int(found["to"]) if found else 0

    async def check_gaps(self, vehicle: int, gaps: Sequence[Gap], after: int) -> bool:
        """Note which have been filled by packets since that number. True if there were any."""
        gaps = [each for each in gaps if each.recovered is not None and not each.filled]
        near = {"veh": vehicle, "$or": list(map(_near, gaps))}
        if not gaps or not await self._log.find_one(near | {"to": {"$gt": after}}, {"_id": 1}):
            return False
        found: list[set[int]] = [set() for _ in gaps]
        async for logged, source in self._read(near):
            for own, gap in zip(found, gaps, strict=True):
                own |= found_of(gap, logged, source)
        for own, gap in zip(found, gaps, strict=True):
            gap.recovered, gap.filled = len(own), len(own) == gap.missing
        return True

    async def _read(self, query: Document) -> AsyncIterator[tuple[packets.Packets, packets.Source]]:
        async for each in self._log.find(query, batch_size=50):
            yield await asyncio.to_thread(packets.decode, each), packets.source_of(each)


def _near(gap: Gap) -> Document:
    begin, end = gap.beg - GAP_SLACK_US, gap.end + GAP_SLACK_US
    index = {"$gte": begin // INTERVAL_US, "$lte": end // INTERVAL_US}
    return {"idx": index, "last": {"$gte": begin}, "first": {"$lte": end}, "apids.apid": gap.apid}


def _first_part(documents: list[Document], start: int) -> tuple[list[ObjectId], int]:
    """Those that hold every packet up to a number, which is given too."""
    ids: list[ObjectId] = []
    size = 0
    for each in sorted(documents, key=lambda each: each["from"]):
        if (size > BYTES_AT_ONCE or len(ids) > _DOCUMENTS_AT_ONCE) and each["from"] > start:
            return ids, each["from"]
        ids.append(each["_id"])
        size += each["size"]
    return ids, _NEVER


def _hear(
    watch: Watch, documents: list[Document], stop: int, window: Span, imports: Sequence[Span]
) -> None:
    by_source: dict[packets.Source, list[packets.Packets]] = {}
    for each in documents:
        by_source.setdefault(packets.source_of(each), []).append(packets.decode(each))
    for source, parts in by_source.items():
        own = packets.Packets.join(parts)
        is_new = (own.number >= watch.next_number) & (own.number < stop)
        is_new &= (own.received >= window[0]) & (own.received < window[1])
        for begin, end in imports if source.stream != REALTIME else ():
            is_new &= (own.received < begin) | (own.received > end)
        own = own[is_new]
        watch.hear(own[own.number.argsort()], source)
    watch.next_number = min(stop, max(each["to"] for each in documents) + 1)
