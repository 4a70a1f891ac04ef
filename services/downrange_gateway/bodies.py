"""Reading the bodies of requests, within limits."""

import asyncio
from collections.abc import AsyncIterator

from starlette.requests import ClientDisconnect, Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from downrange_formats.limits import MAX_MESSAGE_BYTES
from downrange_runtime.errors import RefusedError
from downrange_runtime.validation import check_request_size

STALLED_S = 120
_BYTES = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}
# For the OpenAPI document, on a route that reads its body as a stream.
FILE_BODY = {"requestBody": {"content": _BYTES}}


async def body_parts(request: Request) -> AsyncIterator[bytes]:
    """The body as it arrives, of any length: the caller sets the limit."""
    request.state.is_streamed = True
    stream = request.stream()
    while True:
        try:
            # A sender that has vanished without a word would hold its reservation for ever.
            async with asyncio.timeout(STALLED_S):
                chunk = await anext(stream, None)
        except (ClientDisconnect, TimeoutError):
            raise RefusedError("The upload broke off.", code="incomplete") from None
        if chunk is None:
            return
        yield chunk


class LimitJson:
    """Every body that is not read through `body_parts` is parsed whole, and so has a limit."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        state = scope.setdefault("state", {})

        async def limited() -> Message:
            # A streamed answer to a GET calls this only to learn that the client has hung up.
            if state.get("is_streamed") or scope.get("method", "GET") == "GET":
                return await receive()
            body = await _whole(Request(scope, receive))
            return {"type": "http.request", "body": body}

        await self._app(scope, limited, send)


async def _whole(request: Request) -> bytes:
    _check_length(int(request.headers.get("content-length", 0)))
    body = bytearray()
    async for part in body_parts(request):
        body += part
        _check_length(len(body))
    check_request_size(whole := bytes(body), "The body")
    return whole


def _check_length(size: int) -> None:
    if size > MAX_MESSAGE_BYTES:
        raise RefusedError(
            f"The body has more than {MAX_MESSAGE_BYTES:,} bytes, which is the limit.",
            code="too_large",
        )


async def whole_body(request: Request, most_bytes: int) -> bytes:
    parts, size = [], 0
    async for part in body_parts(request):
        check_size(size := size + len(part), most_bytes)
        parts.append(part)
    return b"".join(parts)


def check_size(size: int, most_bytes: int) -> None:
    if size > most_bytes:
        raise RefusedError(
            f"The message has more than {most_bytes:,} bytes, which is the limit. "
            "Send it in parts.",
            code="too_large",
        )
