"""`client.store`: files, sizes and quotas in the ground store, through the gateway."""

import asyncio
import hashlib
from collections.abc import AsyncIterable, AsyncIterator, Iterable, Mapping
from datetime import timedelta
from itertools import islice
from pathlib import Path
from typing import Any
from urllib.parse import quote

import orjson

from downrange import store_messages as m
from downrange import store_transfers as transfers
from downrange.commands import quota as commands
from downrange.polling import pages
from downrange.store_transfers import Progress, Transfer, checked
from downrange.transport import Transport
from downrange_formats.times import seconds
from downrange_runtime.commands import A, Command
from downrange_runtime.errors import DownrangeError, UnavailableError

_PAGE = 1_000
# A refusal is seen only after the upload's last byte, so a large upload asks for room first.
_ASK_FIRST_BYTES = 16 * 2**20


def _route(kind: str, path: str) -> str:
    return f"/{kind}{quote(checked(path))}"


class Store:
    """A refusal is a `RefusedError`, whose `code` tells the kind."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport

    async def mkdir(self, path: str) -> bool:
        """Make a container and its missing parents. Returns whether it is new."""
        return (await self._ask(commands.MKDIR, path=checked(path)))["created"]

    async def link(self, path: str, target: str) -> None:
        """Make `path` a link to `target`, which need not exist."""
        await self._ask(commands.LINK, path=checked(path), target=checked(target))

    async def write(
        self, path: str, content: bytes | AsyncIterable[bytes], *, size: int | None = None
    ) -> m.StoredFile:
        """Store one file whole or not at all. Makes missing parents, and replaces a file."""
        size = len(content) if isinstance(content, bytes) else size
        if size is not None and size >= _ASK_FIRST_BYTES:
            await self._call("POST", "/room", json={"path": checked(path), "size": size})
        digest = hashlib.sha256()

        async def hashed() -> AsyncIterator[bytes]:
            if isinstance(content, bytes):
                digest.update(content)
                yield content
                return
            async for chunk in transfers.exactly(content, size, path):
                digest.update(chunk)
                yield chunk

        headers = {} if size is None else {"Content-Length": str(size)}
        answer = await self._call("PUT", _route("files", path), content=hashed(), headers=headers)
        stored = m.StoredFile.model_validate(answer)
        if stored.sha256 != digest.hexdigest():
            raise DownrangeError(f"{path} was changed on its way. Send it again.", code="damaged")
        return stored

    async def stream(self, path: str) -> AsyncIterator[bytes]:
        """A file's bytes. If they do not match its checksum, it raises after the last."""
        digest = hashlib.sha256()
        async with self._transport.gateway.stream("GET", _route("files", path)) as response:
            async for chunk in response.aiter_bytes():
                digest.update(chunk)
                yield chunk
        if digest.hexdigest() not in response.headers.get("ETag", ""):
            raise DownrangeError(f"{path} does not match its checksum.", code="damaged")

    async def read(self, path: str) -> bytes:
        return b"".join([chunk async for chunk in self.stream(path)])

    async def put(
        self,
        local: str | Path,
        path: str,
        *,
        recursive: bool = False,
        progress: Progress | None = None,
    ) -> Transfer:
        """Store a local file, or what a folder holds, at exactly `path`."""
        return await transfers.put(self, Path(local), checked(path), recursive, progress)

    async def get(
        self,
        path: str,
        local: str | Path,
        *,
        recursive: bool = False,
        progress: Progress | None = None,
    ) -> Transfer:
        """Write a file, or what a container holds, to exactly `local`, and never outside it."""
        return await transfers.get(self, checked(path), Path(local), recursive, progress)

    async def stat(self, path: str) -> m.Node:
        """A node without its children. It costs the same whatever lies below."""
        found = await self._transport.gateway.json(_route("nodes", path), {"limit": 0})
        return m.Node.model_validate(found)

    async def du(self, path: str = "/") -> int:
        return (await self.stat(path)).size

    async def ls(self, path: str = "/", *, recursive: bool = False) -> list[m.Node]:
        return [each async for each in self.walk(path, depth=None if recursive else 1)]

    async def walk(self, path: str = "/", *, depth: int | None = None) -> AsyncIterator[m.Node]:
        """The nodes below a container, each before its own children. No link is followed."""
        if depth is not None and depth <= 0:
            return

        async def fetch(after: str | None) -> list[m.Node]:
            query = {"limit": _PAGE, "after": after}
            found = await self._transport.gateway.json(_route("nodes", path), query)
            return [m.Node.model_validate(each) for each in found["children"]]

        async for page in pages(fetch, lambda page: page[-1].name if len(page) == _PAGE else None):
            for node in page:
                yield node
                if node.kind == "container":
                    async for below in self.walk(node.path, depth=depth and depth - 1):
                        yield below

    async def mv(self, source: str, to: str, *, overwrite: bool = False) -> commands.Moved:
        paths = {"from": checked(source), "to": checked(to)}
        return await self._ask(commands.MOVE, **paths, overwrite=overwrite)

    async def cp(
        self, source: str, to: str, *, recursive: bool = False, overwrite: bool = False
    ) -> commands.Moved:
        paths = {"from": checked(source), "to": checked(to)}
        return await self._ask(commands.COPY, **paths, recursive=recursive, overwrite=overwrite)

    async def rm(self, path: str, *, recursive: bool = False) -> commands.DeletedNode:
        return await self._ask(commands.DELETE, path=checked(path), recursive=recursive)

    async def announce(
        self, artifacts: Iterable[m.Announcement | Mapping[str, Any]]
    ) -> commands.Announced:
        """Tell of an outside store's artifacts, or their deletion.

        Answers with the count that was `recorded`, and the `index` and `reason` of each `refused`.
        """
        total: commands.Announced = {"recorded": 0, "refused": []}
        remaining, done = iter(artifacts), 0
        while batch := list(islice(remaining, m.MAX_ANNOUNCEMENTS)):
            answer = await self._ask(commands.ANNOUNCE, artifacts=batch)
            total["recorded"] += answer["recorded"]
            total["refused"] += [{**r, "index": r["index"] + done} for r in answer["refused"]]
            done += len(batch)
        return total

    async def set_quota(
        self, path: str, quota: int | str | None, *, warn_percent: int | None = None
    ) -> m.QuotaState:
        """Makes the container if it is missing. None removes the quota."""
        return await self._ask(
            commands.SET, path=checked(path), quota=quota, warn_percent=warn_percent
        )

    async def quotas(self) -> list[m.QuotaState]:
        found = await self._transport.gateway.json("/quotas")
        return [m.QuotaState.model_validate(each) for each in found["quotas"]]

    async def settle(self, *, timeout_s: float | timedelta | None = None) -> None:
        """Return when no size is left to propagate."""
        try:
            async with asyncio.timeout(limit_s := seconds(timeout_s)):
                while not (await self._ask(commands.SETTLE))["settled"]:
                    pass
        except TimeoutError:
            raise UnavailableError(
                f"Sizes were still propagating after {limit_s:g} s.", code="timeout"
            ) from None

    async def validate(self, *, repair: bool = False) -> m.Report:
        return await self._ask(commands.VALIDATE, repair=repair)

    async def _ask(self, command: Command[Any, A], **fields: Any) -> A:
        """Always through the gateway, as the files go, so that the token's rights cover both."""
        return await self._transport.gateway.ask(command, **fields)

    async def _call(self, method: str, route: str, **request: Any) -> dict[str, Any]:
        async with self._transport.gateway.stream(method, route, **request) as response:
            return dict(orjson.loads(await response.aread()))
