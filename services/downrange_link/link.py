"""One link: its socket, its spool and its uplink, and its reports to ingest."""

import asyncio
import time
import uuid
from contextlib import closing, suppress
from dataclasses import asdict, replace
from pathlib import Path

import structlog

from downrange.link_messages import LinkProfile, LinkReport, LinkSettings, LinkStatus
from downrange_formats.errors import FormatError
from downrange_formats.framing import Framing
from downrange_formats.times import now_us
from downrange_link.forwarding import Forwarder
from downrange_link.peers import Peers
from downrange_link.sockets import Socket
from downrange_link.spool import Spool
from downrange_link.uplink import Uplinker
from downrange_runtime.bus import Bus
from downrange_runtime.errors import DownrangeError, RefusedError, UnavailableError
from downrange_runtime.logs import get_logger
from downrange_runtime.outages import patiently
from downrange_runtime.requests import Requester
from downrange_runtime.tasks import pause, run_together
from downrange_runtime.topology import LINKS, Message

BUSY_EVERY_S, IDLE_EVERY_S, REPORT_S = 1, 4, 5
# A peer that connects and hangs up without end must not flood ingest.
_LEAST_BETWEEN_S = 0.05
DRAIN_S, SYNC_EVERY_S = 5, 1
_RATES = "bytes", "frames", "packets"

log = get_logger(__name__)


class Link:
    def __init__(
        self, name: str, settings: LinkSettings, bus: Bus, requester: Requester, folder: Path
    ) -> None:
        self._name, self._settings, self._bus, self._requester = name, settings, bus, requester
        self._path = folder / f"{settings.vehicle}-{name}.sqlite"
        self._instance, self._started = uuid.uuid4().hex[:16], now_us()
        self._changed, self._profiled = asyncio.Event(), asyncio.Event()
        self._peers = Peers(settings.to_framing(), settings.allow, self._deliver, self._changed.set)
        self._socket = Socket(settings.address, self._peers, self._is_full)
        key = f"{settings.vehicle}.{self._instance}"
        self._uplinker = Uplinker(bus, key, self._peers, self._publish, self._changed.set)
        self._spool: Spool | None = None
        self._forwarder: Forwarder | None = None
        self._profile: LinkProfile | None = None
        self._failure: str | None = None
        self._rates = dict.fromkeys(_RATES, 0.0)
        self._rated = time.monotonic(), dict.fromkeys(_RATES, 0)

    async def run(self, *, is_patient: bool) -> None:
        """Unless it is patient, it raises whatever keeps it from starting."""
        structlog.contextvars.bind_contextvars(link=self._name)
        settings = self._settings

        async def open_spool() -> Spool:
            return Spool(self._path, settings.spool)

        with closing(await (patiently(open_spool) if is_patient else open_spool())) as spool:
            self._spool = spool
            self._forwarder = Forwarder(settings.vehicle, settings.stream, spool, self._bus)
            # With it, a link starts while the broker is away.
            if remembered := spool.recall("profile"):
                self._adopt(LinkProfile.model_validate_json(remembered))
            sending = asyncio.create_task(self._forwarder.run())
            try:
                await run_together(
                    self._receive(is_patient),
                    self._keep_reporting(),
                    self._look_after(spool, self._forwarder),
                    _outcome(sending),
                    *([self._uplinker.run()] if settings.uplink else []),
                )
            finally:
                await self._stop(self._forwarder, sending)

    def status(self) -> LinkStatus:
        peers, settings, current = self._peers, self._settings, self._peers.current
        problem = next(filter(None, self._problems()), None)
        return LinkStatus(
            name=self._name,
            vehicle=settings.vehicle,
            connected=bool(current),
            since=peers.since,
            address=str(self._socket.address),
            peer=current.address if current else None,
            framing=settings.framing,
            stream=settings.stream,
            uplink=self._uplinker.is_ready,
            problem=problem and problem[:1_000],
            spooled_bytes=self._spool.bytes if self._spool else 0,
            dropped_bytes=self._socket.dropped_bytes,
            connections=peers.connections,
            refused_peers=peers.refused,
            commands=self._uplinker.sent,
            last_data=peers.last_data,
            started=self._started,
            time=now_us(),
            instance=self._instance,
            **asdict(peers.tally),
            **{f"{name}_per_s": round(rate, 2) for name, rate in self._rates.items()},
        )

    def _problems(self) -> list[str | None]:
        tally, vehicle = self._peers.tally, self._settings.vehicle
        is_undefined = self._profile and not self._profile.definition
        is_noise = tally.skipped_bytes > 2**13 and not (tally.frames or tally.packets)
        return [
            self._failure,
            self._socket.failure,
            "Its spool is full." if self._is_full() else None,
            self._spool.failure if self._spool else None,
            *(self._forwarder.failures.values() if self._forwarder else ()),
            self._uplinker.failure,
            "Nothing that has come fits its framing. Check its options." if is_noise else None,
            f"Vehicle {vehicle} has no definition. See `telemetry register`."
            if is_undefined
            else None,
        ]

    def _is_full(self) -> bool:
        return bool(self._spool and self._spool.is_full)

    def _deliver(self, packets: list[bytes]) -> None:
        assert self._forwarder
        self._forwarder.add(packets)

    async def _receive(self, is_patient: bool) -> None:
        while self._peers.framing.lacks_size:
            self._failure = (
                f"--framing {self._settings.framing} needs --frame-bytes, unless vehicle "
                f"{self._settings.vehicle} has an F Prime dictionary registered that gives it."
            )
            self._profiled.clear()
            await self._profiled.wait()
            if self._peers.framing.lacks_size and not is_patient:
                raise RefusedError(self._failure, code="invalid")
        self._failure = None

        async def receive() -> None:
            await self._socket.run(bool(self._settings.listen), self._changed.set)

        await (patiently(receive) if is_patient else receive())

    def _adopt(self, profile: LinkProfile) -> None:
        assert self._forwarder
        self._profile = self._forwarder.profile = profile
        framing = _completed(self._settings.to_framing(), profile)
        # A definition that gives no size takes none away from a link that runs.
        if not framing.lacks_size:
            self._peers.reframe(framing)

    async def _look_after(self, spool: Spool, forwarder: Forwarder) -> None:
        synced_s, had_backlog = 0.0, False
        while True:
            forwarder.room.clear()
            self._socket.resume()
            if time.monotonic() - synced_s >= SYNC_EVERY_S:
                spool.sync()
                synced_s = time.monotonic()
            # Whoever waits for a pass to be delivered should not wait for the next report.
            if had_backlog and not (spool.bytes or self._peers.connected):
                self._changed.set()
            had_backlog = bool(spool.bytes or self._peers.connected)
            await pause(SYNC_EVERY_S, forwarder.room)

    async def _keep_reporting(self) -> None:
        while True:
            await patiently(self._report)
            await asyncio.sleep(_LEAST_BETWEEN_S)
            is_busy = self._peers.connected or self._rates["bytes"] or self._failure
            await pause(BUSY_EVERY_S if is_busy else IDLE_EVERY_S, self._changed)

    async def _report(self) -> None:
        self._changed.clear()
        self._update_rates()
        message = self._message(LinkReport(status=self.status()))
        try:
            answer = await self._requester.request(LINKS, message, "ingest", timeout_s=REPORT_S)
        except DownrangeError as error:
            # Data matters more than its status, so the link runs on whatever is wrong here.
            raise UnavailableError(f"The link's status is not kept. {error}") from None
        if (profile := LinkProfile.model_validate(answer)) != self._profile and self._spool:
            self._adopt(profile)
            self._spool.remember("profile", profile.model_dump_json())
            self._changed.set()
        self._profiled.set()

    def _update_rates(self) -> None:
        (then_s, before), now_s = self._rated, time.monotonic()
        if now_s - then_s >= BUSY_EVERY_S:
            counts = {name: getattr(self._peers.tally, name) for name in _RATES}
            self._rates = {
                name: (counts[name] - before[name]) / (now_s - then_s) for name in counts
            }
            self._rated = now_s, counts

    async def _publish(self, report: LinkReport) -> None:
        await self._bus.publish(LINKS, self._message(report))

    def _message(self, report: LinkReport) -> Message:
        # A status is soon outdated, but what became of a command stays true.
        expires_s = REPORT_S if report.status and report.status.running else None
        body = report.model_dump_json().encode()
        return Message(str(self._settings.vehicle), body, expires_s=expires_s)

    async def _stop(self, forwarder: Forwarder, sending: asyncio.Task[None]) -> None:
        forwarder.seal()
        try:
            await forwarder.until_sent(DRAIN_S)
        finally:
            sending.cancel()
            await asyncio.wait([sending])
        self._rates = dict.fromkeys(_RATES, 0.0)
        last = self.status().model_copy(update={"running": False})
        if last.spooled_bytes:
            log.warning("spool_kept", path=str(self._path), bytes=last.spooled_bytes)
        with suppress(DownrangeError, TimeoutError):
            await asyncio.wait_for(self._publish(LinkReport(status=last)), 2)


async def _outcome(task: asyncio.Task[None]) -> None:
    """Fails if the task does, but does not take it along when it is cancelled."""
    await asyncio.shield(task)


def _completed(framing: Framing, profile: LinkProfile) -> Framing:
    """With what the vehicle's dictionary says, where the options say nothing."""
    if framing.kind in ("tm", "aos"):
        with suppress(FormatError):
            size = framing.frame_bytes or profile.frame_bytes
            return replace(framing, frame_bytes=size, spacecraft=profile.spacecraft)
    return framing
