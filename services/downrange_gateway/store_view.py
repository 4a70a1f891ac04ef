"""The ground store as a token that is limited to some vehicles sees it: only `/vehicles/N`."""

from contextlib import suppress

from downrange.store_messages import Node
from downrange.store_paths import join, split
from downrange_files import Files
from downrange_files.files import MAX_LINKS
from downrange_files.layout import LINK
from downrange_files.tree import Tree
from downrange_gateway.rights import Bearer
from downrange_runtime.database import Database
from downrange_runtime.errors import RefusedError

ABOVE = "/", "/vehicles"


class StoreView:
    def __init__(self, files: Files, database: Database) -> None:
        self._files, self._tree = files, Tree(database)

    async def require_readable(self, who: Bearer, path: str, *, follow: bool) -> None:
        """Every link on the way must stay within reach. `follow` is for one at the path's end."""
        if not who.is_limited:
            return
        parts, view = split(path), self._tree.view()
        for _ in range(MAX_LINKS + 1):
            who.require_path(join(parts))
            chain = await view.walk(parts)
            rest = parts[len(chain) - 1 :]
            if not (chain and chain[-1]["kind"] == LINK and (rest or follow)):
                return
            parts = split(chain[-1]["target"]) + rest

    async def above(self, who: Bearer, path: str) -> tuple[Node, list[Node]]:
        """One of `ABOVE` and its children, as if the store held only the bearer's vehicles."""
        own = []
        for name in sorted(map(str, who.vehicles or ())):
            with suppress(RefusedError):
                await self.require_readable(who, f"/vehicles/{name}", follow=False)
                own.append(await self._files.node(f"/vehicles/{name}"))
        size = sum(each.size for each in own)
        vehicles = Node(name="vehicles", path="/vehicles", kind="container", size=size)
        if path == "/":
            return Node(name="", path="/", kind="container", size=size), [vehicles]
        return vehicles, own


def as_seen(who: Bearer, node: Node) -> dict[str, object]:
    """A link that leads out of reach does not tell where to."""
    is_hidden = node.target is not None and not who.sees_path(node.target)
    return node.model_dump() | ({"target": None} if is_hidden else {})
