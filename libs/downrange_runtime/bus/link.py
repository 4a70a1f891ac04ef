"""A connection that is opened as needed, and the library's failures in our words."""

import asyncio
import random
import re
from collections import deque
from collections.abc import Awaitable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar
from urllib.parse import parse_qs, urlsplit

import aio_pika
from aio_pika import exceptions
from aio_pika.abc import AbstractChannel, AbstractConnection
from aiormq.exceptions import ChannelAccessRefused, ChannelLockedResource

from downrange_runtime.errors import RefusedError, UnavailableError, address
from downrange_runtime.properties import tolerate_odd_properties

T = TypeVar("T")
CONNECT_TIMEOUT_S = 10
CLOSE_TIMEOUT_S = 2
_BLOCK_HANDLER = "_Connection__handle_connection_blocked"
_URL = re.compile(r"(amqps?://(?:[^/?#]*@)?)([^/?#]*)(.*)", re.DOTALL)


@contextmanager
def translated(url: str) -> Iterator[None]:
    task = asyncio.current_task()
    cancels = task.cancelling() if task else 0
    try:
        yield
    except (Exception, asyncio.CancelledError) as error:
        # aiormq may answer our cancellation with its connection's failure.
        if task and task.cancelling() > cancels:
            raise asyncio.CancelledError from error
        where = f"RabbitMQ at {address(url)}"
        if isinstance(error, exceptions.CONNECTION_EXCEPTIONS):
            raise _failure(where, error) from None
        # And when a connection is lost, it cancels the calls on it, or gives them a bare Exception.
        if type(error) in (Exception, asyncio.CancelledError):
            raise UnavailableError(f"{where} closed the connection.") from None
        raise


def _failure(where: str, error: BaseException) -> RefusedError | UnavailableError:
    match error:
        case exceptions.PublishError():
            cause = "has no queue for this message: its service has never run there."
            return UnavailableError(f"{where} {cause}", code="unroutable")
        case exceptions.DeliveryError():
            cause = "has a queue that is full, or has no leader, and did not take the message."
            return UnavailableError(f"{where} {cause}", code="nacked")
        case exceptions.AuthenticationError() | exceptions.ProbableAuthenticationError():
            cause = "refused the user or password in DOWNRANGE_AMQP_URL."
            return UnavailableError(f"{where} {cause}", code="unauthorized")
        case ChannelAccessRefused():
            # Like a wrong password, it is no message's fault, and an operator can mend it.
            return UnavailableError(f"{where} refused: {error}", code="forbidden")
        case ChannelLockedResource():
            return UnavailableError(f"{where} refused: {error}", code="locked")
        case exceptions.ChannelPreconditionFailed() if "acknowledgement" not in str(error):
            return RefusedError(f"{where} refused: {error}")
    return UnavailableError(f"{where} does not answer: {str(error) or type(error).__name__}")


def node_urls(url: str, heartbeat_s: int | None) -> list[str]:
    """One URL for each of the hosts that `url` lists with commas."""
    if not (parts := _URL.fullmatch(url)):
        raise RefusedError("DOWNRANGE_AMQP_URL must start with amqp:// or amqps://.")
    login, hosts, rest = parts.groups()
    query = rest.partition("?")[2]
    if heartbeat_s and "heartbeat" not in parse_qs(query):
        rest = f"{rest.removesuffix('?')}{'&' if query else '?'}heartbeat={heartbeat_s}"
    urls = [login + host + rest for host in hosts.split(",")]
    try:
        for each in urls:
            urlsplit(each).port  # noqa: B018
    except ValueError:
        # The parser's own words would quote a part of the password.
        raise RefusedError(
            "DOWNRANGE_AMQP_URL has a port that is no number. "
            "In a password, write / as %2F, ? as %3F and # as %23."
        ) from None
    return urls


class Link:
    def __init__(self, url: str, heartbeat_s: int | None) -> None:
        tolerate_odd_properties()
        self._url = url
        nodes = node_urls(url, heartbeat_s)
        self._nodes = deque(random.SystemRandom().sample(nodes, len(nodes)))
        self._connection: AbstractConnection | None = None
        self._opening = asyncio.Lock()
        self.block_reason = ""
        """The broker's words for its latest block, as "low on disk"."""

    @property
    def node(self) -> str | None:
        """The URL of the node that it is connected to."""
        return self._nodes[0] if self._connection and self._connection.connected.is_set() else None

    async def channel(self) -> AbstractChannel:
        # The limit covers the wait for a turn, or callers would add up their timeouts.
        async with asyncio.timeout(CONNECT_TIMEOUT_S), self._opening:
            if self._connection is None or not self._connection.connected.is_set():
                await self.close()
                self._connection = await self._connect()
            return await self._connection.channel(on_return_raises=True)

    async def _connect(self) -> AbstractConnection:
        *others, _ = self._nodes
        for _ in others:
            with suppress(UnavailableError), translated(self._url):
                async with asyncio.timeout(CONNECT_TIMEOUT_S / len(self._nodes)):
                    return await self._connect_next()
        return await self._connect_next()

    async def _connect_next(self) -> AbstractConnection:
        self._nodes.rotate()
        connection = aio_pika.Connection(aio_pika.connection.make_url(self._nodes[0]))
        try:
            await connection.connect()
        except BaseException:
            # Left open, it would try to close itself in whichever thread collects it.
            await connection.close()
            raise
        self._note_blocks(connection)
        return connection

    def _note_blocks(self, connection: AbstractConnection) -> None:
        """The library only logs the reason, so we listen in on its handler."""
        inner = connection.transport and connection.transport.connection
        if handle := getattr(inner, _BLOCK_HANDLER, None):

            async def note(frame: Any) -> None:
                self.block_reason = frame.reason
                await handle(frame)

            setattr(inner, _BLOCK_HANDLER, note)

    async def is_blocked(self) -> bool:
        """Whether the broker has said that it reads no more, for want of memory or disk."""
        connection = self._connection
        if not (connection and connection.transport and connection.connected.is_set()):
            return False
        # It is asked before each message, and one step of the wait costs less than a timer.
        ready = connection.transport.connection.ready()
        try:
            ready.send(None)
        except StopIteration:
            return False
        ready.close()
        return True

    def leave(self, to: str | None = None) -> None:
        """End the connection, which fails all calls on it. The next is tried at `to` first."""
        connection, self._connection = self._connection, None
        if connection is not None:
            # Unlike `close_soon`, it runs to its end: only there are the waiting calls told.
            start(connection.close())
        if to:
            self._nodes.rotate(-1 - self._nodes.index(to))

    async def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            await close_soon(connection, self._url)


_under_way: set[asyncio.Future[Any]] = set()


def start(work: Awaitable[T]) -> asyncio.Future[T]:
    """Work that goes on whether or not anyone waits for it."""
    _under_way.add(task := asyncio.ensure_future(work))
    task.add_done_callback(_under_way.discard)
    # Its caller may be gone, and asyncio would log a failure that nobody has looked at.
    task.add_done_callback(lambda done: done.cancelled() or done.exception())
    return task


async def uncut(call: Awaitable[T]) -> T:
    """A call on a channel, which goes on by itself if its caller is cancelled.

    The library would give the channel up. A refusal that crosses its farewell then ends the whole
    connection, and deliveries to it, which nobody reads, stall the connection.
    """
    return await asyncio.shield(start(call))


async def close_soon(opened: AbstractChannel | AbstractConnection, url: str) -> None:
    """On a stalled connection the library waits for an answer even when it is cancelled."""

    async def close() -> None:
        with suppress(RefusedError, UnavailableError), translated(url):
            await opened.close()

    await asyncio.wait([task := start(close())], timeout=CLOSE_TIMEOUT_S)
    # A channel's closing goes on until it is answered, or its connection ends.
    if isinstance(opened, AbstractConnection):
        task.cancel()
