"""Locks kept by the broker. A lock is released when its holder's connection or node is lost.

The holder is the only live consumer of a durable queue. An exclusive queue would be simpler, but
RabbitMQ 4.2 keeps one whose node is gone, and lets nobody else have it.
"""

import asyncio
import random
from collections.abc import AsyncIterator, Awaitable
from contextlib import asynccontextmanager, suppress

from downrange_runtime.bus import Bus, Inbox
from downrange_runtime.errors import UnavailableError
from downrange_runtime.topology import Message, Queue

KNOCK_S = 2
# A holder that leaves this many probes unacknowledged counts as gone.
_PREFETCH = 1_000


@asynccontextmanager
async def holding(bus: Bus, name: str) -> AsyncIterator[Awaitable[None]]:
    """Raises `locked` if another holds it. The awaitable that it yields raises if it is lost."""
    if (readers := await _count_lost_readers(bus, name)) is not None:
        async with bus.subscribe(Queue(name, lossy=True), _PREFETCH) as inbox:
            if await bus.count_consumers(name) == readers + 1:
                answering = asyncio.create_task(_take_knocks(inbox))
                try:
                    yield answering
                finally:
                    answering.cancel()
                    await asyncio.gather(answering, return_exceptions=True)
                return
        # Two tried at the same time. A random wait keeps them from colliding again.
        await asyncio.sleep(random.uniform(0, 0.3))
    raise UnavailableError(f"Another connection holds {name}.", code="locked")


async def _count_lost_readers(bus: Bus, name: str) -> int | None:
    """None if one is alive. The broker still counts a lost node's, which take no probe."""
    if not await bus.count_consumers(name):
        return 0
    with suppress(TimeoutError, UnavailableError):
        async with asyncio.timeout(KNOCK_S):
            if not await bus.is_blocked():
                await bus.publish("", Message(name, b""))
                # Counted anew: the probe also stays if the holder has let go meanwhile.
                if (depth := await bus.depth(name)) and depth.messages:
                    return depth.consumers
    return None


async def _take_knocks(inbox: Inbox) -> None:
    while True:
        [knock] = await inbox.take()
        await knock.ack()
