"""Taking turns at a vehicle, so that a busy writer cannot shut out the others.

This is about fairness alone. The transaction's write to the vehicle keeps the data right. It also
tells whether another process has had a transaction, and until then the vehicle's directory is kept.
"""

import asyncio
import uuid
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar
from weakref import WeakValueDictionary

from pymongo import ReturnDocument
from pymongo.errors import DuplicateKeyError

from downrange_runtime.database import Database, Session
from downrange_telemetry.channels import Directory
from downrange_telemetry.recent import Recent

T = TypeVar("T")
_CLAIM_MS = 2_000
# A new vehicle has no rows from before buckets were marked for merging.
_TAKE_TURN = {"$inc": {"revision": 1}, "$setOnInsert": {"marked": True}}
_EXPIRED = {"$expr": {"$lt": ["$until", "$$NOW"]}}
_KEPT_BYTES, _BYTES_PER_CHANNEL, _BYTES_PER_WEIGHT = 128 * 2**20, 600, 48


@dataclass(frozen=True, slots=True)
class Transaction:
    session: Session
    revision: int
    directory: Directory
    """Work that changes it must save it."""


class VehicleTransactions:
    def __init__(self, database: Database) -> None:
        self._database, self._claims = database, database["turns"]
        self._me = uuid.uuid4().hex
        self._queues: WeakValueDictionary[int, asyncio.Lock] = WeakValueDictionary()
        self._last: Recent[Transaction] = Recent(_KEPT_BYTES)

    def is_ours(self, vehicle: int) -> bool:
        """Whether this process has written to it lately."""
        return self._last.get(vehicle) is not None

    async def directory(self, vehicle: int, names: Collection[str] | None) -> Directory:
        """For a look at these channels, or at all, ahead of a turn."""
        if (last := self._last.get(vehicle)) and last.directory.has_loaded(names):
            found = await self._database["vehicles"].find_one({"veh": vehicle}, {"revision": 1})
            if found and found["revision"] == last.revision:
                return last.directory
        directory = Directory(self._database, vehicle)
        await directory.load(names)
        return directory

    async def transaction(self, vehicle: int, work: Callable[[Transaction], Awaitable[T]]) -> T:
        """Writers of one process queue. One that loses to another claims the next turn."""
        attempts = 0

        async def attempt(session: Session) -> tuple[T, Transaction]:
            nonlocal attempts
            attempts += 1
            if attempts > 1:
                # The attempt before may have changed it halfway.
                self._last.drop(vehicle)
                await self._claim(vehicle)
            others = {"_id": vehicle, "who": {"$ne": self._me}, "$nor": [_EXPIRED]}
            while await self._claims.find_one(others):
                await asyncio.sleep(0.02)
            transaction = await self._take(vehicle, session)
            if attempts > 1:
                await self._claims.delete_one({"_id": vehicle, "who": self._me})
            return await work(transaction), transaction

        async with self._queues.setdefault(vehicle, asyncio.Lock()):
            try:
                result, transaction = await self._database.transaction(attempt)
            except BaseException:
                self._last.drop(vehicle)
                raise
            size = _BYTES_PER_CHANNEL * len(transaction.directory.entries)
            self._last.put(
                vehicle, transaction, size + _BYTES_PER_WEIGHT * transaction.directory.head.weight
            )
            return result

    async def _take(self, vehicle: int, session: Session) -> Transaction:
        found = await self._database["vehicles"].find_one_and_update(
            {"veh": vehicle},
            _TAKE_TURN,
            upsert=True,
            return_document=ReturnDocument.AFTER,
            session=session,
        )
        last, directory = self._last.get(vehicle), Directory(self._database, vehicle)
        if last and last.revision == found["revision"] - 1:
            directory = last.directory
        directory.session = session
        return Transaction(session, found["revision"], directory)

    async def _claim(self, vehicle: int) -> None:
        await self._claims.delete_one({"_id": vehicle} | _EXPIRED)
        with suppress(DuplicateKeyError):
            await self._claims.update_one(
                {"_id": vehicle, "who": self._me},
                [{"$set": {"until": {"$add": ["$$NOW", _CLAIM_MS]}}}],
                upsert=True,
            )
