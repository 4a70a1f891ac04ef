"""The client: publish and subscribe over RabbitMQ or HTTP, and fetch from the gateway."""

import base64
import gzip
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import timedelta
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pyarrow as pa

from downrange import wire
from downrange.commands import ingest
from downrange.live import Telemetry, parse_queued, parse_streamed
from downrange.messages import (
    ARROW,
    CCSDS,
    REALTIME,
    PacketOptions,
    Receipt,
    RegisterXtce,
    Replace,
    Sample,
    Stream,
    Vehicle,
)
from downrange.publishing_frames import as_table, fetched_as_derived, without
from downrange.reading import Reading
from downrange.splitting import arrow_bodies
from downrange.whereabouts import is_remote, names_only_gateway
from downrange_formats.errors import FormatError
from downrange_formats.limits import MAX_MESSAGE_BYTES
from downrange_formats.times import seconds
from downrange_runtime.environment import Environment
from downrange_runtime.errors import RefusedError
from downrange_runtime.events import Event
from downrange_runtime.topology import EVENTS, JSON, SAMPLES, TELEMETRY, Message, Queue
from downrange_runtime.validation import Strict, validate

# Loaded on first use: those who only publish need not wait for them.
if TYPE_CHECKING:
    from downrange.alarms import Alarms, Limits
    from downrange.archive import Archive
    from downrange.catalog import Catalog
    from downrange.derived import Derived
    from downrange.links import Commands, Links
    from downrange.mending import Mender
    from downrange.packets import Packets
    from downrange.plans import Plans
    from downrange.publishing import HttpPublisher
    from downrange.runs import Runs
    from downrange.store import Store
    from downrange.subscription import Subscription
    from downrange.tokens import Tokens


class _Route(Strict):
    vehicle: Vehicle
    stream: Stream


class Client(Reading):
    """Arguments left out come from the `DOWNRANGE_*` variables, or else from the local stack.

    Given a gateway's URL and no broker's, it does everything over HTTP.
    """

    def __init__(
        self,
        *,
        amqp_url: str | None = None,
        http_url: str | None = None,
        token: str | None = None,
        ca_file: Path | str | None = None,
        timeout_s: float | timedelta | None = 300,
    ) -> None:
        """`timeout_s` is how long `publish` waits for the commit."""
        given: dict[str, Any] = {"amqp_url": amqp_url, "http_url": http_url, "token": token}
        given["ca_file"] = ca_file
        super().__init__(Environment(**{name: value for name, value in given.items() if value}))
        self._timeout_s = seconds(timeout_s)

    @property
    def alarms(self) -> "Alarms":
        from downrange.alarms import Alarms

        return Alarms(self)

    @property
    def limits(self) -> "Limits":
        from downrange.alarms import Limits

        return Limits(self)

    @cached_property
    def archive(self) -> "Archive":
        from downrange.archive import Archive

        return Archive(self)

    @cached_property
    def catalog(self) -> "Catalog":
        from downrange.catalog import Catalog

        return Catalog(self)

    @property
    def derived(self) -> "Derived":
        from downrange.derived import Derived

        return Derived(self)

    @property
    def mending(self) -> "Mender":
        from downrange.mending import Mender

        return Mender(self)

    @property
    def packets(self) -> "Packets":
        from downrange.packets import Packets

        return Packets(self.gateway)

    @property
    def runs(self) -> "Runs":
        from downrange.runs import Runs

        return Runs(self)

    @property
    def links(self) -> "Links":
        from downrange.links import Links

        return Links(self)

    @property
    def commands(self) -> "Commands":
        from downrange.links import Commands

        return Commands(self)

    @cached_property
    def store(self) -> "Store":
        from downrange.store import Store

        return Store(self)

    @cached_property
    def plans(self) -> "Plans":
        from downrange.plans import Plans

        return Plans(self)

    @cached_property
    def _publisher(self) -> "HttpPublisher":
        from downrange.publishing import HttpPublisher

        return HttpPublisher(self, self._timeout_s)

    @property
    def tokens(self) -> "Tokens":
        from downrange.tokens import Tokens

        return Tokens(self.gateway)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def publish(
        self,
        vehicle: int,
        samples: Mapping[str, Iterable[Sample | Mapping[str, Any]]] | pa.Table | list[pa.Table],
        *,
        stream: str = REALTIME,
        replace: Replace | None = None,
    ) -> Receipt:
        """Store samples, and return once they are committed. It is safe to send them again.

        `samples` maps channel names to samples, or is an Arrow table or a pandas frame with a
        column `beg`, optionally `end`, and one for each channel. In place of `beg`, a frame may
        have a `DatetimeIndex`, which without a zone is in UTC. A table may have any size.
        """
        if isinstance(samples, Mapping):
            try:
                body = wire.channels_to_json(samples)
            except FormatError as error:
                raise RefusedError(str(error), code="malformed") from None
            return await self._send(vehicle, stream, body, JSON, replace)
        receipt = Receipt()
        frames = samples if isinstance(samples, list) else [samples]
        tables = [as_table(each) for each in frames]
        # Stored samples would hide the formula, and so freeze the channel.
        if derived := fetched_as_derived(frames) & {n for t in tables for n in t.column_names}:
            derived &= {each.name for each in await self.derived.list(vehicle)}
            tables = [without(each, derived) for each in tables]
            receipt.warnings += [f"{n} was left out: a formula gives it." for n in sorted(derived)]
        for body in arrow_bodies(tables):
            receipt += await self._send(vehicle, stream, body, ARROW, replace)
        return receipt

    async def publish_packets(
        self,
        vehicle: int,
        packets: bytes,
        *,
        stream: str = REALTIME,
        replace: Replace | None = None,
    ) -> Receipt:
        """Store whole CCSDS packets, decoded with the vehicle's XTCE or dictionary."""
        return await self._send(vehicle, stream, packets, CCSDS, replace)

    async def publish_file_packets(
        self, vehicle: int, packets: Sequence[bytes], transfer: str | None = None
    ) -> list[dict[str, Any]]:
        """Deliver F Prime file packets. Gives the `state` of the files that they bring."""
        from downrange import downlink

        if names_only_gateway(self._environment):
            return await downlink.post_file_packets(
                self.gateway, vehicle, packets, self._timeout_s, transfer
            )
        number = _route(vehicle, REALTIME).vehicle
        return await downlink.deliver_file_packets(
            self.bus, self.requester, number, packets, self._timeout_s, transfer
        )

    async def send_file(
        self, vehicle: int, path: Path, on_bytes: Callable[[int, int], None] | None = None
    ) -> dict[str, Any]:
        """Send a product or another file as the vehicle would. Sent again, it resumes."""
        from downrange.sending import send_file

        return await send_file(partial(self.publish_file_packets, vehicle), Path(path), on_bytes)

    async def import_file(
        self, vehicle: int, path: Path | str, *, dry_run: bool = False, **options: Any
    ) -> dict[str, Any]:
        """Upload a table or a file of packets. Gives what `telemetry import --json` prints."""
        from downrange.importing import upload

        route = f"/vehicles/{vehicle:d}/imports" + "/preview" * dry_run
        return await upload(self.gateway, route, Path(path), options)

    async def register_xtce(
        self, vehicle: int, xtce: bytes | Mapping[str, bytes], **options: Any
    ) -> ingest.Registered:
        """An XTCE, several by their files' names, or an F Prime dictionary.

        `options` are those of `PacketOptions`.
        """
        if isinstance(xtce, Mapping):
            from downrange_formats.xtce.bundle import bundle

            try:
                xtce = bundle(xtce)
            except FormatError as error:
                raise RefusedError(str(error), code="malformed") from None
        return await self.call(ingest.REGISTER_XTCE, _xtce_request(vehicle, xtce, options))

    async def keep_xtce(self, vehicle: int, xtce: bytes, **options: Any) -> str:
        """Add an XTCE to the vehicle's versions without registering it, and give its version."""
        return (await self.call(ingest.KEEP_XTCE, _xtce_request(vehicle, xtce, options)))["version"]

    async def xtce(self, vehicle: int) -> tuple[bytes, dict[str, Any]] | None:
        """The vehicle's XTCE and the options that it was registered with, if it has one."""
        try:
            found = await self.gateway.json(f"/vehicles/{vehicle:d}/xtce")
        except RefusedError as error:
            if error.code == "not_found":
                return None
            raise
        return gzip.decompress(base64.b64decode(found["xtce"])), found["options"]

    async def name_vehicle(self, vehicle: int, name: str) -> ingest.NamedVehicle:
        return await self.ask(ingest.NAME_VEHICLE, vehicle=vehicle, name=name)

    async def settle(self, vehicle: int) -> ingest.SettledSamples:
        """Return once all that was acknowledged is in the collections `real_N` and `syn_N`."""
        return await self.ask(ingest.SETTLE, vehicle=vehicle)

    def subscribe(
        self, vehicle: int | None = None, *, stream: str = REALTIME, queue: str = ""
    ) -> "Subscription[Telemetry]":
        """Samples as they are stored. A named `queue` keeps them while you are away."""
        from downrange.sources import QueueSource, StreamSource
        from downrange.subscription import Subscription

        number = _route(vehicle or 0, stream).vehicle
        if self._reads_streams(queue):
            path = "/stream" if vehicle is None else f"/vehicles/{number}/stream"
            source = StreamSource(self.gateway, path, {"stream": stream}, "samples")
            return Subscription(source, partial(parse_streamed, number, stream))
        key = f"{stream}.{'*' if vehicle is None else number}"
        return Subscription(QueueSource(self.bus, Queue(queue, SAMPLES, (key,))), parse_queued)

    def events(self, *types: str, queue: str = "") -> "Subscription[Event]":
        """Events of these types, as `telemetry.stored` or `telemetry.*`; by default all."""
        from downrange.sources import QueueSource, StreamSource
        from downrange.subscription import Subscription

        return Subscription(
            StreamSource(self.gateway, "/events/stream", {"type": list(types)}, "event")
            if self._reads_streams(queue)
            else QueueSource(self.bus, Queue(queue, EVENTS, types or ("#",))),
            lambda message: Event.model_validate_json(message.body),
        )

    def _reads_streams(self, queue: str) -> bool:
        if queue and is_remote(self._environment):
            raise RefusedError(
                "A named queue is kept by the broker, and needs an account there in "
                "DOWNRANGE_AMQP_URL. Without a name, a subscription works over HTTP.",
                code="needs_broker",
            )
        return not queue and names_only_gateway(self._environment)

    async def _send(
        self, vehicle: int, stream: str, body: bytes, content_type: str, replace: Replace | None
    ) -> Receipt:
        if len(body) > MAX_MESSAGE_BYTES:
            raise RefusedError(
                f"The message has {len(body):,} bytes; the limit is {MAX_MESSAGE_BYTES:,}. "
                "Send it in parts.",
                code="too_large",
            )
        route = _route(vehicle, stream)
        if names_only_gateway(self._environment):
            answer = await self._publisher.send(route.vehicle, stream, body, content_type, replace)
        else:
            headers = {"replace": replace.model_dump_json()} if replace else {}
            message = Message(f"{stream}.{route.vehicle}", body, content_type, headers)
            answer = await self.requester.request(
                TELEMETRY, message, "ingest", timeout_s=self._timeout_s
            )
        return Receipt.model_validate(answer)


def _xtce_request(vehicle: int, xtce: bytes, options: dict[str, Any]) -> RegisterXtce:
    packed = base64.b64encode(gzip.compress(xtce, 6))
    if len(packed) > MAX_MESSAGE_BYTES:
        raise RefusedError("The XTCE is larger than a message, even compressed.")
    checked = validate(PacketOptions, options, "packet options")
    return validate(RegisterXtce, {"vehicle": vehicle, "xtce": packed, "options": checked}, "XTCE")


def _route(vehicle: int, stream: str) -> _Route:
    return validate(_Route, {"vehicle": vehicle, "stream": stream}, "telemetry")
