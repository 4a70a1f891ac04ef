"""The one door to RabbitMQ. Each call is one attempt, on a connection that is opened as needed."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self, cast

import aio_pika
import aiormq
from aio_pika.abc import AbstractChannel
from aio_pika.exceptions import ChannelNotFoundEntity
from pamqp.commands import Basic
from pamqp.encode import field_table

from downrange_formats.limits import MAX_MESSAGE_BYTES
from downrange_runtime import tracing
from downrange_runtime.bus.declaring import declare_all, declare_queue
from downrange_runtime.bus.inbox import Delivery, Inbox, received
from downrange_runtime.bus.link import (
    CONNECT_TIMEOUT_S,
    Link,
    close_soon,
    node_urls,
    start,
    translated,
    uncut,
)
from downrange_runtime.bus.outbox import Outbox
from downrange_runtime.bus.sentinel import Sentinel
from downrange_runtime.errors import DiskFullError, DownrangeError, RefusedError, UnavailableError
from downrange_runtime.topology import (
    FIRST_EXCHANGE,
    FIRST_KEY,
    OWN,
    PROBE,
    SENT,
    Message,
    Queue,
    Split,
)

__all__ = ["Bus", "Delivery", "Depth", "Inbox"]

CONFIRM_TIMEOUT_S = 60
_SMALL_BYTES = 2**16
ONLOOKERS_WAIT_S = 0.5
# All properties share one frame of 128 KiB. The broker ends the connection over a larger one.
MAX_HEADER_BYTES = 120 * 2**10


class Depth(NamedTuple):
    messages: int
    """Those that wait. What a consumer has fetched ahead is not among them."""
    consumers: int


class Bus:
    def __init__(self, url: str, *, heartbeat_s: int | None = None) -> None:
        """A silent connection ends after some three heartbeats. One in the URL comes first."""
        self._url = url
        # A broker under pressure blocks publishing connections; acknowledgements must still pass.
        self._out, self._in = Link(url, heartbeat_s), Link(url, heartbeat_s)
        self._sentinel: Sentinel | None = None
        if len(nodes := node_urls(url, heartbeat_s)) > 1:
            self._sentinel = Sentinel(nodes, (self._out, self._in), Bus)
        self._publisher: AbstractChannel | None = None
        self._opened_at, self._in_flight = 0.0, Counter[AbstractChannel]()
        self._keeps_channel_until, self._awaiting_channel = 0.0, 0
        self._opening, self._alone = asyncio.Lock(), asyncio.Lock()
        self._outbox = Outbox(partial(self.publish, mandatory=False))
        self.overflows = Counter[str]()
        """By exchange, the messages that some subscriber's queue did not take."""

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        self._outbox.close()
        if self._sentinel:
            await self._sentinel.close()
        await asyncio.gather(self._in.close(), self._out.close())

    async def ping(self) -> None:
        async with self._channel():
            pass

    async def is_blocked(self) -> bool:
        return await self._out.is_blocked()

    async def block(self) -> UnavailableError | None:
        """Why the broker blocks publishers. It tells only those that have tried to publish."""
        if not await self.is_blocked():
            return None
        if "disk" in self._out.block_reason:
            return DiskFullError("RabbitMQ's disk is nearly full, and it blocks publishers.")
        return UnavailableError(
            "RabbitMQ is short of memory, and blocks publishers.", code="blocked"
        )

    async def prove(self, limit_s: float) -> None:
        """Raises unless a durable queue takes a message.

        A broker whose disk was full may go on answering all else, and never confirm again.
        """
        failure = UnavailableError("RabbitMQ does not answer.")
        with suppress(TimeoutError):
            async with asyncio.timeout(limit_s):
                await self.ping()
                cause = "RabbitMQ answers, but confirms no message for a durable queue."
                failure = UnavailableError(cause, code="unconfirmed")
                if not await self.is_blocked():
                    await self.probe()
                # A broker may confirm the message that it answers with its block.
                if not await self.is_blocked():
                    return
        raise await self.block() or failure

    async def probe(self) -> None:
        """Return once a durable queue has taken a message."""
        try:
            await self.publish("", Message(PROBE.name, b""))
        except UnavailableError as error:
            if error.code != "unroutable":
                raise
            await self.declare(PROBE)
            await self.publish("", Message(PROBE.name, b""))

    async def depth(self, queue: str) -> Depth | None:
        """None if there is no such queue."""
        async with self._channel() as channel:
            with translated(self._url), suppress(ChannelNotFoundEntity):
                declared = await uncut(channel.declare_queue(queue, passive=True))
                found = declared.declaration_result
                return Depth(found.message_count or 0, found.consumer_count or 0)
        return None

    async def count_consumers(self, queue: str) -> int | None:
        return depth.consumers if (depth := await self.depth(queue)) else None

    async def publish(self, exchange: str, message: Message, *, mandatory: bool = True) -> None:
        """Return once the broker has confirmed. If `mandatory`, some queue must take it.

        A subscriber's full queue does not hold it up. A message that the broker will never take,
        as one that is too large, raises `RefusedError`.
        """
        await self._offer(exchange, message, mandatory, is_news=not mandatory)

    async def _offer(self, exchange: str, message: Message, mandatory: bool, is_news: bool) -> None:
        try:
            if self._sentinel and is_news:
                await self._publish_past_lost_nodes(exchange, message, mandatory)
            else:
                await self._publish(exchange, message, mandatory)
        except UnavailableError as error:
            if error.code != "nacked" or not (is_news or exchange in OWN):
                raise
            # The broker does not say which queue refused, so ours get it again by themselves.
            if exchange in OWN:
                await self._publish(OWN[exchange], message, mandatory)
            self.overflows[exchange] += 1

    async def is_heard(self, exchange: str, message: Message) -> bool:
        """As `tell`. False if it is known that no queue is bound to take it."""
        try:
            await self.tell(exchange, message, reports_unheard=True)
        except UnavailableError as error:
            if error.code != "unroutable":
                raise
            return False
        return True

    async def _publish_past_lost_nodes(
        self, exchange: str, message: Message, mandatory: bool = False
    ) -> None:
        """RabbitMQ 4.2 keeps the private queues of a node that has gone silent, and tries for
        seconds to reach them with each message. The other queues have it long before that.
        """
        sending = start(self._publish(exchange, message, mandatory, may_keep=True))
        # A large message is slow by itself, and may yet be refused.
        limit_s = ONLOOKERS_WAIT_S if len(message.body) < 2**20 else None
        await asyncio.wait([sending], timeout=limit_s)
        if sending.done():
            sending.result()
            return
        # A new channel would stand still for those seconds, when it first met such a queue.
        self._keeps_channel_until = time.monotonic() + CONFIRM_TIMEOUT_S
        if exchange in OWN:
            await self._publish(OWN[exchange], message, mandatory=False)
        else:
            # It follows the message, so its confirm shows that our own node is not the silent one.
            await self.probe()

    async def tell(self, exchange: str, message: Message, *, reports_unheard: bool = False) -> None:
        """Publish news that need not reach anyone, and must not hold up work on a backlog.

        While the broker's disk is nearly full it waits in memory, and may be lost; see `outbox`.
        """
        while not isinstance(await self.block(), DiskFullError):
            if self._outbox.is_empty:
                await self._offer(exchange, message, reports_unheard, is_news=True)
                return
            await asyncio.sleep(0.1)
        traced = replace(message, trace=message.trace or tracing.current() or "")
        self.overflows.update(self._outbox.add(exchange, traced))

    async def hand_to(self, queue: str, message: Message) -> None:
        """Publish to one queue, whose reader sees the exchange and the key that it first had."""
        route = {FIRST_EXCHANGE: message.exchange, FIRST_KEY: message.routing_key}
        # The broker would route by CC and BCC.
        headers = {k: v for k, v in message.headers.items() if k not in ("CC", "BCC")} | route
        await self.publish("", replace(message, routing_key=queue, headers=headers))

    async def _publish(
        self, exchange: str, message: Message, mandatory: bool, may_keep: bool = False
    ) -> None:
        trace = message.trace or tracing.current() or tracing.new_id()
        headers = {**message.headers, tracing.HEADER: trace, SENT: time.time_ns() // 10**6}
        # aio-pika's own message class would double the time that a small message takes.
        properties = Basic.Properties(
            content_type=message.content_type,
            headers=headers,
            delivery_mode=aio_pika.DeliveryMode.PERSISTENT,
            priority=0,
            message_id=message.message_id,
            correlation_id=message.correlation_id,
            reply_to=message.reply_to,
            expiration=None if message.expires_s is None else str(int(message.expires_s * 1000)),
        )
        if message.headers and (size := len(field_table(headers))) > MAX_HEADER_BYTES:
            raise RefusedError(
                f"The headers have {size:,} bytes; the limit is {MAX_HEADER_BYTES:,}.",
                code="too_large",
            )

        async def send(channel: AbstractChannel) -> None:
            with translated(self._url):
                try:
                    underlay = cast(aiormq.Channel, await channel.get_underlay_channel())
                    await underlay.basic_publish(
                        message.body,
                        exchange=exchange,
                        routing_key=message.routing_key,
                        properties=properties,
                        mandatory=mandatory,
                        timeout=CONFIRM_TIMEOUT_S,
                        # Large messages queue here, where a timeout still withdraws them.
                        wait=len(message.body) > _SMALL_BYTES,
                    )
                except TimeoutError:
                    await self._give_up(channel)
                    raise

        if len(message.body) <= MAX_MESSAGE_BYTES:
            try:
                async with self._publishing(may_keep) as shared:
                    await send(shared)
                return
            except DownrangeError as error:
                if not isinstance(error, RefusedError) and error.code != "forbidden":
                    raise
        # The broker refuses a message by closing its channel, which fails all others on it too.
        # Only on a channel of its own can a message be sure that a refusal is meant for it.
        async with self._alone, self._channel(self._out) as own:
            await send(own)

    async def _give_up(self, channel: AbstractChannel) -> None:
        """A channel whose confirm is overdue may never confirm again, and so may its node."""
        if channel is self._publisher and not await self.is_blocked():
            if self._sentinel and self._in.node == self._out.node:
                self._in.leave()
            self._out.leave()
            self._publisher = None

    async def _open(self, link: Link) -> AbstractChannel:
        if self._sentinel:
            self._sentinel.start()
        return await link.channel()

    async def _open_publisher(self) -> AbstractChannel:
        self._awaiting_channel += 1
        try:
            with translated(self._url):
                async with asyncio.timeout(CONNECT_TIMEOUT_S), self._opening:
                    if self._publisher is None or self._publisher.is_closed:
                        self._publisher = await self._open(self._out)
                        self._opened_at = time.monotonic()
                    return self._publisher
        finally:
            self._awaiting_channel -= 1

    @asynccontextmanager
    async def _publishing(self, may_keep: bool) -> AsyncIterator[AbstractChannel]:
        """The shared channel, which is replaced after a nack.

        In RabbitMQ 3.10, a channel that first meets a queue while its leader's node is dead goes on
        asking that node, and so is refused until the node is back.
        """
        channel = self._publisher
        # While others wait for it to open, a newcomer must not pass them.
        if channel is None or channel.is_closed or self._awaiting_channel:
            channel = await self._open_publisher()
        self._in_flight[channel] += 1
        try:
            yield channel
        except UnavailableError as error:
            # A subscriber's full queue refuses every message, so not each time.
            is_old = channel is self._publisher and time.monotonic() - self._opened_at > 1
            is_kept = may_keep and time.monotonic() < self._keeps_channel_until
            if error.code == "nacked" and is_old and not is_kept:
                self._publisher = None
            raise
        finally:
            self._in_flight[channel] -= 1
            if not self._in_flight[channel]:
                del self._in_flight[channel]
                if channel is not self._publisher:
                    await close_soon(channel, self._url)

    async def declare(self, *parts: Queue | Split) -> None:
        """Declare the exchanges, the dead-letter queue and `parts`."""
        async with self._channel() as channel:
            with translated(self._url):
                await uncut(declare_all(channel, *parts))

    async def retire(self, old: str, new: Queue) -> None:
        """Move a queue's bindings and messages to its successor, and delete it once unused."""
        await self.declare(new)
        if not await self.depth(old):
            return
        async with self._channel() as channel:
            with translated(self._url):
                queue = await channel.get_queue(old)
                for key in new.keys:
                    await queue.unbind(new.exchange, key)
            # A single-active queue gives its messages to a consumer only.
            inbox = Inbox(self._url, channel, queue)
            await inbox.fetch_ahead(1)
            with suppress(TimeoutError):
                while True:
                    [delivery] = await asyncio.wait_for(inbox.take(), 1)
                    await self.hand_to(new.name, delivery.message)
                    await delivery.ack()
            await inbox.stop()
            if inbox.peek():
                raise UnavailableError(f"The queue {old} is not empty yet.")
            if await self.depth(old) == (0, 0):
                with translated(self._url):
                    await channel.queue_delete(old)

    @asynccontextmanager
    async def subscribe(self, queue: Queue, prefetch: int) -> AsyncIterator[Inbox]:
        async with self._channel() as channel:
            with translated(self._url):
                inbox = Inbox(self._url, channel, await uncut(declare_queue(channel, queue)))
                channel.close_callbacks.add(inbox.lose)
                underlay = await channel.get_underlay_channel()
                underlay.on_consumer_cancel_callbacks.add(inbox.lose)
            await inbox.fetch_ahead(prefetch)
            try:
                yield inbox
            finally:
                if not queue.is_private:
                    await inbox.flush()

    @asynccontextmanager
    async def browse(self, name: str) -> AsyncIterator[AsyncIterator[Delivery]]:
        """The messages that a queue holds now. Those not acknowledged are back in it afterwards."""
        held = 0

        async def deliveries() -> AsyncGenerator[Delivery, None]:
            nonlocal held
            for _ in range(queue.declaration_result.message_count or 0):
                with translated(self._url):
                    raw = await uncut(queue.get(fail=False, timeout=None))
                if raw is None:
                    return
                held += 1
                try:
                    yield received(raw, self._url)
                finally:
                    held -= raw.processed

        async with self._channel() as channel:
            with translated(self._url):
                queue = await uncut(channel.declare_queue(name, passive=True))
            async with aclosing(deliveries()) as each:
                yield each
            with translated(self._url):
                # As `Inbox.flush`: this is answered after the acknowledgements have counted.
                held += bool(await uncut(queue.get(fail=False, timeout=None)))
        # The broker puts them back a moment after the channel has closed.
        for _ in range(100):
            if (depth := await self.depth(name)) is None or depth.messages >= held:
                break
            await asyncio.sleep(0.02)

    @asynccontextmanager
    async def _channel(self, link: Link | None = None) -> AsyncIterator[AbstractChannel]:
        with translated(self._url):
            channel = await self._open(link or self._in)
        try:
            yield channel
        finally:
            await close_soon(channel, self._url)
