"""Artifact records: what is known of a file's content. The id is the URI."""

from collections.abc import Iterable, Mapping
from datetime import UTC, datetime

from pymongo import DeleteOne, ReplaceOne

from downrange.store_messages import StoredFile
from downrange_files.blobs import GRACE_S, Blobs
from downrange_files.layout import OWN_SCHEME, bucket_of
from downrange_runtime.database import Database, Document, Session


def new_artifact(
    uri: str, path: str | None, size: int, sha256: str | None, time_us: int, file: str | None
) -> Document:
    """`file` is the id of its bytes in GridFS. `path` is for reports only: no move changes it."""
    return {
        "_id": uri,
        "uriBucket": bucket_of(uri),
        "contentLength": size,
        "sha256": sha256,
        "lastModified": time_us,
        "harvested": False,
        "path": path,
    } | ({"file": file} if file else {})


def describe(artifact: Document, path: str) -> StoredFile:
    return StoredFile(
        path=path,
        uri=artifact["_id"],
        size=artifact["contentLength"],
        sha256=artifact["sha256"],
        modified=artifact["lastModified"],
        outside="file" not in artifact,
    )


class Artifacts:
    def __init__(self, database: Database) -> None:
        self.records, self.deletions = database["artifacts"], database["deletedArtifactEvents"]
        self._blobs = Blobs(database)

    async def by_uri(
        self, uris: Iterable[str], session: Session | None = None
    ) -> dict[str, Document]:
        if not (uris := list(uris)):
            return {}
        cursor = self.records.find({"_id": {"$in": uris}}, session=session, batch_size=10_000)
        return {each["_id"]: each for each in await cursor.to_list(None)}

    async def save(
        self,
        before: Mapping[str, Document | None],
        after: Mapping[str, Document | None],
        session: Session,
    ) -> None:
        """Write the records of `after`, where None is a deletion, and let their old bytes go."""
        if new := [each for uri, each in after.items() if each and not before.get(uri)]:
            await self.records.insert_many(new, session=session)
        changes: list[ReplaceOne[Document] | DeleteOne] = []
        deletions: list[ReplaceOne[Document] | DeleteOne] = []
        old_files = []
        for uri, artifact in after.items():
            key, old = {"_id": uri}, before.get(uri)
            if old and artifact:
                changes.append(ReplaceOne(key, artifact))
            elif old:
                changes.append(DeleteOne(key))
                deletions.append(ReplaceOne(key, {"lastModified": datetime.now(UTC)}, upsert=True))
            if old and "file" in old:
                old_files.append(old["file"])
        # An artifact that is announced again loses its deletion event. Our own URIs are not reused.
        if back := [each["_id"] for each in new if not each["_id"].startswith(OWN_SCHEME)]:
            await self.deletions.delete_many({"_id": {"$in": back}}, session=session)
        if changes:
            await self.records.bulk_write(changes, session=session)
        if deletions:
            await self.deletions.bulk_write(deletions, session=session)
        if old_files:
            await self._blobs.keep(old_files, GRACE_S, session)
