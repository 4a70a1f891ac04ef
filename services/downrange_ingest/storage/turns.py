"""Taking turns at a vehicle, so that a busy writer cannot shut out the others.

This is about fairness alone. The transaction's write to the vehicle keeps the data right.
"""

import asyncio
import uuid
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar
from weakref import WeakValueDictionary

from pymongo.errors import DuplicateKeyError

from downrange_runtime.database import Database, Session

T = TypeVar("T")
_CLAIM_MS = 2_000
# A new vehicle has no rows from before buckets were marked for merging.
_TAKE_TURN = {"$inc": {"revision": 1}, "$setOnInsert": {"marked": True}}
_EXPIRED = {"$expr": {"$lt": ["$until", "$$NOW"]}}


class Turns:
    def __init__(self, database: Database) -> None:
        self._database, self._claims = database, database["turns"]
        self._me = uuid.uuid4().hex
        self._queues: WeakValueDictionary[int, asyncio.Lock] = WeakValueDictionary()

    async def transaction(self, vehicle: int, work: Callable[[Session], Awaitable[T]]) -> T:
        """Writers of one process queue. One that loses to another claims the next turn."""
        attempts = 0

        async def attempt(session: Session) -> T:
            nonlocal attempts
            attempts += 1
            if attempts > 1:
                await self._claim(vehicle)
            others = {"_id": vehicle, "who": {"$ne": self._me}, "$nor": [_EXPIRED]}
            while await self._claims.find_one(others):
                await asyncio.sleep(0.02)
            await self._database["vehicles"].update_one(
                {"veh": vehicle}, _TAKE_TURN, upsert=True, session=session
            )
            if attempts > 1:
                await self._claims.delete_one({"_id": vehicle, "who": self._me})
            return await work(session)

        async with self._queues.setdefault(vehicle, asyncio.Lock()):
            return await self._database.transaction(attempt)

    async def _claim(self, vehicle: int) -> None:
        await self._claims.delete_one({"_id": vehicle} | _EXPIRED)
        with suppress(DuplicateKeyError):
            await self._claims.update_one(
                {"_id": vehicle, "who": self._me},
                [{"$set": {"until": {"$add": ["$$NOW", _CLAIM_MS]}}}],
                upsert=True,
            )
