"""Uploading a file for the gateway to read, as the console does."""

import asyncio
from collections.abc import AsyncIterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import httpx
import orjson

if TYPE_CHECKING:
    from downrange.http import Gateway

_CHUNK_BYTES = 2**20
# The gateway answers only once it has read and stored the whole file.
_TIMEOUT = httpx.Timeout(3_600, connect=10)


async def upload(
    gateway: "Gateway", route: str, path: Path, options: Mapping[str, Any]
) -> dict[str, Any]:
    with path.open("rb") as file:

        async def chunks() -> AsyncIterator[bytes]:
            while chunk := await asyncio.to_thread(file.read, _CHUNK_BYTES):
                yield chunk

        query = {"name": path.name, **options}
        async with gateway.stream("POST", route, query, content=chunks(), timeout=_TIMEOUT) as sent:
            return dict(orjson.loads(await sent.aread()))
