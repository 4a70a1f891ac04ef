"""The contents of files, in the GridFS layout.

A file is removed once its `metadata.keepUntil` has passed, unless an artifact refers to it.
Writers and readers extend that time while they work, and whoever removes an artifact sets it.
It is the database's time, so no machine's slow clock can cut an upload short.
"""

import asyncio
import hashlib
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any

from bson import Int64
from pymongo import UpdateOne
from pymongo.errors import PyMongoError

from downrange_runtime.database import Database, Document, Session
from downrange_runtime.disk import Disk
from downrange_runtime.errors import DownrangeError

CHUNK_BYTES = 2**20
BATCH_CHUNKS = 4
UPLOAD_KEEP_S = 600
READ_KEEP_S = 60
# Long enough for a reader that has just found the artifact to extend the file's time.
GRACE_S = 5

_KEEP, _GONE = "metadata.keepUntil", "metadata.gone"
_SWEEP_FILES, _SWEEP_CHUNKS = 1_000, 32
_WORTH_COMPACTING_BYTES = 16 * 2**20


@asynccontextmanager
async def repeating(renew: Callable[[], Awaitable[Any]], every_s: float) -> AsyncIterator[None]:
    async def repeat() -> None:
        while True:
            await asyncio.sleep(every_s)
            # The read or upload will meet the same failure, and report it.
            with suppress(DownrangeError, PyMongoError):
                await renew()

    task = asyncio.create_task(repeat())
    try:
        yield
    finally:
        task.cancel()


def _in(seconds: float) -> Document:
    return {"$add": ["$$NOW", int(seconds * 1000)]}


class Blobs:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._files, self._chunks = database["fs.files"], database["fs.chunks"]

    async def describe(self, files: Iterable[tuple[str, int, str | None]]) -> None:
        """Takes ids, lengths and checksums. Call it before `write`, or the sweep misses chunks."""
        common = {"chunkSize": CHUNK_BYTES, "uploadDate": "$$NOW", _KEEP: _in(UPLOAD_KEEP_S)}
        writes = [
            UpdateOne(
                {"_id": file},
                [{"$set": common | {"length": Int64(length), "metadata.sha256": sha256}}],
                upsert=True,
            )
            for file, length, sha256 in files
        ]
        # It must be durable by itself: a server that is killed now may still take the chunks.
        await self._files.bulk_write(writes)

    async def write(self, pieces: Iterable[tuple[str, int, bytes]]) -> None:
        """Takes ids, offsets and bytes. Each offset is at a chunk boundary."""
        chunks = [
            {"files_id": file, "n": (at + i) // CHUNK_BYTES, "data": data[i : i + CHUNK_BYTES]}
            for file, at, data in pieces
            for i in range(0, len(data), CHUNK_BYTES)
        ]
        if chunks:
            await self._chunks.insert_many(chunks)

    async def is_whole(self, file: str, length: int) -> bool:
        """If a writer stalled past the file's `keepUntil`, the sweep has removed its chunks."""
        return await self._chunks.count_documents({"files_id": file}) == -(-length // CHUNK_BYTES)

    async def keep(
        self, files: Sequence[str], seconds: float, session: Session | None = None
    ) -> None:
        later = [{"$set": {_KEEP: {"$max": [f"${_KEEP}", _in(seconds)]}}}]
        await self._files.update_many({"_id": {"$in": files}}, later, session=session)

    async def finished(self, files: Sequence[str], session: Session) -> dict[str, Document]:
        """Those of the uploads that are complete and still there."""
        query = {"_id": {"$in": files}, "metadata.sha256": {"$ne": None}, _GONE: None}
        found = await self._files.find(query, session=session).to_list(None)
        return {each["_id"]: each for each in found}

    async def end_uploads(self, files: Sequence[str], session: Session) -> None:
        """Shorten their `keepUntil`. The write also makes a concurrent sweep conflict with us."""
        soon = [{"$set": {_KEEP: _in(GRACE_S)}}]
        await self._files.update_many({"_id": {"$in": files}}, soon, session=session)

    async def read(self, artifact: Document, path: str) -> AsyncGenerator[bytes, None]:
        """The last piece comes only once the checksum is known to be right."""
        file, length = artifact["file"], artifact["contentLength"]
        count, digest = -(-length // CHUNK_BYTES), hashlib.sha256()
        damaged = DownrangeError(f"The bytes of {path} are missing or damaged.", code="damaged")
        with self._database.reporting_outages():
            if count > BATCH_CHUNKS:
                await self.keep([file], READ_KEEP_S)
            async with repeating(lambda: self.keep([file], READ_KEEP_S), READ_KEEP_S / 3):
                for first in range(0, count, BATCH_CHUNKS):
                    end = min(first + BATCH_CHUNKS, count)
                    query = {"files_id": file, "n": {"$gte": first, "$lt": end}}
                    chunks = await self._chunks.find(query, sort=[("n", 1)]).to_list(None)
                    data = b"".join(each["data"] for each in chunks)
                    await asyncio.to_thread(digest.update, data)
                    if len(data) != min(end * CHUNK_BYTES, length) - first * CHUNK_BYTES:
                        raise damaged
                    if end == count and digest.hexdigest() != artifact["sha256"]:
                        raise damaged
                    yield data

    async def compact(self) -> None:
        """Give the space of removed bytes back. MongoDB would otherwise keep it for later ones."""
        stats = await self._database.command({"collStats": self._chunks.name})
        unused = max(stats.get("freeStorageSize", 0), stats["storageSize"] - stats["size"])
        if unused > _WORTH_COMPACTING_BYTES:
            await self._database.command({"compact": self._chunks.name, "force": True})

    async def sweep(self, disk: Disk | None = None) -> bool:
        """Remove some of the bytes that nothing needs. Returns whether there may be more."""
        now = (await self._database.command({"hello": 1}))["localTime"]
        due = {_KEEP: {"$lt": now}}
        found = await self._files.find(due, {"_id": 1}, limit=_SWEEP_FILES).to_list(None)
        if not (files := [each["_id"] for each in found]):
            return False
        named = await self._database["artifacts"].distinct("file", {"file": {"$in": files}})
        # A file that was used meanwhile has a later time, and no longer matches `due`.
        await self._files.update_many({"_id": {"$in": named}} | due, {"$unset": {_KEEP: 1}})
        unnamed = {"_id": {"$in": list(set(files) - set(named))}}
        await self._files.update_many(unnamed | due, {"$set": {_GONE: True}})
        gone = await self._files.distinct("_id", unnamed | {_GONE: True})
        of_gone, sizes = {"files_id": {"$in": gone}}, {"bytes": {"$binarySize": "$data"}}
        while chunks := await self._chunks.find(of_gone, sizes, limit=_SWEEP_CHUNKS).to_list(None):
            if disk:
                await disk.pace_removal(sum(each["bytes"] for each in chunks))
            await self._chunks.delete_many(of_gone | {"_id": {"$in": [c["_id"] for c in chunks]}})
        await self._files.delete_many({"_id": {"$in": gone}})
        return len(files) == _SWEEP_FILES
