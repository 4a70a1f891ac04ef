"""Reading the tree of nodes. A node knows only its parent, so a move changes one document."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from downrange.store_paths import MAX_DEPTH, Parts, join
from downrange_files.layout import CONTAINER, ROOT
from downrange_runtime.database import Database, Document, Session
from downrange_runtime.errors import RefusedError

Place = tuple[str | None, str]
"""A parent's id and a name. The root's is `(None, "")`."""

_MAX_HINTS = 50_000


def not_found(path: str) -> RefusedError:
    return RefusedError(f"There is nothing at {path} in the store.", code="not_found")


class Tree:
    def __init__(self, database: Database) -> None:
        self.nodes = database["nodes"]
        # The last known id of the container at each place, so that one query can check a path.
        self.hints: dict[Place, str] = {}

    def view(self, session: Session | None = None) -> "View":
        if len(self.hints) > _MAX_HINTS:
            self.hints.clear()
        return View(self, session)

    async def children(
        self, parent: str, after: str, limit: int, session: Session | None = None
    ) -> list[Document]:
        query = {"parent": parent, "name": {"$gt": after}}
        found = self.nodes.find(query, session=session, sort=[("name", 1)], limit=limit)
        return await found.to_list(None)


class View:
    """A cache of the nodes that one piece of work has read."""

    def __init__(self, tree: Tree, session: Session | None) -> None:
        self._tree, self._session = tree, session
        self.at: dict[Place, Document | None] = {}
        self.by_id: dict[str, Document] = {}

    async def find(self, query: Document) -> list[Document]:
        cursor = self._tree.nodes.find(query, session=self._session, batch_size=10_000)
        return [self.by_id.setdefault(each["_id"], each) for each in await cursor.to_list(None)]

    async def load(self, paths: Iterable[Parts]) -> None:
        paths = list(paths)
        while places := {place for parts in paths for place in self._unread(parts)}:
            names = defaultdict(list)
            for parent, name in places:
                names[parent].append(name)
            clauses = [{"parent": key, "name": {"$in": each}} for key, each in names.items()]
            self.at.update(dict.fromkeys(places))
            for node in await self.find({"$or": clauses}):
                self.at[node["parent"], node["name"]] = node
                if node["kind"] == CONTAINER:
                    self._tree.hints[node["parent"], node["name"]] = node["_id"]

    def _unread(self, parts: Parts) -> Iterator[Place]:
        parent = None
        for name in "", *parts:
            place = parent, name
            if place in self.at:
                node = self.at[place]
                parent = node["_id"] if node and node["kind"] == CONTAINER else None
            else:
                yield place
                parent = self._tree.hints.get(place)
            if parent is None:
                return

    async def walk(self, parts: Parts) -> list[Document]:
        """The nodes on a path, from the root down, as far as they exist."""
        await self.load([parts])
        chain: list[Document] = []
        for name in "", *parts:
            if not (node := self.at.get((chain[-1]["_id"] if chain else None, name))):
                break
            chain.append(node)
        return chain

    async def require(self, parts: Parts) -> Document:
        chain = await self.walk(parts)
        if len(chain) <= len(parts):
            raise not_found(join(parts))
        return chain[-1]

    async def load_ancestors(self, nodes: Iterable[Document]) -> None:
        seen: set[str | None] = {None}
        while parents := {node["parent"] for node in nodes} - seen:
            seen |= parents
            if unread := [each for each in parents if each not in self.by_id]:
                await self.find({"_id": {"$in": unread}})
            nodes = [self.by_id[each] for each in parents if each in self.by_id]

    def lineage(self, node: Document) -> list[Document]:
        """A node's loaded ancestors from the top down, and the node."""
        chain = [node]
        # The bound keeps a damaged tree with a cycle from hanging us.
        while (parent := self.by_id.get(chain[-1]["parent"])) and len(chain) < 100 * MAX_DEPTH:
            chain.append(parent)
        return chain[::-1]

    def path_of(self, node: Document) -> str | None:
        """None for a node that is not below the root."""
        top, *below = self.lineage(node)
        return join(tuple(each["name"] for each in below)) if top["_id"] == ROOT else None
