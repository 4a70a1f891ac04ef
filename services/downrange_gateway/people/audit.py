"""The audit log in the database. No request waits for it: entries are written in batches."""

import asyncio
import json
import re
from collections import Counter
from contextlib import suppress
from typing import cast

from pymongo import ReplaceOne

from downrange.tokens import AuditEntry, AuditPage, AuditQuery
from downrange_formats.times import now_us
from downrange_gateway.people.journal import SHELVES, Deed, Journal, id_at
from downrange_gateway.people.layout import AUDIT, OwnDatabase
from downrange_runtime import metrics
from downrange_runtime.database import Database, Document
from downrange_runtime.disk import Disk
from downrange_runtime.errors import DiskFullError

WRITE_EVERY_S = 1
_SEARCHED = "name", "address", "action", "details", "code", "trace"
_LOST = metrics.counter("audit_lost", "Requests that the audit log had no room to hold back.")


class AuditLog:
    def __init__(self, database: OwnDatabase, disk: Disk, kept: int) -> None:
        """`kept` is the number of entries on each shelf."""
        self._database, self._disk, self._kept = database, disk, kept
        self._journal = Journal()
        self._writing = asyncio.Lock()
        # Each shelf is trimmed at its first write, or a gateway that restarts often never would.
        self._untrimmed = Counter(dict.fromkeys(SHELVES, kept))

    def record(self, deed: Deed) -> None:
        if not self._journal.add(deed, now_us()):
            _LOST.inc()

    async def count_waiting(self) -> int:
        return len(self._journal)

    async def write(self) -> None:
        """It is safe to repeat, because an entry is replaced whole under its id."""
        async with self._writing:
            if not self._journal:
                return
            await self._disk.require_room()
            async with self._database.opened() as database:
                entries = self._journal.waiting()
                writes = [ReplaceOne({"_id": each["_id"]}, each, upsert=True) for each in entries]
                await database[AUDIT].bulk_write(writes, ordered=False)
                self._journal.mark_written(entries)
                for shelf, count in Counter(each["shelf"] for each in entries).items():
                    self._untrimmed[shelf] += count
                    if self._untrimmed[shelf] > self._kept // 100:
                        await self._trim(database, shelf)

    async def page(self, query: AuditQuery) -> AuditPage:
        with suppress(DiskFullError):
            await self.write()
        async with self._database.opened() as database:
            cursor = database[AUDIT].find(_filter(query)).sort("_id", -1).limit(query.limit + 1)
            found = await cursor.to_list(None)
        entries = [_entry(each) for each in found[: query.limit]]
        return {"entries": entries, "next": entries[-1]["id"] if found[query.limit :] else None}

    async def _trim(self, database: Database, shelf: str) -> None:
        audit, own = database[AUDIT], {"shelf": shelf}
        if edge := await audit.find_one(own, {"_id": 1}, sort=[("_id", -1)], skip=self._kept):
            await audit.delete_many(own | {"_id": {"$lte": edge["_id"]}})
        self._untrimmed[shelf] = 0


def _filter(query: AuditQuery) -> Document:
    wanted = query.model_dump(include={"name", "outcome", "vehicle"}, exclude_none=True)
    span = {"$gte": id_at(query.begin or 0)}
    if ends := [each for each in (query.next, query.end is not None and id_at(query.end)) if each]:
        span["$lt"] = min(ends)
    if query.contains:
        text = {"$regex": re.escape(query.contains), "$options": "i"}
        wanted["$or"] = [{field: text} for field in _SEARCHED]
    return wanted | {"_id": span}


def _entry(stored: Document) -> AuditEntry:
    known = stored | {"id": stored["_id"], "details": json.loads(stored["details"])}
    return cast(AuditEntry, {field: known[field] for field in AuditEntry.__annotations__})
