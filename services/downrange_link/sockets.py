"""A link's socket: TCP or UDP, listening or connecting."""

import asyncio
import os
import socket
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, cast

from downrange.link_messages import Address
from downrange_link.peers import Peer, Peers
from downrange_runtime.errors import UnavailableError
from downrange_runtime.logs import get_logger

CONNECT_S, RECONNECT_S = 10, 0.5
UDP_SILENCE_S = 10
"""UDP has no connections. A peer counts as connected until it has been silent for so long."""
_GREET_EVERY_S = 2
_UDP_BUFFER_BYTES = 16 * 2**20
_TCP_OPTIONS = {
    "TCP_NODELAY": 1,
    # A peer that loses its power closes nothing.
    "TCP_KEEPIDLE": 5,
    "TCP_KEEPINTVL": 2,
    "TCP_KEEPCNT": 3,
    # Or else the system would deliver a command after an outage of any length.
    "TCP_USER_TIMEOUT": 5_000,
}

log = get_logger(__name__)


class Socket:
    """While the spool is full, TCP makes the sender wait. What comes by UDP is dropped."""

    def __init__(self, address: Address, peers: Peers, is_full: Callable[[], bool]) -> None:
        self.address, self.peers, self.is_full = address, peers, is_full
        self.failure: str | None = None
        self.dropped_bytes = 0
        self.paused: set[asyncio.Transport] = set()

    def resume(self) -> None:
        while self.paused and not self.is_full():
            self.paused.pop().resume_reading()

    async def run(self, listens: bool, on_ready: Callable[[], None]) -> None:
        """It raises if it cannot listen. Connecting is tried for ever."""
        try:
            while True:
                try:
                    await self._open(listens, on_ready)
                except OSError as error:
                    self._fail(listens, error)
                await asyncio.sleep(RECONNECT_S)
        finally:
            for each in [*self.peers.connected]:
                self.peers.remove(each)

    def _fail(self, listens: bool, error: OSError) -> None:
        has_number = error.errno and not isinstance(error, socket.gaierror)
        cause = os.strerror(error.errno or 0) if has_number else error.strerror or "no answer"
        failure = f"Cannot {'listen on' if listens else 'connect to'} {self.address}: {cause}."
        if listens:
            self.failure = failure
            raise UnavailableError(failure) from None
        if failure != self.failure:
            log.warning("peer_unreachable", cause=failure)
        self.failure = failure

    async def _open(self, listens: bool, on_ready: Callable[[], None]) -> None:
        loop, (scheme, *place) = asyncio.get_running_loop(), self.address
        host, port = cast(tuple[str, int], place)
        opened: asyncio.Server | asyncio.BaseTransport
        until: Awaitable[object]
        async with asyncio.timeout(CONNECT_S):
            if scheme == "udp":
                where: dict[str, Any] = {"local_addr" if listens else "remote_addr": (host, port)}
                opened, udp = await loop.create_datagram_endpoint(lambda: _Udp(self), **where)
                own, until = opened.get_extra_info("sockname"), udp.watch(greets=not listens)
            elif listens:
                opened = await loop.create_server(lambda: _Tcp(self), host, port)
                own, until = opened.sockets[0].getsockname(), asyncio.Event().wait()
            else:
                opened, tcp = await loop.create_connection(lambda: _Tcp(self), host, port)
                own, until = None, tcp.lost.wait()
        try:
            self.failure = None
            if listens and own:
                self.address = self.address._replace(port=own[1])
                log.info("link_listening", address=str(self.address))
            on_ready()
            await until
        finally:
            opened.close()


def _named(address: Any) -> str:
    return str(Address("", *address[:2])).removeprefix("://")


class _Tcp(asyncio.Protocol):
    def __init__(self, owner: Socket) -> None:
        self._owner, self.lost = owner, asyncio.Event()
        self._peer: Peer | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport, peers = cast(asyncio.Transport, transport), self._owner.peers
        address, own = transport.get_extra_info("peername"), transport.get_extra_info("socket")
        # With nobody listening there, a connection to a port of this machine may reach itself.
        if not address or address == own.getsockname() or not peers.allows(address[0]):
            self._transport.abort()
            return
        with suppress(OSError):
            own.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for name, value in _TCP_OPTIONS.items():
                if hasattr(socket, name):
                    own.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
        self._peer = peers.add(_named(address), self._send, self._transport.abort)

    def data_received(self, data: bytes) -> None:
        if self._peer:
            self._peer.receive(data)
        if self._owner.is_full():
            self._transport.pause_reading()
            self._owner.paused.add(self._transport)

    def connection_lost(self, error: Exception | None) -> None:
        self._owner.paused.discard(self._transport)
        if self._peer:
            self._owner.peers.remove(self._peer)
        self.lost.set()

    def _send(self, data: bytes) -> None:
        if self._transport.is_closing() or self._transport.get_write_buffer_size():
            raise UnavailableError("the vehicle's connection takes nothing.")
        self._transport.write(data)


class _Udp(asyncio.DatagramProtocol):
    """A peer is a host, because some senders use a new port for each datagram."""

    def __init__(self, owner: Socket) -> None:
        self._owner = owner
        self._peers: dict[str, Peer] = {}
        self._senders: dict[str, Any] = {}

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.DatagramTransport, transport)
        own = transport.get_extra_info("socket")
        own.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _UDP_BUFFER_BYTES)

    def datagram_received(self, data: bytes, sender: Any) -> None:
        peers, host = self._owner.peers, sender[0]
        if host not in self._peers:
            if not peers.allows(host):
                return
            self._peers[host] = peers.add(
                _named(sender),
                lambda frame: self._transport.sendto(frame, self._senders[host]),
                lambda: self._forget(host),
            )
        self._senders[host] = sender
        if self._owner.is_full():
            self._owner.dropped_bytes += len(data)
            self._peers[host].finish()
            data = b""
        self._peers[host].receive(data)

    async def watch(self, greets: bool) -> None:
        """A link that connects sends empty datagrams, from which the peer learns its port."""
        while True:
            if greets and not self._peers:
                # The transport's own `sendto` skips an empty one.
                with suppress(OSError), self._transport.get_extra_info("socket").dup() as own:
                    own.send(b"")
            await asyncio.sleep(_GREET_EVERY_S)
            for each in [*self._peers.values()]:
                if time.monotonic() - each.heard_s > UDP_SILENCE_S:
                    self._owner.peers.remove(each)

    def _forget(self, host: str) -> None:
        del self._peers[host]
        self._senders.pop(host, None)
