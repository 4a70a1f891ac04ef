"""The route that finds files and containers by their names."""

import re
from typing import Annotated, Any

from fastapi import APIRouter, Query

from downrange_files.tree import Tree
from downrange_gateway.rights import Who, needs
from downrange_runtime.database import Database

_AT_ONCE = 500


def add_search(router: APIRouter, database: Database) -> None:
    tree = Tree(database)

    @router.get("/node-search")
    @needs("read", filters=True)
    async def search_nodes(
        who: Who,
        contains: Annotated[str, Query(min_length=1, max_length=256, pattern=r"^[^\x00]*$")],
        limit: Annotated[int, Query(ge=1, le=10_000)] = 100,
    ) -> dict[str, Any]:
        """The nodes whose names have this text, in any case. With `more`, there are others."""
        found: list[dict[str, Any]] = []
        with database.reporting_outages():
            cursor = tree.nodes.find({"name": {"$regex": re.escape(contains), "$options": "i"}})
            while len(found) <= limit and (nodes := await cursor.to_list(_AT_ONCE)):
                await (view := tree.view()).load_ancestors(nodes)
                found += (
                    {"path": path, "name": each["name"], "kind": each["kind"]}
                    for each in nodes
                    if (path := view.path_of(each)) and who.sees_path(path)
                )
            await cursor.close()
        nodes = sorted(found[:limit], key=lambda each: each["path"])
        return {"nodes": nodes, "more": len(found) > limit}
