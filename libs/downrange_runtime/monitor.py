"""The monitoring port. It runs on the service's event loop, so a hung service fails liveness."""

import asyncio
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from functools import partial
from http import HTTPStatus
from typing import TypeAlias

from downrange_runtime.errors import DownrangeError, RefusedError
from downrange_runtime.logs import get_logger

log = get_logger(__name__)

VARIABLE = "DOWNRANGE_MONITOR"
REQUEST_S = 15
Page: TypeAlias = Callable[[], Awaitable[tuple[int, str, bytes]]]
"""Gives a status, a content type and a body."""


@asynccontextmanager
async def open_monitor(pages: Mapping[str, Page]) -> AsyncIterator[str | None]:
    """Listen where `DOWNRANGE_MONITOR` says, if it is set, and give the address. Port 0 is any."""
    if not (where := os.environ.get(VARIABLE)):
        yield None
        return
    host, _, port = where.rpartition(":")
    if not host or not port.isdecimal() or int(port) > 65_535:
        raise RefusedError(f"{VARIABLE} must be HOST:PORT, as 127.0.0.1:9100, and is {where!r}.")
    try:
        server = await asyncio.start_server(partial(_answer, pages), host.strip("[]"), int(port))
    except OSError as error:
        raise DownrangeError(f"Cannot listen on {where} ({VARIABLE}): {error}") from None
    where = f"{host}:{server.sockets[0].getsockname()[1]}"
    log.info("monitor_listening", address=where)
    try:
        yield where
    finally:
        server.close()


async def _answer(
    pages: Mapping[str, Page], reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    unfinished = OSError, EOFError, ValueError, asyncio.LimitOverrunError, asyncio.CancelledError
    with suppress(*unfinished):
        async with asyncio.timeout(REQUEST_S):
            method, target, _ = (await reader.readuntil(b"\r\n\r\n")).decode().split(" ", 2)
            page = pages.get(target.partition("?")[0])
            if page and method in ("GET", "HEAD"):
                status, kind, body = await page()
            else:
                status, kind = 405 if page else 404, "text/plain"
                body = f"GET one of {', '.join(pages)}\n".encode()
            head = (
                f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\nContent-Type: {kind}\r\n"
                f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
            )
            writer.write(head.encode() + (b"" if method == "HEAD" else body))
            await writer.drain()
    writer.close()
