"""Replaces that are over: their marks give way to a Bloom filter, whose size has a limit.

An id is any text, so its age cannot be read from it, and no store of a limited size can hold all
ids exactly. The filter never forgets one, but once in a very long while it claims to know a new
one. So a message that it knows is refused, with the remedy, and never passed off as a duplicate.
"""

import hashlib
import struct
from collections.abc import Callable, Collection
from datetime import UTC, datetime, timedelta
from functools import partial

from bson import ObjectId
from pymongo import ReplaceOne

from downrange_ingest.storage.transactions import Transaction, VehicleTransactions
from downrange_runtime.database import Database, Document, Session

KEPT_FOR = timedelta(days=30)
MESSAGE = "message"
"""The kind of mark that stands for a stored message. The other stands for a cleared channel."""

# These are part of the stored format. A vehicle's filter has 32 MiB at most.
PAGES, _PAGE_BYTES = 4_096, 8_192
_HASH = struct.Struct("<17H")
_MARKS_AT_ONCE = 500

Entry = tuple[str, str]
"""A replace's id, and the key of one of its marks, or "" for all of them."""


class Retired:
    """One vehicle's filter. An entry's bits all lie in one page."""

    def __init__(self, database: Database, vehicle: int, session: Session) -> None:
        self._pages, self._vehicle, self._session = database["retired"], vehicle, session

    async def knows_any(self, entries: Collection[Entry]) -> bool:
        pages = await self._load(entries)
        return any(
            all(pages[page][bit // 8] >> bit % 8 & 1 for bit in bits)
            for page, bits in map(_place, entries)
        )

    async def add(self, entries: Collection[Entry]) -> None:
        pages = await self._load(entries)
        for page, bits in map(_place, entries):
            for bit in bits:
                pages[page][bit // 8] |= 1 << bit % 8
        writes = []
        for page, content in pages.items():
            key = {"veh": self._vehicle, "page": page}
            writes.append(ReplaceOne(key, key | {"bits": bytes(content)}, upsert=True))
        await self._pages.bulk_write(writes, session=self._session)

    async def _load(self, entries: Collection[Entry]) -> dict[int, bytearray]:
        pages = {page: bytearray(_PAGE_BYTES) for page, _ in map(_place, entries)}
        query = {"veh": self._vehicle, "page": {"$in": list(pages)}}
        found = await self._pages.find(query, session=self._session).to_list(None)
        return pages | {each["page"]: bytearray(each["bits"]) for each in found}


def _place(entry: Entry) -> tuple[int, list[int]]:
    identity, key = entry
    text = f"{len(identity)}:{identity}{key}".encode()
    page, *bits = _HASH.unpack(hashlib.blake2b(text, digest_size=_HASH.size).digest())
    return page % PAGES, bits


class Retirer:
    """Moves old marks into the filter. A mark's age is that of its `ObjectId`."""

    def __init__(
        self, database: Database, transactions: VehicleTransactions, clock_us: Callable[[], int]
    ) -> None:
        self._database, self._marks = database, database["replaces"]
        self._transactions, self._clock_us = transactions, clock_us

    async def run(self) -> None:
        now = datetime.fromtimestamp(self._clock_us() / 1e6, UTC)
        young = ObjectId.from_datetime(now - KEPT_FOR)
        ages = {"$lt": young}
        while marks := await self._oldest(ages):
            for vehicle in {each["veh"] for each in marks}:
                await self._retire(vehicle, [m for m in marks if m["veh"] == vehicle], young)
            ages["$gt"] = marks[-1]["_id"]

    async def _oldest(self, ages: Document) -> list[Document]:
        cursor = self._marks.find({"_id": ages}, sort=[("_id", 1)], limit=_MARKS_AT_ONCE)
        return await cursor.to_list(None)

    async def _retire(self, vehicle: int, marks: list[Document], young: ObjectId) -> None:
        ids = list({each["id"] for each in marks})
        recent = {"veh": vehicle, "id": {"$in": ids}, "_id": {"$gte": young}}
        in_use = set(await self._marks.distinct("id", recent))
        # A replace that still gets messages must go on knowing which channels it has cleared.
        gone = [m for m in marks if m["id"] not in in_use or m["key"].startswith(f"{MESSAGE}:")]
        entries = {(m["id"], m["key"] if m["id"] in in_use else "") for m in gone}
        if gone:
            await self._transactions.run(vehicle, partial(self._move, vehicle, gone, entries))

    async def _move(
        self, vehicle: int, marks: list[Document], entries: set[Entry], transaction: Transaction
    ) -> None:
        await Retired(self._database, vehicle, transaction.session).add(entries)
        query = {"veh": vehicle, "_id": {"$in": [each["_id"] for each in marks]}}
        await self._marks.delete_many(query, hint="_id_", session=transaction.session)
