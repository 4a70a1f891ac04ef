"""Publishes records and pass reports as ordinary telemetry, on the dump stream."""

import zlib
from functools import cached_property
from typing import TYPE_CHECKING, Any

from downrange.messages import DUMP, Notification, Replace, Sample
from downrange.pass_messages import PassReport, Paused
from downrange_formats.limits import NOTIFICATION
from downrange_runtime.bus import Bus
from downrange_runtime.consumer import Outcome
from downrange_runtime.events import Event
from downrange_runtime.service import HEARTBEAT_S, Service
from downrange_runtime.topology import EVENTS, Message, Queue
from downrange_runtime.validation import validate

if TYPE_CHECKING:
    import pyarrow as pa

    from downrange.client import Client

REPORTS = Queue("downrange.catalog.reports", EVENTS, ("catalog.pass_closed", "catalog.paused"))


class Publisher:
    def __init__(self, service: Service) -> None:
        self._service = service

    @cached_property
    def _client(self) -> "Client":
        from downrange.client import Client

        client = Client()
        # A client's own connection would notice only after minutes that it has stalled.
        client.bus = Bus(self._service.environment.require("amqp_url"), heartbeat_s=HEARTBEAT_S)
        self._service.closing.push_async_callback(client.close)
        return client

    async def frames(self, vehicle: int, frames: "list[pa.Table]") -> dict[str, Any]:
        """Waits for the commit, and returns the fields of `Ingested` that locate the samples."""
        import numpy as np

        from downrange_formats.frames import count_samples, is_time
        from downrange_telemetry import layout

        await self._client.publish(vehicle, frames, stream=DUMP)
        begs = [each.column(0).to_numpy() for each in frames]
        indexes = np.unique(np.concatenate(begs) // layout.INTERVAL_US).tolist()
        store = self._service.database(layout.DATABASE)
        revised = store["intervals"].find({"veh": vehicle, "idx": {"$in": indexes}})
        return {
            "channels": sorted(f.name for each in frames for f in each.schema if not is_time(f)),
            "samples": sum(map(count_samples, frames)),
            "beg": min(int(each[0]) for each in begs),
            "end": max(each.column(1)[-1].as_py() for each in frames),
            "revisions": {each["idx"]: each["rev"] async for each in revised},
        }

    async def on_reports(self, messages: list[Message]) -> list[Outcome]:
        [message] = messages
        event = validate(Event, message.body, "event")
        if event.type == "catalog.paused":
            await self._note(validate(Paused, event.data, event.type))
        else:
            await self._volumes(validate(PassReport, event.data, event.type))
        return [{}]

    async def _note(self, paused: Paused) -> None:
        text = f"The downlink is paused. {paused.reason}"
        note = Notification(severity="warning", source="catalog", text=text).model_dump()
        samples = {NOTIFICATION: [Sample(paused.time, note, paused.time)]}
        await self._client.publish(paused.vehicle, samples, stream=DUMP)

    async def _volumes(self, report: PassReport) -> None:
        import pyarrow as pa

        from downrange_formats.frames import Column, make_frame

        columns = [
            Column(
                f"downlink.bin{each.bin}.{kind}",
                pa.array([getattr(each, kind)], pa.int64()),
                {"units": "B", "description": f"The {kind} volume of {each.name} in a pass"},
            )
            for each in report.bins
            for kind in ("predicted", "actual")
        ]
        beg, end = report.beg, max(report.end or report.beg, report.beg + 1)
        # A plan that is played again has the same times, so replace the earlier samples.
        # So does a pass that late data has changed, which needs another id for it.
        identity = f"{report.transmission}.{zlib.crc32(repr(report.bins).encode())}"
        again = validate(Replace, {"begin": beg, "end": end, "id": identity}, "pass")
        frame = make_frame([beg], columns, [end])
        await self._client.publish(report.vehicle, frame, stream=DUMP, replace=again)
