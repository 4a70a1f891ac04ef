"""The list of each distant vehicle, with what has been received since ticked off."""

import asyncio
import zlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import orjson

from downrange.catalog_messages import Reception, Summary
from downrange.pass_messages import MOST_LISTED, ListEntry, LoadList
from downrange_catalog.config import Config
from downrange_catalog.distant.tables import read_table
from downrange_catalog.passes.receipts import Receipts
from downrange_catalog.sender.inventory import Inventory
from downrange_catalog.sender.order import Catalog, Mark, Product
from downrange_catalog.sender.reporting import Emit
from downrange_catalog.settings import CatalogSettings
from downrange_formats.errors import quote
from downrange_formats.times import now_us
from downrange_runtime.database import Database, Document
from downrange_runtime.errors import RefusedError

# The parts of one listing have times a microsecond apart.
_PARTS_US = 1_000
# A receipt is dated before it is written, and perhaps by another replica's clock.
_RECEIPT_SLACK_US = 30 * 10**6
_FILES_AT_ONCE = 5_000


@dataclass
class Listed:
    inventory: Inventory
    loaded: int
    ticked: int

    def summary(self) -> Summary:
        return self.inventory.summary().model_copy(update={"built": True, "listed": self.loaded})

    def product(self, file: str) -> Product | None:
        return self.inventory.catalog.products[""].get(file)

    def tick(self, receipts: Iterable[Document]) -> None:
        for each in receipts:
            product = self.product(each.get("file", ""))
            # What came before the list may be an older file of that name.
            if product and (each["time"] >= self.loaded or each.get("size") == product.size):
                mark = self.inventory.catalog.marks.setdefault(product.key, Mark())
                mark.sent |= "stored" in each
                mark.sent_bytes = max(mark.sent_bytes, min(each["upto"], product.size))


class Lists:
    def __init__(
        self, database: Database, settings: CatalogSettings, config: Config, emit: Emit
    ) -> None:
        self._lists, self._arrivals = database["lists"], database["arrivals"]
        self._receipts, self._settings, self._config = Receipts(database), settings, config
        self._emit, self._changing = emit, asyncio.Lock()
        self._known: dict[int, Listed] = {}

    async def vehicles(self) -> list[int]:
        return await self._lists.distinct("_id")

    async def get(self, vehicle: int) -> Listed | None:
        if not (found := await self._lists.find_one({"_id": vehicle}, {"loaded": 1})):
            self._known.pop(vehicle, None)
            return None
        listed, now = self._known.get(vehicle), now_us()
        if not listed or listed.loaded != found["loaded"]:
            listed = self._known[vehicle] = await self._read(vehicle, found["loaded"], now)
        listed.tick(await self._receipts.written_since(vehicle, listed.ticked - _RECEIPT_SLACK_US))
        listed.ticked = now
        return listed

    async def load(self, request: LoadList) -> None:
        entries = request.products or []
        if request.table is not None:
            entries = await asyncio.to_thread(read_table, request.table)
        made = request.listing_time
        counts = Counter(each.file for each in entries)
        if made is None and (twice := [file for file, count in counts.items() if count > 1]):
            raise RefusedError(f"The list has {quote(twice[0], 255)} twice.", code="invalid")
        async with self._changing:
            old = await self._lists.find_one({"_id": request.vehicle}) or {}
            if made is not None and old.get("made") is not None:
                if made < old["made"] - _PARTS_US:
                    return
                if made <= old["made"] + _PARTS_US:
                    entries = [*_entries(old), *entries]
            by_name = {each.file: each.model_dump() for each in entries}
            if len(by_name) > MOST_LISTED:
                cause = f"A list may have {MOST_LISTED:,} products at most."
                raise RefusedError(cause, code="too_large")
            # As JSON, because BSON has no unsigned 64-bit integer.
            packed = zlib.compress(orjson.dumps(list(by_name.values())), 1)
            new = {"vehicle": request.vehicle, "loaded": now_us(), "made": made, "entries": packed}
            await self._lists.replace_one({"_id": request.vehicle}, new, upsert=True)

    async def clear(self, vehicle: int) -> None:
        await self._lists.delete_one({"_id": vehicle})

    async def _read(self, vehicle: int, loaded: int, now: int) -> Listed:
        entries = await asyncio.to_thread(_entries, await self._lists.find_one({"_id": vehicle}))
        inventory = Inventory(vehicle, self._settings, self._config, self._emit)
        inventory.catalog = Catalog({}, MOST_LISTED)
        inventory.catalog.update(
            Product(e.priority, e.time, e.id, e.file, "", e.file, e.size, e.file, e.state == "sent")
            for e in entries
        )
        listed = Listed(inventory, loaded, now)
        for at in range(0, len(entries), _FILES_AT_ONCE):
            files = [each.file for each in entries[at : at + _FILES_AT_ONCE]]
            listed.tick(await self._receipts.of_files(vehicle, files))
            # Products that came before there were receipts, or in our own passes.
            found = self._arrivals.find({"_id": {"$in": [f"{vehicle}/{each}" for each in files]}})
            stored = [Reception.model_validate_json(each["reception"]) async for each in found]
            whole = {"time": 0, "upto": 0, "stored": "product"}
            listed.tick(whole | {"file": each.file, "size": each.size} for each in stored)
        return listed


def _entries(document: Document | None) -> list[ListEntry]:
    rows = orjson.loads(zlib.decompress(document["entries"])) if document else []
    return [ListEntry.model_construct(**each) for each in rows]
