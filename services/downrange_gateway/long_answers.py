"""Answers that hold on to something while they are written, such as a queue or a budget's share.

A `StreamingResponse` sends its status before its generator starts, and leaves an abandoned
generator to the garbage collector. Here a failure has its own status until `start`, and
`async with` ends with the request.
"""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

from fastapi import Response
from starlette.types import Receive, Scope, Send

from downrange_runtime.errors import RefusedError

# The second one tells nginx to pass on each part as it comes.
_UNBUFFERED = [(b"cache-control", b"no-store"), (b"x-accel-buffering", b"no")]


class Reply:
    def __init__(self, receive: Receive, send: Send) -> None:
        self._receive, self._send = receive, send
        self.has_started = False

    async def start(self, status: int, media_type: str) -> None:
        headers = [(b"content-type", media_type.encode()), *_UNBUFFERED]
        await self._send({"type": "http.response.start", "status": status, "headers": headers})
        self.has_started = True

    async def write(self, part: bytes, *, is_last: bool = False) -> None:
        """It waits while the reader is behind."""
        await self._send({"type": "http.response.body", "body": part, "more_body": not is_last})

    async def until_hung_up(self, work: Coroutine[Any, Any, None]) -> None:
        """Do the work, unless the caller leaves first. The request's body must have been read."""
        tasks = asyncio.create_task(work), asyncio.create_task(self._hang_up())
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for each in tasks:
                each.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        if not tasks[0].cancelled():
            tasks[0].result()
        elif not self.has_started:
            raise RefusedError("The caller left before the answer.", code="incomplete")

    async def _hang_up(self) -> None:
        while (await self._receive())["type"] != "http.disconnect":
            pass


class LongAnswer(Response):
    def __init__(self, answer: Callable[[Reply], Awaitable[None]]) -> None:
        super().__init__()
        self._answer = answer

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        reply = Reply(receive, send)
        await self._answer(reply)
        await reply.write(b"", is_last=True)
