"""Those who send to a link. Each has a deframer of its own, so no packet is made from two."""

import asyncio
import ipaddress
import time
from collections.abc import Callable, Iterable

from downrange_formats.framing import Deframer, Framing, Lull, Tally, new_deframer
from downrange_formats.times import now_us
from downrange_runtime.logs import get_logger

PAUSE_S, SILENCE_S = 0.002, 1.0
MOST_PEERS = 16

log = get_logger(__name__)


class Peer:
    def __init__(
        self,
        address: str,
        send: Callable[[bytes], None],
        close: Callable[[], None],
        peers: "Peers",
    ) -> None:
        self.address, self.send, self.close = address, send, close
        self.opened_s, self.heard_s = time.monotonic(), 0.0
        self.has_spoken = False
        """Whether it has sent a good frame or packet, as no port scan does."""
        self._peers = peers
        self._deframer: Deframer = new_deframer(peers.framing, peers.tally)
        self._timer: asyncio.TimerHandle | None = None

    def receive(self, data: bytes) -> None:
        self.heard_s, self._peers.last_data = time.monotonic(), now_us()
        self._feed(data, Lull.NONE)

    def finish(self) -> None:
        """End its stream. Whatever it sends after that begins a new one."""
        self._feed(b"", Lull.END)
        self._deframer = new_deframer(self._peers.framing, self._peers.tally)

    def _feed(self, data: bytes, lull: Lull) -> None:
        if self._timer:
            self._timer.cancel()
        frames = self._peers.tally.frames
        packets = self._deframer.feed(data, lull)
        self.has_spoken |= bool(packets) or self._peers.tally.frames > frames
        self._peers.deliver(packets)
        if lull < Lull.SILENCE:
            is_pause_next = lull is Lull.NONE and self._deframer.held_bytes
            wait_s, lull = (PAUSE_S, Lull.PAUSE) if is_pause_next else (SILENCE_S, Lull.SILENCE)
            self._timer = asyncio.get_running_loop().call_later(wait_s, self._feed, b"", lull)


class Peers:
    def __init__(
        self,
        framing: Framing,
        allowed: Iterable[str],
        deliver: Callable[[list[bytes]], None],
        on_change: Callable[[], None],
    ) -> None:
        self.framing, self.deliver, self._on_change = framing, deliver, on_change
        self._allowed = [ipaddress.ip_network(each) for each in allowed]
        self.connected: list[Peer] = []
        self.tally = Tally()
        self.since = now_us()
        self.last_data: int | None = None
        self.connections = self.refused = 0

    @property
    def current(self) -> Peer | None:
        """The vehicle. After a restart its old connection may linger, but is silent."""
        return max(self.connected, key=_liveliness, default=None)

    def allows(self, host: str) -> bool:
        address = ipaddress.ip_address(host.partition("%")[0])
        address = getattr(address, "ipv4_mapped", None) or address
        if not self._allowed or any(address in each for each in self._allowed):
            return True
        self.refused += 1
        # Only the 1st, 2nd, 4th and so on, so that a flood does not fill the log.
        if not self.refused & self.refused - 1:
            log.warning("peer_refused", peer=host, so_far=self.refused)
        return False

    def add(self, address: str, send: Callable[[bytes], None], close: Callable[[], None]) -> Peer:
        if len(self.connected) >= MOST_PEERS:
            self.remove(min(self.connected, key=_liveliness))
        if not self.connected:
            self.since, self.connections = now_us(), self.connections + 1
        self.connected.append(peer := Peer(address, send, close, self))
        log.info("peer_connected", peer=address)
        self._on_change()
        return peer

    def remove(self, peer: Peer) -> None:
        if peer in self.connected:
            self.connected.remove(peer)
            peer.finish()
            peer.close()
            self.since = self.since if self.connected else now_us()
            log.info("peer_disconnected", peer=peer.address)
            self._on_change()

    def reframe(self, framing: Framing) -> None:
        if framing != self.framing:
            self.framing = framing
            for each in self.connected:
                each.finish()


def _liveliness(peer: Peer) -> tuple[bool, float]:
    return peer.has_spoken, peer.heard_s if peer.has_spoken else peer.opened_s
