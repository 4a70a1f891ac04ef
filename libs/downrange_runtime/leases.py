"""Leases: one replica owns a document for a time, and another takes over if it stops renewing.

A leased document has `owner`, `until` and `takeovers`. Times are the database's, so the replicas'
clocks need not agree. A document without `owner` or without `until` is free.
"""

import asyncio
import uuid
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from pymongo import ReturnDocument

from downrange_runtime.database import Collection, Document

T = TypeVar("T")
LEASE_S = 8.0
# A missing `until` sorts before every date.
_FREE = {"$or": [{"owner": None}, {"$expr": {"$lt": ["$until", "$$NOW"]}}]}


class Leases:
    def __init__(self, collection: Collection, lease_s: float = LEASE_S) -> None:
        self._collection, self._lease_s = collection, lease_s
        self._me = uuid.uuid4().hex
        self._until = {"$add": ["$$NOW", int(lease_s * 1000)]}

    async def claim(self, query: Document, order: str = "_id") -> Document | None:
        """Lease the first match that is free or ours already.

        `takeovers` counts the owners whose lease ran out since the document was last released.
        """
        taken_over = {"$ne": [{"$ifNull": ["$owner", self._me]}, self._me]}
        takeovers = {"$add": [{"$ifNull": ["$takeovers", 0]}, {"$toInt": taken_over}]}
        found: Document | None = await self._collection.find_one_and_update(
            {"$and": [query, {"$or": [{"owner": self._me}, _FREE]}]},
            [{"$set": {"owner": self._me, "until": self._until, "takeovers": takeovers}}],
            sort=[(order, 1)],
            return_document=ReturnDocument.AFTER,
        )
        return found

    async def acquire(self, key: Any) -> bool:
        """Lease the document with this id, which is created if missing. It also renews."""
        created = {"$setOnInsert": {"owner": None}}
        await self._collection.update_one({"_id": key}, created, upsert=True)
        return await self.claim({"_id": key}) is not None

    async def renew(
        self, key: Any, changes: Document | None = None, only_if: Document | None = None
    ) -> Document | None:
        """The document after the changes. None if it is not ours or does not match `only_if`."""
        literal = {name: {"$literal": value} for name, value in (changes or {}).items()}
        found: Document | None = await self._collection.find_one_and_update(
            {"_id": key, "owner": self._me} | (only_if or {}),
            [{"$set": {"until": self._until} | literal}],
            return_document=ReturnDocument.AFTER,
        )
        return found

    async def release(self, key: Any) -> None:
        await self.renew(key, {"owner": None, "takeovers": 0})

    async def let_go(self) -> None:
        """Give up all our leases at shutdown, so that no one has to wait for them to run out."""
        with suppress(Exception):
            mine = self._collection.update_many({"owner": self._me}, {"$set": {"owner": None}})
            await asyncio.wait_for(mine, 2)

    async def hold(
        self, key: Any, work: Coroutine[Any, Any, T], is_wanted: Callable[[Document], bool]
    ) -> T | None:
        """Do the work while renewing. It is cancelled, with None, once lost or no longer wanted."""
        task = asyncio.create_task(work)
        try:
            while not (await asyncio.wait([task], timeout=self._lease_s / 8))[0]:
                if not (held := await self.renew(key)) or not is_wanted(held):
                    return None
            return task.result()
        finally:
            task.cancel()
            await asyncio.wait([task])

    async def any_free(self, query: Document) -> bool:
        return await self._exists(query, _FREE)

    async def any_held(self, query: Document) -> bool:
        return await self._exists(query, {"$nor": [_FREE]})

    async def is_held_by_another(self, key: Any) -> bool:
        return await self.any_held({"_id": key, "owner": {"$ne": self._me}})

    async def _exists(self, *conditions: Document) -> bool:
        return await self._collection.find_one({"$and": conditions}, {"_id": 1}) is not None
