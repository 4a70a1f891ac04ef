"""Server-sent events, as the gateway writes them and the client reads them."""

from collections.abc import AsyncIterator
from typing import Any

import orjson

EVENT_STREAM = "text/event-stream"
# This comment lets both ends, and any proxy between them, tell a quiet stream from a lost one.
HEARTBEAT, HEARTBEAT_S = b":\n\n", 10


def server_event(name: str, data: Any) -> bytes:
    """Compact JSON has no line break, so no text in it can end the event."""
    return b"event: %s\ndata: %s\n\n" % (name.encode(), orjson.dumps(data))


async def read_server_events(chunks: AsyncIterator[bytes]) -> AsyncIterator[tuple[str, bytes]]:
    """Each whole event's name and data."""
    name, data = "", list[bytes]()
    async for line in _lines(chunks):
        field, _, value = line.partition(b":")
        if field == b"event":
            name = value.strip().decode(errors="replace")
        elif field == b"data":
            data.append(value.removeprefix(b" "))
        elif not line:
            if data:
                yield name, b"\n".join(data)
            name, data = "", []


async def _lines(chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    # httpx's own lines also end at separators, such as U+2028, that a sample's text may hold.
    begun: list[bytes] = []
    async for chunk in chunks:
        *ended, rest = chunk.split(b"\n")
        for each in ended:
            yield b"".join([*begun, each]).removesuffix(b"\r")
            begun.clear()
        begun.append(rest)
