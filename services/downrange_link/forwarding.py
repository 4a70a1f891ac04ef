"""From packets to the broker: gathering them into batches, and sending the spool on in order."""

import asyncio
import time
from contextlib import suppress
from functools import partial

from downrange.downlink import publish_file_packets
from downrange.link_messages import LinkProfile
from downrange.messages import CCSDS
from downrange_formats.fprime.packets import file_packet_in, split_packets
from downrange_formats.times import now_us
from downrange_link.spool import Batch, Lane, Spool
from downrange_runtime.bus import Bus
from downrange_runtime.errors import DownrangeError, UnavailableError
from downrange_runtime.outages import patiently
from downrange_runtime.tasks import run_together
from downrange_runtime.topology import RECEIVED, TELEMETRY, Message

# Even as one-bit flags, these are no more samples than a message may have.
BATCH_BYTES = 240_000
# A packet that comes alone goes at once. More than 50 messages a second would only load the broker.
GATHER_S = 0.02
_IN_FLIGHT, _IN_FLIGHT_BYTES = 64, 2**20


class Forwarder:
    def __init__(self, vehicle: int, stream: str, spool: Spool, bus: Bus) -> None:
        self._vehicle, self._stream, self._spool, self._bus = vehicle, stream, spool, bus
        self.profile = LinkProfile()
        self.failures: dict[Lane, str] = {}
        self.room = asyncio.Event()
        """Set whenever the broker has taken something."""
        self._waiting = {lane: asyncio.Event() for lane in Lane}
        self._packets: list[bytes] = []
        self._bytes = self._received = 0
        self._sealed_s = -GATHER_S
        self._timer: asyncio.TimerHandle | None = None

    def add(self, packets: list[bytes]) -> None:
        for packet in packets:
            if self._bytes + len(packet) > BATCH_BYTES:
                self.seal()
            if not self._packets:
                self._received = max(self._received, now_us())
            self._packets.append(packet)
            self._bytes += len(packet)
        if self._packets and not self._timer:
            wait_s = self._sealed_s + GATHER_S - time.monotonic()
            self._timer = asyncio.get_running_loop().call_later(max(0, wait_s), self.seal)

    def seal(self) -> None:
        """Write what has gathered to the spool. File packets go to the packet log too."""
        if self._timer:
            self._timer.cancel()
        packets, self._packets, self._bytes, self._timer = self._packets, [], 0, None
        bodies = {Lane.TELEMETRY: b"".join(packets)}
        if (apid := self.profile.file_apid) is not None:
            found = (file_packet_in(each, apid, self.profile.descriptor_bytes) for each in packets)
            bodies[Lane.FILES] = b"".join(filter(None, found))
        for lane, body in bodies.items():
            if body:
                self._spool.add(lane, self._stream, self._received, body)
                self._waiting[lane].set()
        # Ingest takes a batch's packets to be a microsecond apart, and no two may share a time.
        self._received += len(packets)
        self._sealed_s = time.monotonic()

    async def run(self) -> None:
        await run_together(*map(self._send_on, Lane))

    async def until_sent(self, limit_s: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(limit_s):
                while self._spool.bytes and not self.failures:
                    await asyncio.sleep(0.02)

    async def _send_on(self, lane: Lane) -> None:
        while True:
            self._waiting[lane].clear()
            # Each file packet is a message of its own, so one batch of those is enough at a time.
            most = _IN_FLIGHT if lane is Lane.TELEMETRY else 1
            if not (batches := self._spool.oldest(lane, most, _IN_FLIGHT_BYTES)):
                await self._waiting[lane].wait()
                continue
            await patiently(partial(self._publish, lane, batches))
            self._spool.remove(lane, batches)
            self.room.set()

    async def _publish(self, lane: Lane, batches: list[Batch]) -> None:
        try:
            if lane is Lane.TELEMETRY:
                messages = map(self._message, batches)
                await run_together(*(self._bus.publish(TELEMETRY, each) for each in messages))
            else:
                for each in batches:
                    packets, headers = list(split_packets(each.body)), {RECEIVED: each.received}
                    await publish_file_packets(self._bus, self._vehicle, packets, headers)
        except DownrangeError as error:
            # Whatever the broker has against a batch, an operator can mend it, and it is kept.
            self.failures[lane] = str(error)
            raise UnavailableError(str(error), code=error.code) from None
        self.failures.pop(lane, None)

    def _message(self, batch: Batch) -> Message:
        key = f"{batch.stream}.{self._vehicle}"
        return Message(key, batch.body, CCSDS, {RECEIVED: batch.received})
