"""The ground store as a service sees it: reads go to the databases, and changes by command."""

from collections.abc import AsyncGenerator, AsyncIterable
from typing import Self

from downrange.store_messages import Node, QuotaState, StoredFile
from downrange.store_paths import child, clean, join, split
from downrange_files import layout
from downrange_files.artifacts import Artifacts, describe
from downrange_files.blobs import Blobs
from downrange_files.commits import Commits
from downrange_files.layout import CONTAINER, DATA, LINK
from downrange_files.quotas import state_of
from downrange_files.tree import Tree, not_found
from downrange_files.upload import Upload
from downrange_runtime.database import Database, Document
from downrange_runtime.disk import Disk
from downrange_runtime.errors import RefusedError
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service

MAX_LINKS = 16


class Files:
    def __init__(self, tree: Database, files: Database, requester: Requester, disk: Disk) -> None:
        self._database, self._requester, self._disk = tree, requester, disk
        self._tree, self._artifacts, self._blobs = Tree(tree), Artifacts(files), Blobs(files)
        self._commits = Commits(self._blobs, requester)

    @classmethod
    async def open(cls, service: Service, requester: Requester) -> Self:
        tree = await service.readable(layout.TREE_DATABASE, layout.FORMAT_VERSION)
        files = tree.sibling(service.settings.database_prefix + layout.FILES_DATABASE)
        await service.wait_for(lambda: files.check_format(layout.FORMAT_VERSION))
        return cls(tree, files, requester, service.disk)

    async def put(
        self,
        path: str,
        chunks: AsyncIterable[bytes],
        *,
        size: int | None = None,
        sha256: str | None = None,
    ) -> StoredFile:
        """Store a file whole or not at all. Makes missing parents, and replaces a file.

        Past a quota it raises `RefusedError` with the code `quota_exceeded`. `size` and `sha256`
        are checked if given. After an `UnavailableError` it may have been stored or not.
        While the disk has no room for it, it raises `DiskFullError` and stores nothing.
        Calls that run at once share one transaction, so send small files 8 or 16 at a time.
        """
        upload = Upload(self._blobs, self._requester, self._disk, clean(path), size)
        with self._database.reporting_outages():
            return await upload.run(chunks, sha256, self._commits)

    async def check_room(self, path: str, size: int) -> None:
        """Raises what `put` would raise now for a file of this size."""
        await Upload(self._blobs, self._requester, self._disk, clean(path), size).try_reserving()

    async def stat(self, path: str) -> StoredFile | None:
        """None unless the path, or the link at it, leads to a file that has content."""
        try:
            return describe(await self._artifact(path), clean(path))
        except RefusedError:
            return None

    async def get(self, path: str) -> tuple[StoredFile, AsyncGenerator[bytes, None]]:
        """A file and its bytes, which stay the same even if it is replaced in the meantime."""
        artifact, path = await self._artifact(path), clean(path)
        if "file" not in artifact:
            raise RefusedError(
                f"{path} was announced by an outside store, which has its bytes "
                f"({artifact['_id']}).",
                code="conflict",
            )
        return describe(artifact, path), self._blobs.read(artifact, path)

    async def node(self, path: str) -> Node:
        """Its cost does not grow with the subtree. A link at the path's end is not followed."""
        with self._database.reporting_outages():
            node = await self._find(path, follow=False)
            [described] = await self._describe({clean(path): node})
        return described

    async def children(self, path: str, after: str = "", limit: int = 1_000) -> list[Node]:
        """Those whose names come after `after`, in the order of their UTF-8 bytes."""
        path = clean(path)
        with self._database.reporting_outages():
            parent = await self._find(path, follow=False)
            found = await self._tree.children(parent["_id"], after, limit)
            return await self._describe({child(path, each["name"]): each for each in found})

    async def quotas(self) -> list[QuotaState]:
        with self._database.reporting_outages():
            view = self._tree.view()
            limited = await view.find(layout.HAS_QUOTA)
            await view.load_ancestors(limited)
            reservations = await self._database["reservations"].find().to_list(None)
        paths = {path: each for each in limited if (path := view.path_of(each))}
        return [state_of(paths[path], path, reservations) for path in sorted(paths)]

    async def _artifact(self, path: str) -> Document:
        with self._database.reporting_outages():
            node = await self._find(path, follow=True)
            if node["kind"] != DATA:
                raise RefusedError(f"{clean(path)} is a container, not a file.", code="conflict")
            for artifact in (await self._artifacts.by_uri([node["storageID"]])).values():
                return artifact
        raise RefusedError(f"The content of {clean(path)} was deleted or lost.", code="not_found")

    async def _find(self, path: str, *, follow: bool) -> Document:
        parts, view = split(path), self._tree.view()
        for _ in range(MAX_LINKS + 1):
            chain = await view.walk(parts)
            rest = parts[len(chain) - 1 :]
            if chain and chain[-1]["kind"] == LINK and (rest or follow):
                parts = split(chain[-1]["target"]) + rest
            elif rest or not chain:
                raise not_found(join(parts))
            else:
                return chain[-1]
        raise RefusedError(
            f"{clean(path)} leads through more than {MAX_LINKS} links, or in a circle.",
            code="conflict",
        )

    async def _describe(self, nodes: dict[str, Document]) -> list[Node]:
        uris = [each["storageID"] for each in nodes.values() if each["kind"] == DATA]
        artifacts = await self._artifacts.by_uri(uris)
        described = []
        for path, node in nodes.items():
            fields = {key: node.get(key) for key in ("name", "kind", "quota", "used", "target")}
            fields |= {"path": path, "size": node["nbytes"], "uri": node.get("storageID")}
            if node["kind"] == CONTAINER:
                fields["size"] = max(0, node["nbytes"] + node["delta"])
            elif artifact := artifacts.get(node.get("storageID", "")):
                fields |= describe(artifact, path).model_dump()
            described.append(Node.model_validate(fields))
        return described
