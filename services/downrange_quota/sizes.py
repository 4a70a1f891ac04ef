"""Propagating sizes: from artifacts to data nodes, and from containers to their parents."""

from collections import Counter, defaultdict
from functools import partial

from pymongo import UpdateOne

from downrange_files.layout import HAS_DELTA, UNHARVESTED
from downrange_quota.rules import step_up
from downrange_quota.storage import BATCH, Storage
from downrange_runtime.database import Document, Session

_PASS_CONTAINERS = 20_000


def _add_deltas(deltas: Counter[str]) -> list[UpdateOne]:
    return [
        UpdateOne({"_id": key}, {"$inc": {"delta": amount}})
        for key, amount in deltas.items()
        if amount and key is not None
    ]


class SizeWorker:
    """Harvests the artifacts of one range of buckets.

    An artifact is new until the transaction that counts it marks it so. A watermark in time alone
    would pass over one that commits late, or that comes from a slow clock.
    """

    def __init__(self, storage: Storage, first: str, last: str) -> None:
        self._storage, self._source = storage, f"db:{first}-{last}"
        self._new = UNHARVESTED | {"uriBucket": {"$gte": first, "$lte": last}}

    async def harvest(self) -> int:
        """Count the oldest new artifacts, and return how many there were."""
        if not await self._find(1, None):
            return 0
        async with self._storage.size_turn:
            return await self._storage.database.transaction(self._harvest)

    async def _find(self, limit: int, session: Session | None) -> list[Document]:
        order = [("lastModified", 1), ("uriBucket", 1)]
        cursor = self._storage.artifacts.records.find(
            self._new, session=session, sort=order, hint=order, limit=limit, batch_size=limit
        )
        return await cursor.to_list(None)

    async def _harvest(self, session: Session) -> int:
        storage = self._storage
        if not (artifacts := await self._find(BATCH, session)):
            return 0
        lengths = {each["_id"]: each["contentLength"] for each in artifacts}
        await storage.artifacts.records.update_many(
            {"_id": {"$in": list(lengths)}}, {"$set": {"harvested": True}}, session=session
        )
        deltas, resized = Counter[str](), []
        for node in await storage.tree.view(session).find({"storageID": {"$in": list(lengths)}}):
            if (length := lengths[node["storageID"]]) != node["nbytes"]:
                deltas[node["parent"]] += length - node["nbytes"]
                resized.append(UpdateOne({"_id": node["_id"]}, {"$set": {"nbytes": length}}))
        if resized:
            await storage.nodes.bulk_write(_add_deltas(deltas) + resized, session=session)
        progress = {
            "$max": {"curLastModified": artifacts[-1]["lastModified"]},
            "$set": {"name": "DataNodeSize", "curID": artifacts[-1]["_id"]},
            "$inc": {"harvested": len(artifacts)},
        }
        await storage.database["harvestStates"].update_one(
            {"_id": self._source}, progress, upsert=True, session=session
        )
        return len(artifacts)


async def propagate(storage: Storage) -> int:
    """One pass from the deepest deltas to the root. Returns how many containers it moved."""
    dirty = await storage.nodes.find(HAS_DELTA, limit=_PASS_CONTAINERS).to_list(None)
    view = storage.tree.view()
    await view.load_ancestors(dirty)
    levels = defaultdict[int, set[str]](set)
    for container in dirty:
        levels[len(view.lineage(container))].add(container["_id"])
    moved = 0
    for depth in range(max(levels, default=0), 0, -1):
        keys = list(levels[depth])
        for at in range(0, len(keys), BATCH):
            async with storage.size_turn:
                parents = await storage.database.transaction(
                    partial(_move_up, storage, keys[at : at + BATCH])
                )
            levels[depth - 1].update(parents)
            moved += len(parents)
    return moved


async def _move_up(storage: Storage, keys: list[str], session: Session) -> list[str]:
    """Reads them again, as any may have been moved, deleted or changed. Returns their parents."""
    found = await storage.tree.view(session).find({"_id": {"$in": keys}})
    containers = [each for each in found if each["delta"]]
    deltas, writes = Counter[str](), []
    for each in containers:
        step = step_up(each["nbytes"], each["delta"])
        deltas[each["parent"]] += step
        change = {"$inc": {"nbytes": step, "delta": -each["delta"]}}
        writes.append(UpdateOne({"_id": each["_id"]}, change))
    if writes:
        await storage.nodes.bulk_write(_add_deltas(deltas) + writes, session=session)
    return [each["parent"] for each in containers]
