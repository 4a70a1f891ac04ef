"""Where a subscription's messages come from: a queue of the broker, or a stream of the gateway."""

import asyncio
from collections.abc import Mapping
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol

from downrange.server_events import HEARTBEAT_S, read_server_events
from downrange_runtime.bus import Bus, Delivery, Inbox
from downrange_runtime.errors import RefusedError, UnavailableError
from downrange_runtime.topology import Message, Queue

if TYPE_CHECKING:
    from downrange.http import Gateway


class Source(Protocol):
    name: str
    """For the log."""

    async def open(self) -> object:
        """Return once nothing that is published will be missed."""

    async def next(self) -> Message:
        """After an `UnavailableError`, the next call opens it again."""

    async def acknowledge(self) -> None:
        """The last message has been dealt with."""

    async def close(self) -> None: ...


class QueueSource:
    def __init__(self, bus: Bus, queue: Queue) -> None:
        self.name, self._bus, self._queue = queue.name, bus, queue
        self._open = AsyncExitStack()
        self._inbox: Inbox | None = None
        self._in_hand: Delivery | None = None

    async def open(self) -> Inbox:
        await self._open.aclose()
        try:
            await self._bus.declare()
        except UnavailableError as error:
            # An account that may only read finds the exchanges there.
            if error.code != "forbidden":
                raise
        try:
            self._inbox = await self._subscribe(replace(self._queue, lossy=True))
        except RefusedError:
            # A queue of the first release keeps its arguments. The broker's policy bounds it.
            self._inbox = await self._subscribe(self._queue)
        return self._inbox

    async def next(self) -> Message:
        try:
            await self.acknowledge()
            [self._in_hand] = await (self._inbox or await self.open()).take()
        except UnavailableError:
            self._inbox = None
            raise
        return self._in_hand.message

    async def acknowledge(self) -> None:
        delivery, self._in_hand = self._in_hand, None
        if delivery:
            # If the connection is lost, the broker sends the message again.
            with suppress(UnavailableError):
                await delivery.ack()

    async def close(self) -> None:
        await self._open.aclose()

    async def _subscribe(self, queue: Queue) -> Inbox:
        return await self._open.enter_async_context(self._bus.subscribe(queue, 16))


class StreamSource:
    """A task reads the stream, because a caller that stops waiting for it would else end it."""

    def __init__(self, gateway: "Gateway", path: str, query: Mapping[str, Any], event: str) -> None:
        self.name, self._gateway, self._query, self._event = path, gateway, query, event
        self._reader: asyncio.Task[None] | None = None
        self._is_open, self._message = False, list[Message]()
        self._changed, self._taken = asyncio.Event(), asyncio.Event()

    async def open(self) -> None:
        await self.close()
        self._is_open = False
        self._reader = reader = asyncio.create_task(self._read())
        reader.add_done_callback(lambda _: self._changed.set())
        try:
            while not self._is_open:
                await self._wait(reader)
        except BaseException:
            await self.close()
            raise

    async def next(self) -> Message:
        while not self._message:
            await (self._wait(self._reader) if self._reader else self.open())
        self._taken.set()
        return self._message.pop()

    async def acknowledge(self) -> None:
        """A stream never repeats a message."""

    async def close(self) -> None:
        reader, self._reader = self._reader, None
        if reader:
            reader.cancel()
            await asyncio.gather(reader, return_exceptions=True)

    async def _wait(self, reader: asyncio.Task[None]) -> None:
        if reader.done():
            self._reader = None
            reader.result()
            raise UnavailableError("The gateway ended the stream.")
        self._changed.clear()
        await self._changed.wait()

    async def _read(self) -> None:
        async with self._gateway.stream(
            "GET", self.name, self._query, timeout=3 * HEARTBEAT_S
        ) as response:
            self._is_open = True
            self._changed.set()
            async for event, data in read_server_events(response.aiter_bytes()):
                if event == self._event:
                    self._message.append(Message("", data))
                    self._taken.clear()
                    self._changed.set()
                    # Reading no further leaves the backlog in the broker.
                    await self._taken.wait()
