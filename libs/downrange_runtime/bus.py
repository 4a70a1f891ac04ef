"""The one door to RabbitMQ. Each call is one attempt, on a connection that is opened as needed."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from typing import Self

import aio_pika
from aio_pika import exceptions
from aio_pika.abc import (
    AbstractChannel,
    AbstractConnection,
    AbstractIncomingMessage,
    AbstractQueue,
)

from downrange_runtime.errors import RefusedError, UnavailableError, address
from downrange_runtime.topology import DEAD_LETTERS, EXCHANGES, Message, Queue, Split

CONNECT_TIMEOUT_S = 10
CONFIRM_TIMEOUT_S = 60


@contextmanager
def _translated(url: str) -> Iterator[None]:
    where = f"RabbitMQ at {address(url)}"
    try:
        yield
    except exceptions.PublishError:
        raise UnavailableError(
            f"{where} has no queue for this message: its service has never run there.",
            code="unroutable",
        ) from None
    except (exceptions.AuthenticationError, exceptions.ProbableAuthenticationError):
        raise UnavailableError(
            f"{where} refused the user or password in DOWNRANGE_AMQP_URL.", code="unauthorized"
        ) from None
    except exceptions.ChannelPreconditionFailed as error:
        raise RefusedError(f"{where} refused: {error}") from None
    except exceptions.CONNECTION_EXCEPTIONS as error:
        cause = str(error) or type(error).__name__
        raise UnavailableError(f"{where} does not answer: {cause}") from None
    except asyncio.CancelledError:
        # aiormq also cancels the calls that wait on a connection when it is lost.
        if (task := asyncio.current_task()) and task.cancelling():
            raise
        raise UnavailableError(f"{where} closed the connection.") from None


class _Link:
    def __init__(self, url: str) -> None:
        self._url = url
        self._connection: AbstractConnection | None = None
        self._opening = asyncio.Lock()

    async def channel(self) -> AbstractChannel:
        async with self._opening, asyncio.timeout(CONNECT_TIMEOUT_S):
            if self._connection is None or not self._connection.connected.is_set():
                await self.close()
                self._connection = await aio_pika.connect(self._url)
            return await self._connection.channel(on_return_raises=True)

    async def close(self) -> None:
        if self._connection is not None:
            with suppress(UnavailableError), _translated(self._url):
                await asyncio.wait_for(self._connection.close(), 2)


@dataclass(frozen=True, slots=True)
class Delivery:
    message: Message
    _raw: AbstractIncomingMessage
    _url: str

    async def ack(self) -> None:
        with _translated(self._url):
            await self._raw.ack()

    async def discard(self) -> None:
        """Leave it to the broker to move the message to the dead letters."""
        with _translated(self._url):
            await self._raw.reject(requeue=False)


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
        with _translated(self._url):
            if tag := self._tag:
                self._tag = None
                await self._queue.cancel(tag)
            await self._channel.set_qos(prefetch_count=count)
            self._tag = await self._queue.consume(self._arrived)
        self.prefetch = count

    async def take(self, most: int = 1, most_bytes: int = 0) -> list[Delivery]:
        """Wait for one message, and add those behind it that have come and fit."""
        while not self._waiting and not self._lost:
            self._changed.clear()
            await self._changed.wait()
        if self._lost:
            raise UnavailableError(f"RabbitMQ at {address(self._url)} ended the subscription.")
        taken = [self._waiting.popleft()]
        size = len(taken[0].message.body)
        while self._waiting and len(taken) < most:
            size += len(self._waiting[0].message.body)
            if size > most_bytes:
                break
            taken.append(self._waiting.popleft())
        return taken

    def peek(self) -> Message | None:
        return self._waiting[0].message if self._waiting else None

    async def _arrived(self, raw: AbstractIncomingMessage) -> None:
        message = Message(
            raw.routing_key or "",
            raw.body,
            raw.content_type,
            raw.headers,
            raw.message_id,
            raw.correlation_id,
            raw.reply_to,
            exchange=raw.exchange or "",
            redelivered=bool(raw.redelivered),
        )
        self._waiting.append(Delivery(message, raw, self._url))
        self._changed.set()

    def _end(self, *_: object) -> None:
        self._lost = True
        self._changed.set()


class Bus:
    def __init__(self, url: str) -> None:
        if not url.startswith(("amqp://", "amqps://")):
            raise RefusedError("DOWNRANGE_AMQP_URL must start with amqp:// or amqps://.")
        self._url = url
        # A broker under pressure blocks publishing connections; acknowledgements must still pass.
        self._out, self._in = _Link(url), _Link(url)
        self._publisher: AbstractChannel | None = None
        self._opening = asyncio.Lock()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._in.close()
        await self._out.close()

    async def ping(self) -> None:
        with _translated(self._url):
            await (await self._in.channel()).close()

    async def publish(self, exchange: str, message: Message, *, mandatory: bool = True) -> None:
        """Return once the broker has confirmed. If `mandatory`, some queue must take it."""
        outgoing = aio_pika.Message(
            message.body,
            content_type=message.content_type,
            headers=dict(message.headers),
            delivery_mode=aio_pika.DeliveryMode.PERSISTENT,
            message_id=message.message_id,
            correlation_id=message.correlation_id,
            reply_to=message.reply_to,
            expiration=message.expires_s,
        )
        with _translated(self._url):
            async with self._opening:
                if self._publisher is None or self._publisher.is_closed:
                    self._publisher = await self._out.channel()
            channel = self._publisher
            target = channel.default_exchange
            if exchange:
                target = await channel.get_exchange(exchange, ensure=False)
            await target.publish(
                outgoing, message.routing_key, mandatory=mandatory, timeout=CONFIRM_TIMEOUT_S
            )

    async def declare(self, *parts: Queue | Split) -> None:
        """Declare the exchanges, the dead-letter queue and `parts`."""
        with _translated(self._url):
            async with await self._in.channel() as channel:
                for name in EXCHANGES:
                    await channel.declare_exchange(name, "topic", durable=True)
                for part in Queue(DEAD_LETTERS), *parts:
                    if isinstance(part, Split):
                        await _declare_split(channel, part)
                    else:
                        await _declare_queue(channel, part)

    @asynccontextmanager
    async def subscribe(self, queue: Queue, prefetch: int) -> AsyncIterator[Inbox]:
        with _translated(self._url):
            channel = await self._in.channel()
        try:
            with _translated(self._url):
                inbox = Inbox(self._url, channel, await _declare_queue(channel, queue))
                channel.close_callbacks.add(inbox._end)
                underlay = await channel.get_underlay_channel()
                underlay.on_consumer_cancel_callbacks.add(inbox._end)
            await inbox.fetch_ahead(prefetch)
            yield inbox
        finally:
            with suppress(UnavailableError), _translated(self._url):
                await asyncio.wait_for(channel.close(), 2)


async def _declare_queue(channel: AbstractChannel, queue: Queue) -> AbstractQueue:
    private = not queue.name
    declared = await channel.declare_queue(
        queue.name,
        durable=not private,
        exclusive=private,
        auto_delete=private,
        arguments=queue.arguments,
    )
    for key in queue.keys if queue.exchange else ():
        await declared.bind(queue.exchange, key)
    return declared


async def _declare_split(channel: AbstractChannel, split: Split) -> None:
    # A topic binding cannot say "all but", and an alternate exchange on the public exchange
    # would break clients that declare it plainly. So an inner exchange carries the argument.
    rest = await channel.declare_exchange(
        f"{split.exchange}.rest", "fanout", durable=True, internal=True
    )
    inner = await channel.declare_exchange(
        f"{split.exchange}.split",
        "topic",
        durable=True,
        internal=True,
        arguments={"alternate-exchange": rest.name},
    )
    await (await _declare_queue(channel, split.rest)).bind(rest)
    matching = await _declare_queue(channel, split.matching)
    for key in split.matching.keys:
        await matching.bind(inner, key)
    await inner.bind(split.exchange, "#")
