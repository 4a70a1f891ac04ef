"""Commands from ingest to the vehicle. They are never spooled, retried or sent late."""

from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress

from downrange.link_messages import LinkReport, Uplink, Uplinked
from downrange_formats.framing.writing import command_frame
from downrange_formats.times import now_us
from downrange_link.peers import Peers
from downrange_runtime.bus import Bus
from downrange_runtime.errors import DownrangeError, UnavailableError
from downrange_runtime.logs import get_logger
from downrange_runtime.outages import patiently
from downrange_runtime.topology import UPLINK, Queue
from downrange_runtime.validation import validate

log = get_logger(__name__)


class Uplinker:
    def __init__(
        self,
        bus: Bus,
        key: str,
        peers: Peers,
        report: Callable[[LinkReport], Awaitable[None]],
        on_change: Callable[[], None],
    ) -> None:
        self._bus, self._key, self._peers = bus, key, peers
        self._report, self._on_change = report, on_change
        self.is_ready = False
        self.failure: str | None = None
        self.sent = 0
        self._seen = deque[str](maxlen=1_000)

    async def run(self) -> None:
        await patiently(self._listen)

    async def _listen(self) -> None:
        try:
            # A private queue ends with its connection, so nothing waits in it for a later one.
            async with self._bus.subscribe(Queue("", UPLINK, (self._key,)), prefetch=16) as inbox:
                self.is_ready, self.failure = True, None
                self._on_change()
                while True:
                    [delivery] = await inbox.take()
                    await delivery.ack()
                    with suppress(DownrangeError):
                        command = validate(Uplink, delivery.message.body, "a command")
                        if command.id not in self._seen:
                            self._seen.append(command.id)
                            await self._report(LinkReport(command=self._send(command)))
        except UnavailableError as error:
            if error.code == "forbidden":
                self.failure = "Its account on the broker may not receive commands."
            raise
        finally:
            self.is_ready = False

    def _send(self, command: Uplink) -> Uplinked:
        try:
            if now_us() > command.deadline:
                raise UnavailableError("it reached the link too late.")
            if not (peer := self._peers.current):
                raise UnavailableError("no vehicle is connected to the link.")
            packet, kind = bytes.fromhex(command.packet), self._peers.framing.kind
            where = {"apid": command.apid, "spacecraft": command.spacecraft}
            peer.send(command_frame(packet, kind, count=self.sent, **where))
        except (UnavailableError, ValueError) as error:
            log.warning("command_refused", id=command.id, cause=str(error))
            return Uplinked(id=command.id, refusal=str(error))
        self.sent += 1
        log.info("command_sent", id=command.id, peer=peer.address)
        return Uplinked(id=command.id)
