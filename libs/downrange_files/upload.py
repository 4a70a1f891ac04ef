"""One upload: reserve the space, write the bytes, then commit or release."""

import asyncio
import hashlib
import uuid
from collections.abc import AsyncIterable
from contextlib import AsyncExitStack, suppress

from downrange.commands import quota
from downrange.store_messages import MAX_FILE_BYTES, Release, Reserve, StoredFile, Written
from downrange_files.blobs import BATCH_CHUNKS, CHUNK_BYTES, UPLOAD_KEEP_S, Blobs, repeating
from downrange_files.commits import Commits, Ending
from downrange_runtime.disk import Disk
from downrange_runtime.errors import DownrangeError, RefusedError, UnavailableError
from downrange_runtime.requests import Requester

# A file up to this size needs no reservation: the commit's quota check is enough.
SMALL_BYTES = CHUNK_BYTES
_BATCH_BYTES = BATCH_CHUNKS * CHUNK_BYTES


class Upload:
    def __init__(
        self, blobs: Blobs, requester: Requester, disk: Disk, path: str, size: int | None
    ) -> None:
        self._blobs, self._requester, self._path, self._size = blobs, requester, path, size
        self._disk = disk
        self._id = uuid.uuid4().hex
        self._digest = hashlib.sha256()
        self._written = self._reserved = 0
        self._writing: asyncio.Future[None] | None = None
        self._renewals = AsyncExitStack()
        self._needs_release = False

    async def run(
        self, chunks: AsyncIterable[bytes], sha256: str | None, commits: Commits
    ) -> StoredFile:
        try:
            async with self._renewals:
                ending = await self._take(chunks, sha256)
                try:
                    return await commits.commit(ending)
                except RefusedError:
                    # A refusal has ended the upload already.
                    self._needs_release = False
                    raise
        except BaseException:
            await asyncio.shield(self._release())
            raise

    async def try_reserving(self) -> None:
        """Only find out whether the declared size would be let in."""
        try:
            async with self._renewals:
                await self._reserve(self._size or 0)
                await self._disk.require_room(self._size or 0)
        finally:
            await asyncio.shield(self._release())

    async def _take(self, chunks: AsyncIterable[bytes], sha256: str | None) -> Ending:
        if self._size is not None and self._size > SMALL_BYTES:
            await self._reserve(self._size)
        await self._disk.require_room(self._size or 0)
        buffer = bytearray()
        async for chunk in chunks:
            buffer += chunk
            if self._size is not None and self._written + len(buffer) > self._size:
                raise self._not_as_declared(f"has more than the {self._size:,} bytes")
            while len(buffer) >= _BATCH_BYTES:
                await self._write(bytes(memoryview(buffer)[:_BATCH_BYTES]))
                del buffer[:_BATCH_BYTES]
        length = self._written + len(buffer)
        if self._size not in (None, length):
            raise self._not_as_declared(f"has {length:,} bytes, and not the {self._size:,}")
        self._digest.update(buffer)
        self._disk.count(len(buffer))
        found = self._digest.hexdigest()
        if sha256 not in (None, found):
            raise self._not_as_declared(f"has the SHA-256 {found}, and not the one")
        if self._writing:
            await asyncio.shield(self._writing)
            if not await self._blobs.is_whole(self._id, self._written):
                raise UnavailableError(f"The database lost a part of {self._path}. Send it again.")
        return Ending(Written(id=self._id, path=self._path), self._written, bytes(buffer), found)

    async def _write(self, data: bytes) -> None:
        """Returns while the database still writes, so that the next bytes can arrive."""
        if self._written + len(data) > self._reserved:
            await self._reserve(self._written + len(data))
        await self._disk.require_room(len(data))
        self._disk.count(len(data))
        await asyncio.to_thread(self._digest.update, data)
        if self._writing:
            await asyncio.shield(self._writing)
        else:
            await self._blobs.describe([(self._id, 0, None)])
        self._writing = asyncio.ensure_future(self._blobs.write([(self._id, self._written, data)]))
        self._written += len(data)

    async def _reserve(self, size: int) -> None:
        if size > MAX_FILE_BYTES:
            raise RefusedError(f"A file may have {MAX_FILE_BYTES:,} bytes.", code="too_large")
        # If the broker shares a full disk, it would never answer the request.
        await self._disk.require_room()
        is_first, self._reserved, self._needs_release = not self._reserved, size, True
        lasts_s = await self._ask_for_room()
        if is_first:
            every_s = min(lasts_s, UPLOAD_KEEP_S) / 3
            await self._renewals.enter_async_context(repeating(self._renew, every_s))

    async def _ask_for_room(self) -> float:
        request = Reserve(id=self._id, path=self._path, size=self._reserved)
        return (await self._requester.call(quota.RESERVE, request))["lasts_s"]

    async def _renew(self) -> None:
        await self._blobs.keep([self._id], UPLOAD_KEEP_S)
        await self._ask_for_room()

    async def _release(self) -> None:
        """Safe after a commit whose answer was lost. If it fails, the reservation still expires."""
        if self._writing:
            await asyncio.gather(self._writing, return_exceptions=True)
        if self._needs_release:
            with suppress(DownrangeError):
                await self._requester.call(quota.RELEASE, Release(id=self._id))

    def _not_as_declared(self, how: str) -> RefusedError:
        return RefusedError(
            f"The upload to {self._path} {how} that it declared. Nothing was stored.",
            code="incomplete",
        )
