"""The two databases, on one connection so that a transaction can span them."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator
from typing import Any

from downrange_files import layout
from downrange_files.artifacts import Artifacts
from downrange_files.blobs import Blobs
from downrange_files.tree import Tree
from downrange_runtime.database import Database, Document, Session

BATCH = 500
"""The most nodes of one kind that a transaction changes."""


async def pages(cursor: Any, size: int) -> AsyncIterator[list[Document]]:
    cursor.batch_size(size)
    try:
        while page := await cursor.to_list(size):
            yield page
    finally:
        await cursor.close()


class Storage:
    def __init__(self, database: Database, files: Database) -> None:
        self.database, self._files = database, files
        self.tree, self.artifacts, self.blobs = Tree(database), Artifacts(files), Blobs(files)
        self.nodes = self.tree.nodes
        # Size workers and the propagator write to the same parents. Within one process a lock is
        # cheaper than a write conflict.
        self.size_turn = asyncio.Lock()

    async def prepare(self) -> None:
        await self.database.prepare(layout.FORMAT_VERSION, layout.TREE_COLLECTIONS)
        await self._files.prepare(layout.FORMAT_VERSION, layout.FILES_COLLECTIONS)
        root = {"parent": None, "name": "", "kind": layout.CONTAINER, "nbytes": 0, "delta": 0}
        await self.nodes.update_one({"_id": layout.ROOT}, {"$setOnInsert": root}, upsert=True)
        await self.database["control"].update_one(
            {"_id": "tree"}, {"$setOnInsert": {"revision": 0}}, upsert=True
        )

    async def under_way(self, session: Session) -> Counter[str]:
        """By container: what has yet to reach its `nbytes`. It costs as much as the backlog."""
        view, amounts = self.tree.view(session), Counter[str]()
        for container in await view.find(layout.HAS_DELTA):
            amounts[container["_id"]] += container["delta"]
        new = self.artifacts.records.find(layout.UNHARVESTED, {"contentLength": 1}, session=session)
        async for page in pages(new, 5_000):
            lengths = {each["_id"]: each["contentLength"] for each in page}
            nodes = self.nodes.find({"storageID": {"$in": list(lengths)}}, session=session)
            for node in await nodes.to_list(None):
                amounts[node["parent"]] += lengths[node["storageID"]] - node["nbytes"]
        containers = await view.find({"_id": {"$in": list(amounts)}}) if amounts else []
        await view.load_ancestors(containers)
        totals = Counter[str]()
        for container in containers:
            for ancestor in view.lineage(container):
                totals[ancestor["_id"]] += amounts[container["_id"]]
        return totals

    async def is_settled(self) -> bool:
        async with self.database.snapshot() as session:
            return not (
                await self.artifacts.records.find_one(layout.UNHARVESTED, session=session)
                or await self.nodes.find_one(layout.HAS_DELTA, session=session)
                or await self.nodes.find_one({"parent": layout.TRASH}, session=session)
            )
