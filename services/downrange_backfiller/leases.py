"""Work that one replica holds for a while, and that another takes over if that one falls silent."""

import asyncio
import uuid
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from pymongo import ReturnDocument

from downrange_runtime.database import Collection, Document

T = TypeVar("T")
LEASE_S = 8.0
POLL_S = 1.0
_LAPSED = {"$expr": {"$lt": ["$until", "$$NOW"]}}


class Leases:
    """Times are the database's, so the replicas' clocks need not agree."""

    def __init__(self, collection: Collection, lease_s: float = LEASE_S) -> None:
        self._collection, self._lease_s = collection, lease_s
        self._me = uuid.uuid4().hex
        self._until = {"$add": ["$$NOW", int(lease_s * 1000)]}

    async def claim(self, query: Document, order: str = "_id") -> Document | None:
        """`takeovers` counts the holders that fell silent on it."""
        free = [{"owner": {"$in": [None, self._me]}}, _LAPSED]
        taken_over = {"$ne": [{"$ifNull": ["$owner", self._me]}, self._me]}
        takeovers = {"$add": [{"$ifNull": ["$takeovers", 0]}, {"$toInt": taken_over}]}
        found: Document | None = await self._collection.find_one_and_update(
            query | {"$or": free},
            [{"$set": {"owner": self._me, "until": self._until, "takeovers": takeovers}}],
            sort=[(order, 1)],
            return_document=ReturnDocument.AFTER,
        )
        return found

    async def any_free(self, query: Document) -> bool:
        """Whether one of these waits for a holder."""
        free = {"$or": [{"owner": None}, _LAPSED]}
        return await self._collection.find_one(query | free, {"_id": 1}) is not None

    async def renew(self, key: Any, changes: Document | None = None) -> Document | None:
        """The document, or None if it is no longer ours."""
        literal = {name: {"$literal": value} for name, value in (changes or {}).items()}
        found: Document | None = await self._collection.find_one_and_update(
            {"_id": key, "owner": self._me},
            [{"$set": {"until": self._until} | literal}],
            return_document=ReturnDocument.AFTER,
        )
        return found

    async def release(self, key: Any, changes: Document | None = None) -> Document | None:
        return await self.renew(key, (changes or {}) | {"owner": None, "takeovers": 0})

    async def hold(
        self, key: Any, work: Coroutine[Any, Any, T], is_wanted: Callable[[Document], bool]
    ) -> T | None:
        """Do the work while renewing. It is abandoned, with None, once it is lost or not wanted."""
        task = asyncio.create_task(work)
        try:
            while not (await asyncio.wait([task], timeout=self._lease_s / 8))[0]:
                if not (held := await self.renew(key)) or not is_wanted(held):
                    return None
            return task.result()
        finally:
            task.cancel()
            await asyncio.wait([task])

    async def let_go(self) -> None:
        """At shutdown, so that no one has to wait for the leases to run out."""
        with suppress(Exception):
            mine = self._collection.update_many({"owner": self._me}, {"$set": {"owner": None}})
            await asyncio.wait_for(mine, 1)
