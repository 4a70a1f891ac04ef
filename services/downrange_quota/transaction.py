"""The changes of one transaction, gathered in memory and written in a few bulk calls.

Each primitive here keeps `nbytes + delta == sum(child.nbytes)`.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

from bson import ObjectId
from pymongo import DeleteOne, InsertOne, ReplaceOne, UpdateOne

from downrange.store_paths import Parts, vehicle_of
from downrange_files.layout import CONTAINER, DATA, OWN_SCHEME, bucket_of
from downrange_quota.storage import Storage
from downrange_runtime.database import Document, Session


class TreeTransaction:
    def __init__(self, storage: Storage, session: Session, now_us: int) -> None:
        self.storage, self.session, self.now_us = storage, session, now_us
        self.view = storage.tree.view(session)
        self.events: list[tuple[str, Document]] = []
        self.uploads: dict[str, Document] = {}
        self.ended_uploads: list[str] = []
        self._inserted: dict[str, Document] = {}
        self._removed: dict[str, Document] = {}
        self._updates: defaultdict[str, Document] = defaultdict(dict)
        self._deltas = Counter[str]()
        self._by_uri: dict[str, Document | None] = {}
        self._read_artifacts: dict[str, Document | None] = {}
        self._new_artifacts: dict[str, Document | None] = {}
        self._reservations: dict[str, Document] | None = None
        self._new_reservations: dict[str, Document | None] = {}

    @property
    def moves_sizes(self) -> bool:
        return any(self._deltas.values())

    async def load(self, paths: list[Parts], uris: list[str], uploads: list[str]) -> None:
        """Read at once what a batch of changes will ask for."""
        await self.view.load(paths)
        await self._load_by_uri(uris)
        files = [node["storageID"] for node in self.view.by_id.values() if node["kind"] == DATA]
        await self.load_artifacts(files + uris)
        if uploads:
            self.uploads = await self.storage.blobs.finished(uploads, self.session)

    async def _load_by_uri(self, uris: list[str]) -> None:
        if unread := [uri for uri in uris if uri not in self._by_uri]:
            found = await self.view.find({"storageID": {"$in": unread}})
            self._by_uri |= dict.fromkeys(unread) | {each["storageID"]: each for each in found}
            await self.view.load_ancestors(found)

    async def load_artifacts(self, uris: Iterable[str]) -> None:
        unread = [uri for uri in uris if uri not in self._read_artifacts]
        found = await self.storage.artifacts.by_uri(unread, self.session)
        self._read_artifacts |= dict.fromkeys(unread) | found

    async def node_of(self, uri: str) -> Document | None:
        await self._load_by_uri([uri])
        return self._by_uri[uri]

    async def artifact(self, uri: str) -> Document | None:
        await self.load_artifacts([uri])
        return self._new_artifacts.get(uri, self._read_artifacts[uri])

    async def exact_size(self, node: Document) -> int:
        """Includes sizes that have yet to propagate. For a container, call it before any change."""
        if node["kind"] == CONTAINER:
            under_way = await self.storage.under_way(self.session)
            return max(0, int(node["nbytes"]) + under_way[node["_id"]])
        artifact = await self.artifact(node["storageID"]) if node["kind"] == DATA else None
        return int(artifact["contentLength"]) if artifact else 0

    async def reservations(self) -> dict[str, Document]:
        if self._reservations is None:
            found = self.storage.database["reservations"].find(session=self.session)
            self._reservations = {each["_id"]: each for each in await found.to_list(None)}
        return self._reservations

    async def set_reservation(self, upload: str, reservation: Document | None) -> None:
        current = await self.reservations()
        if current.pop(upload, None) or reservation:
            self._new_reservations[upload] = reservation
        if reservation:
            current[upload] = reservation

    def create(self, parent: str, name: str, kind: str, **fields: Any) -> Document:
        key = str(ObjectId())
        node: Document = {"_id": key, "parent": parent, "name": name, "kind": kind, "nbytes": 0}
        node |= fields
        if kind == CONTAINER:
            node["delta"] = 0
        elif kind == DATA:
            if not node.get("storageID"):
                node["storageID"] = OWN_SCHEME + key
                self._read_artifacts[node["storageID"]] = None
            node["storageBucket"] = bucket_of(node["storageID"])
            self._by_uri[node["storageID"]] = node
        self._inserted[key] = self.view.by_id[key] = self.view.at[parent, name] = node
        return node

    def make_containers(self, chain: list[Document], parts: Parts) -> Document:
        """The container at `parts`, given the nodes on the way to it that exist."""
        node = chain[: len(parts) + 1][-1]
        for name in parts[len(chain) - 1 :]:
            node = self.create(node["_id"], name, CONTAINER)
        return node

    def update(self, node: Document, **fields: Any) -> None:
        """A value of None removes its field."""
        for name, value in fields.items():
            if node.get(name) != value:
                self._updates[node["_id"]][name] = node[name] = value
                if value is None:
                    del node[name]

    def resize(self, node: Document, nbytes: int) -> None:
        self._deltas[node["parent"]] += nbytes - node["nbytes"]
        self.update(node, nbytes=nbytes)

    def add_delta(self, container: Document, amount: int) -> None:
        """Only for repairs: it corrects a container whose sum is wrong."""
        self._deltas[container["_id"]] += amount

    def relocate(self, node: Document, parent: str, name: str) -> None:
        """A container takes its own delta along: only `nbytes` has reached the old parent."""
        self._deltas[node["parent"]] -= node["nbytes"]
        self._deltas[parent] += node["nbytes"]
        self.view.at[node["parent"], node["name"]] = None
        self.view.at[parent, name] = node
        self.update(node, parent=parent, name=name)

    async def remove(self, node: Document) -> None:
        """Remove a node that has no children, and its artifact."""
        if node["kind"] == DATA:
            await self.remove_artifact(node["storageID"], self.view.path_of(node))
            self._by_uri[node["storageID"]] = None
        self._deltas[node["parent"]] -= node["nbytes"]
        self.view.at[node["parent"], node["name"]] = None
        if not self._inserted.pop(node["_id"], None):
            self._removed[node["_id"]] = node

    async def put_artifact(self, artifact: Document) -> None:
        await self.load_artifacts([artifact["_id"]])
        self._new_artifacts[artifact["_id"]] = artifact

    async def remove_artifact(self, uri: str, path: str | None, *, emit: bool = True) -> None:
        if old := await self.artifact(uri):
            self._new_artifacts[uri] = None
            if emit:
                data = {"path": path or old["path"], "uri": uri, "size": old["contentLength"]}
                self.emit("artifact.deleted", data)

    def emit(self, kind: str, data: Document) -> None:
        vehicle = vehicle_of(data.get("path") or "")
        known = {name: value for name, value in data.items() if name != "vehicle"}
        self.events.append((kind, known | ({} if vehicle is None else {"vehicle": vehicle})))

    async def save(self) -> None:
        storage, session = self.storage, self.session
        if writes := self._node_writes():
            await storage.nodes.bulk_write(writes, session=session)
        now = datetime.now(UTC)
        deletions = [
            ReplaceOne({"_id": node["storageID"]}, {"node": key, "lastModified": now}, upsert=True)
            for key, node in self._removed.items()
            if node["kind"] == DATA
        ]
        if deletions:
            await storage.database["deletedNodeEvents"].bulk_write(deletions, session=session)
        if self.ended_uploads:
            await storage.blobs.end_uploads(self.ended_uploads, session)
        if count := sum(map(bool, self._new_artifacts.values())):
            # One event for them all, which wakes the size workers.
            self.emit("artifact.recorded", {"count": count})
        await storage.artifacts.save(self._read_artifacts, self._new_artifacts, session)
        reservations: list[Any] = [
            ReplaceOne({"_id": key}, each, upsert=True) if each else DeleteOne({"_id": key})
            for key, each in self._new_reservations.items()
        ]
        if reservations:
            await storage.database["reservations"].bulk_write(reservations, session=session)

    def _node_writes(self) -> list[Any]:
        # In this order a name is free before it is taken again.
        writes: list[Any] = [DeleteOne({"_id": key}) for key in self._removed]
        for key in (self._updates.keys() | self._deltas.keys()) - self._removed.keys():
            fields, delta = self._updates[key], self._deltas[key]
            change = {
                "$set": {name: value for name, value in fields.items() if value is not None},
                "$unset": {name: 1 for name, value in fields.items() if value is None},
                "$inc": {"delta": delta} if delta else {},
            }
            if key in self._inserted:
                if delta:
                    self._inserted[key]["delta"] = delta
            elif any(change.values()):
                writes.append(UpdateOne({"_id": key}, {op: v for op, v in change.items() if v}))
        return writes + [InsertOne(node) for node in self._inserted.values()]
