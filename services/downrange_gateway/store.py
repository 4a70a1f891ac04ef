"""The routes for the ground store: reading it, and the bytes of its files."""

import base64
import hashlib
import re
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing
from typing import Annotated, Any

import orjson
from fastapi import APIRouter, BackgroundTasks, Header, Query, Request
from fastapi.responses import JSONResponse, Response, StreamingResponse

from downrange import store_messages as m
from downrange.commands import quota
from downrange_files import Files, layout
from downrange_gateway.bodies import FILE_BODY, body_parts
from downrange_gateway.paths import FilePath, NodePath
from downrange_gateway.rights import Bearer, Who, needs, remark
from downrange_gateway.store_search import add_search
from downrange_gateway.store_view import ABOVE, StoreView, as_seen
from downrange_runtime.errors import RefusedError
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service
from downrange_runtime.validation import Strict

PAGE = 1_000


class Room(Strict):
    path: m.StorePath
    size: m.FileSize


async def routes(service: Service, requester: Requester) -> APIRouter:
    files, router = await Files.open(service, requester), APIRouter()
    view = StoreView(files, service.database(layout.TREE_DATABASE))
    _add_files(router, files, view)
    _add_nodes(router, files, view)
    _add_quotas(router, files, requester)
    add_search(router, service.database(layout.TREE_DATABASE))
    return router


def _add_files(router: APIRouter, files: Files, view: StoreView) -> None:
    async def stored_at(who: Bearer, path: str) -> m.StoredFile | None:
        await view.require_readable(who, path, follow=True)
        return await files.stat(path)

    async def require_new(who: Bearer, path: str) -> None:
        if await stored_at(who, path):
            who.require("operate", "Replacing a file")

    async def if_still_new(who: Bearer, path: str, request: Request) -> AsyncIterator[bytes]:
        async for part in body_parts(request):
            yield part
        # Somebody else may have stored it while these bytes arrived.
        await require_new(who, path)

    async def add(
        who: Bearer, path: str, request: Request, size: int | None, sha256: str | None
    ) -> m.StoredFile:
        """For a bearer who may not replace. The same file may be sent again, to no effect."""
        if not (stored := await stored_at(who, path)):
            return await files.put(path, if_still_new(who, path, request), size=size, sha256=sha256)
        if size not in (None, stored.size) or await _sha256_of(request) != stored.sha256:
            who.require("operate", "Replacing a file")
        return stored

    @router.put("/files/{path:store}", openapi_extra=FILE_BODY)
    @needs("publish", filters=True)
    async def put_file(
        who: Who,
        file: FilePath,
        request: Request,
        content_length: Annotated[int | None, Header(ge=0)] = None,
        content_digest: Annotated[str, Header()] = "",
    ) -> Response:
        """Makes missing parents. Replacing a file needs the role `operate`.

        `Content-Digest: sha-256=:…:` is checked.
        """
        who.require_path(file)
        sha256 = _sha256_in(content_digest)
        if who.may("operate"):
            stored = await files.put(file, body_parts(request), size=content_length, sha256=sha256)
            remark(request, size=stored.size, **({} if stored.created else {"replace": True}))
        else:
            stored = await add(who, file, request, content_length, sha256)
            remark(request, size=stored.size)
        return JSONResponse(stored.model_dump(), 201 if stored.created else 200)

    @router.head("/files/{path:store}", include_in_schema=False)
    @router.get("/files/{path:store}")
    @needs("read", filters=True)
    async def get_file(who: Who, file: FilePath, request: Request) -> Response:
        await view.require_readable(who, file, follow=True)
        stored, content = await files.get(file)
        digest = base64.b64encode(bytes.fromhex(stored.sha256 or "")).decode()
        headers = {
            "Content-Type": "application/octet-stream",
            "Content-Length": str(stored.size),
            "Content-Digest": f"sha-256=:{digest}:",
            "ETag": f'"{stored.sha256}"',
            "X-Content-Type-Options": "nosniff",
        }
        if request.method == "HEAD":
            return Response(headers=headers)
        # Reading ahead lets an early failure have its own status.
        first = await anext(content, b"")
        if len(first) == stored.size:
            await content.aclose()
            return Response(first, headers=headers)
        # If the client hangs up, free the bytes at once, and not at the next garbage collection.
        body, closing = _rejoined(first, content), BackgroundTasks()
        closing.add_task(_close, body)
        return StreamingResponse(body, headers=headers, background=closing)

    @router.post("/room")
    @needs("publish", filters=True)
    async def check_room(who: Who, room: Room, request: Request) -> dict[str, bool]:
        """Answers as a `PUT` of this size would, before any byte is sent. It holds nothing."""
        remark(request, **room.model_dump())
        who.require_path(room.path)
        await files.check_room(room.path, room.size)
        return {"fits": True}


def _add_nodes(router: APIRouter, files: Files, view: StoreView) -> None:
    @router.get("/nodes", include_in_schema=False)
    @needs("read", filters=True)
    async def get_root(
        who: Who, after: str = "", limit: Annotated[int | None, Query(ge=0)] = None
    ) -> Any:
        return await get_node(who, "/", after, limit)

    @router.get("/nodes/{path:store}")
    @needs("read", filters=True)
    async def get_node(
        who: Who, node: NodePath, after: str = "", limit: Annotated[int | None, Query(ge=0)] = None
    ) -> Response:
        """A node, with all its children or the first `limit` whose names come after `after`."""
        if who.is_limited and node in ABOVE:
            found, own = await view.above(who, node)
            shown = [as_seen(who, each) for each in own if each.name > after][:limit]
            return JSONResponse(found.model_dump() | {"children": shown})
        await view.require_readable(who, node, follow=False)
        found = await files.node(node)

        async def page(after: str, listed: int) -> list[m.Node]:
            count = PAGE if limit is None else min(PAGE, limit - listed)
            is_wanted = count and found.kind == "container"
            return await files.children(node, after, count) if is_wanted else []

        async def written(children: list[m.Node]) -> AsyncIterator[bytes]:
            yield orjson.dumps(as_seen(who, found))[:-1] + b',"children":['
            listed = 0
            while children:
                yield b"," * bool(listed) + orjson.dumps([as_seen(who, c) for c in children])[1:-1]
                listed += len(children)
                children = await page(children[-1].name, listed) if len(children) == PAGE else []
            yield b"]}"

        if len(first := await page(after, 0)) < PAGE:
            return JSONResponse(
                as_seen(who, found) | {"children": [as_seen(who, c) for c in first]}
            )
        return StreamingResponse(written(first), media_type="application/json")


def _add_quotas(router: APIRouter, files: Files, requester: Requester) -> None:
    @router.get("/quotas")
    @needs("read", filters=True)
    async def quotas(who: Who) -> dict[str, list[m.QuotaState]]:
        return {"quotas": [each for each in await files.quotas() if who.sees_path(each.path)]}

    @router.delete("/quotas/{path:store}")
    @needs("operate", filters=True)
    async def unset_quota(who: Who, node: NodePath) -> m.QuotaState:
        who.require_path(node)
        return await requester.ask(quota.SET, path=node, quota=None)


def _sha256_in(header: str) -> str | None:
    if not (found := re.search(r"sha-256=([^,]*)", header, re.IGNORECASE)):
        return None
    try:
        return base64.b64decode(found[1].strip(": "), validate=True).hex()
    except ValueError:
        raise RefusedError("Content-Digest must be sha-256=:BASE64:", code="invalid") from None


async def _sha256_of(request: Request) -> str:
    digest = hashlib.sha256()
    async for part in body_parts(request):
        digest.update(part)
    return digest.hexdigest()


async def _close(body: AsyncGenerator[bytes, None]) -> None:
    await body.aclose()


async def _rejoined(first: bytes, rest: AsyncGenerator[bytes, None]) -> AsyncGenerator[bytes, None]:
    async with aclosing(rest):
        yield first
        async for each in rest:
            yield each
