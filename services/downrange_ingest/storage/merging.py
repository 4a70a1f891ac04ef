"""Merging the short rows of a bucket, which small writes leave behind, into one.

A commit whose rows may share a bucket with stored ones marks that bucket in `unmerged`. Once it
has been quiet for a while, its rows are rewritten in transactions that take their turn with the
writers. No sample changes, so nothing is announced and no interval's revision is raised.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from pymongo import DeleteOne, UpdateOne

from downrange_ingest.storage.changeset import Changeset
from downrange_ingest.storage.real import rewrite
from downrange_ingest.storage.transactions import Transaction, VehicleTransactions
from downrange_runtime import metrics
from downrange_runtime.database import Database, Document
from downrange_telemetry.layout import REAL, REAL_US, TOP
from downrange_telemetry.real_rows import MAX_ROW_VALUE_BYTES
from downrange_telemetry.rows import RowFinder, Wanted

QUIET_US = 20 * 10**6
# A mark that is being worked on is due again after this long, in case the work fails or is killed.
POSTPONED_US = 60 * 10**6
_BYTES_PER_ROW = 500
_MARKS_AT_ONCE = 200

MERGED = metrics.counter("rows_merged", "Short real rows that were merged into longer ones.")


def quiet_us(level: int) -> int:
    """How long a bucket must be left alone. A slow channel's next sample is long in coming."""
    return max(QUIET_US, REAL_US[level + 1])


class Merger:
    def __init__(
        self,
        database: Database,
        transactions: VehicleTransactions,
        clock_us: Callable[[], int],
        max_rows: int,
    ) -> None:
        self._database, self._marks, self._transactions = (
            database,
            database["unmerged"],
            transactions,
        )
        self._clock_us, self._max_rows = clock_us, max_rows

    async def note(self, changes: Changeset) -> None:
        """Mark the buckets that a transaction may have left with several rows."""
        marks = [self._mark(changes.vehicle, *place) for place in changes.shared if place[0] != TOP]
        if marks:
            await self._marks.bulk_write(marks, session=changes.session)

    async def step(self) -> bool:
        """Merge some buckets that are due, and say whether there may be more to do."""
        now = self._clock_us()
        due: Document = {"due": {"$lte": now}}
        if not (oldest := await self._marks.find_one(due)):
            return await self._mark_an_old_vehicle()
        vehicle, level = oldest["veh"], oldest["level"]
        names = (await self._names(vehicle))[level]
        count = min(_MARKS_AT_ONCE, self._max_rows // (len(names) + 1) + 1)
        due = {"veh": vehicle, "level": level} | due
        marks = await self._marks.find(due, limit=count).to_list(None)
        ours = due | {"buk": {"$in": [each["buk"] for each in marks]}}
        if (
            await self._marks.update_many(ours, {"$set": {"due": now + POSTPONED_US}})
        ).matched_count:
            await self._merge_marked(vehicle, level, marks)
        return True

    def _mark(self, vehicle: int, level: int, bucket: int) -> UpdateOne:
        change = {"$set": {"due": self._clock_us() + quiet_us(level)}, "$inc": {"writes": 1}}
        return UpdateOne({"veh": vehicle, "level": level, "buk": bucket}, change, upsert=True)

    async def _names(self, vehicle: int) -> dict[int, list[str]]:
        """The channels of each level."""
        directory, names = await self._transactions.directory(vehicle, None), defaultdict(list)
        for name, channel in list(directory.entries.items()):
            for level in channel.real_levels():
                names[level].append(name)
        return names

    async def _merge_marked(self, vehicle: int, level: int, marks: Sequence[Document]) -> None:
        # The channels are read after the marks, so that none is missed that a mark stands for.
        names, buckets = (await self._names(vehicle))[level], [each["buk"] for each in marks]
        size = {"$sum": {"$bsonSize": "$$ROOT"}}
        pipeline: list[Document] = [
            {"$match": {"veh": vehicle, "chn": {"$in": names}, "buk": {"$in": buckets}}},
            {"$group": {"_id": ["$chn", "$buk"], "rows": {"$sum": 1}, "bytes": size}},
            # A bucket of more bytes would only be split again.
            {"$match": {"rows": {"$gt": 1}, "bytes": {"$lte": MAX_ROW_VALUE_BYTES}}},
        ]
        groups = await self._database[REAL[level]].aggregate(pipeline).to_list(None)
        for wanted in _batches(groups, self._max_rows):
            work = partial(self._merge, vehicle, level, wanted)
            MERGED.inc(await self._transactions.run(vehicle, work))
        # A bucket that was written to meanwhile keeps its mark.
        done = [DeleteOne({key: each[key] for key in ("_id", "veh", "writes")}) for each in marks]
        await self._marks.bulk_write(done)

    async def _merge(
        self, vehicle: int, level: int, wanted: Wanted, transaction: Transaction
    ) -> int:
        finder = RowFinder(self._database, vehicle, transaction.session)
        rows = await finder.real(level, wanted)
        everything = np.ones(len(rows.samples), bool)
        await rewrite(finder, rows, everything, everything)
        return len(rows.ids)

    async def _mark_an_old_vehicle(self) -> bool:
        """Rows that were stored by a release without marks are looked through once."""
        if not (found := await self._database["vehicles"].find_one({"marked": {"$ne": True}})):
            return False
        vehicle = found["veh"]
        for level, names in (await self._names(vehicle)).items():
            seen: set[int] = set()
            for name in names if level != TOP else ():
                pipeline: list[Document] = [
                    {"$match": {"veh": vehicle, "chn": name}},
                    {"$group": {"_id": "$buk", "rows": {"$sum": 1}}},
                    {"$match": {"rows": {"$gt": 1}}},
                ]
                cursor = self._database[REAL[level]].aggregate(pipeline)
                while crowded := {each["_id"] for each in await cursor.to_list(10_000)}:
                    if marks := [self._mark(vehicle, level, each) for each in crowded - seen]:
                        await self._marks.bulk_write(marks)
                    seen |= crowded

        async def finish(transaction: Transaction) -> None:
            await self._database["vehicles"].update_one(
                {"veh": vehicle}, {"$set": {"marked": True}}, session=transaction.session
            )

        await self._transactions.run(vehicle, finish)
        return True


def _batches(groups: Sequence[Document], max_rows: int) -> Iterator[Wanted]:
    """Whole buckets, about `max_rows` rows at a time."""
    wanted: dict[str, tuple[int, ...]] = {}
    weight = 0
    for group in sorted(groups, key=lambda each: each["_id"]):
        name, bucket = group["_id"]
        wanted[name] = (*wanted.get(name, ()), bucket)
        weight += max(group["rows"], group["bytes"] // _BYTES_PER_ROW)
        if weight >= max_rows:
            yield wanted
            wanted, weight = {}, 0
    if wanted:
        yield wanted
