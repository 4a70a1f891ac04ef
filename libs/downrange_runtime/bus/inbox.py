"""Messages as they come from a queue, and settling them."""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass

from aio_pika.abc import AbstractChannel, AbstractIncomingMessage, AbstractQueue

from downrange_runtime import tracing
from downrange_runtime.bus.link import CLOSE_TIMEOUT_S, translated, uncut
from downrange_runtime.errors import DownrangeError, UnavailableError, address
from downrange_runtime.topology import FIRST_EXCHANGE, FIRST_KEY, SENT, Message


@dataclass(frozen=True, slots=True)
class Delivery:
    message: Message
    _raw: AbstractIncomingMessage
    _url: str

    async def ack(self, *, and_earlier: bool = False) -> None:
        with translated(self._url):
            await self._raw.ack(multiple=and_earlier)

    async def discard(self) -> None:
        """Leave it to the broker to move the message to the dead letters."""
        with translated(self._url):
            await self._raw.reject(requeue=False)

    @property
    def sent_s(self) -> float:
        """When it was published, if its sender or the broker says so, and else now."""
        sent_ms, now = self.message.headers.get(SENT), time.time()
        return min(now, sent_ms / 1000) if isinstance(sent_ms, int) else now


def received(raw: AbstractIncomingMessage, url: str) -> Delivery:
    headers, exchange, key = raw.headers, raw.exchange or "", raw.routing_key or ""
    # Only an account that may write to any queue can use the default exchange, and so claim this.
    if not exchange and FIRST_KEY in headers:
        exchange, key = str(headers.get(FIRST_EXCHANGE, "")), str(headers[FIRST_KEY])
    message = Message(
        key,
        raw.body,
        raw.content_type,
        headers,
        raw.message_id,
        raw.correlation_id,
        raw.reply_to,
        exchange=exchange,
        redelivered=bool(raw.redelivered),
        trace=tracing.adopt(headers.get(tracing.HEADER), raw.message_id),
    )
    return Delivery(message, raw, url)


def take_batch(waiting: deque[Delivery], most: int, most_bytes: int) -> list[Delivery]:
    """The first, and those behind it that fit."""
    taken = [waiting.popleft()]
    size = len(taken[0].message.body)
    while waiting and len(taken) < most:
        size += len(waiting[0].message.body)
        if size > most_bytes:
            break
        taken.append(waiting.popleft())
    return taken


class Inbox:
    """The messages of one queue, in order. What is not acknowledged returns to the queue."""

    def __init__(self, url: str, channel: AbstractChannel, queue: AbstractQueue) -> None:
        self.name = queue.name
        self.prefetch = 0
        self._url, self._channel, self._queue = url, channel, queue
        self._waiting: deque[Delivery] = deque()
        self._changed = asyncio.Event()
        self._tag: str | None = None
        self._lost = False

    async def fetch_ahead(self, count: int) -> None:
        """A quorum queue takes a new prefetch count only from a new consumer."""
        with translated(self._url):
            await self._cancel()
            await uncut(self._channel.set_qos(prefetch_count=count))
            self._tag = await uncut(self._queue.consume(self._arrived))
        self.prefetch = count

    async def rest(self, until: Callable[[], Awaitable[object]]) -> None:
        """Leave new messages in the broker meanwhile. The queue must be one that `rests`."""
        with translated(self._url):
            await self._cancel()
        await until()
        with translated(self._url):
            self._tag = await uncut(self._queue.consume(self._arrived))

    async def wait(self) -> None:
        """Until a message has come, or none can."""
        while not self._waiting and not self._lost:
            self._changed.clear()
            await self._changed.wait()

    async def take(self, most: int = 1, most_bytes: int = 0) -> list[Delivery]:
        """Wait for one message, and add those behind it that have come and fit."""
        await self.wait()
        if self._lost:
            raise UnavailableError(f"RabbitMQ at {address(self._url)} ended the subscription.")
        return take_batch(self._waiting, most, most_bytes)

    def peek(self) -> Message | None:
        return self._waiting[0].message if self._waiting else None

    async def stop(self) -> None:
        """Take no more. What is on its way goes back to the queue ahead of what has come."""
        with suppress(DownrangeError), translated(self._url):
            async with asyncio.timeout(CLOSE_TIMEOUT_S):
                await self._cancel()

    async def flush(self) -> None:
        """A closing channel may drop its last acknowledgements. This is answered after them.

        Unlike `stop`, it leaves all that is unacknowledged to go back at once, and so in order.
        """
        with suppress(DownrangeError), translated(self._url):
            async with asyncio.timeout(CLOSE_TIMEOUT_S):
                await uncut(self._channel.declare_queue(self.name, passive=True))

    def lose(self, *_: object) -> None:
        self._lost = True
        self._changed.set()

    async def _cancel(self) -> None:
        if tag := self._tag:
            self._tag = None
            await uncut(self._queue.cancel(tag))

    async def _arrived(self, raw: AbstractIncomingMessage) -> None:
        self._waiting.append(received(raw, self._url))
        self._changed.set()
