"""The routes for the packet log."""

from collections.abc import AsyncIterator
from contextlib import aclosing
from typing import Annotated, Any

from fastapi import APIRouter, Query
from fastapi.responses import Response
from pydantic import Field

from downrange.messages import Span
from downrange_gateway.answers import BlankIsUnset, VehicleInPath, streamed
from downrange_gateway.rights import needs
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service
from downrange_telemetry import layout
from downrange_telemetry.packet_log import PacketLog

MOST_SHOWN = 100


class PacketQuery(BlankIsUnset, Span):
    apid: Annotated[int, Field(ge=0, le=2047)] | None = None


class ShowQuery(PacketQuery):
    limit: Annotated[int, Field(ge=1, le=MOST_SHOWN)] = 1


async def routes(service: Service, requester: Requester) -> APIRouter:
    database = await service.readable(layout.DATABASE, layout.FORMAT_VERSION)
    router = APIRouter()

    def log(vehicle: int, query: PacketQuery) -> PacketLog:
        return PacketLog(database, vehicle, query.apid, *layout.whole_range(query.begin, query.end))

    @router.get("/vehicles/{vehicle}/packets")
    @needs("read")
    async def list_packets(
        vehicle: VehicleInPath, query: Annotated[PacketQuery, Query()]
    ) -> dict[str, Any]:
        """For each APID, its packets, their bytes, how many were not decoded, and their span."""
        return {"apids": await log(vehicle, query).summary()}

    @router.get("/vehicles/{vehicle}/packets/export")
    @needs("read")
    async def export_packets(
        vehicle: VehicleInPath, query: Annotated[PacketQuery, Query()]
    ) -> Response:
        """The packets, byte for byte, in the order received."""

        async def body() -> AsyncIterator[bytes]:
            async for packets, _ in log(vehicle, query).read():
                yield b"".join(packets.raw)

        return await streamed(body(), "application/octet-stream")

    @router.get("/vehicles/{vehicle}/packets/show")
    @needs("read")
    async def show_packets(
        vehicle: VehicleInPath, query: Annotated[ShowQuery, Query()]
    ) -> dict[str, Any]:
        """The first packets in the order received, each in hex and with what is known of it."""
        shown: list[dict[str, Any]] = []
        async with aclosing(log(vehicle, query).read()) as parts:
            async for packets, sources in parts:
                for at in range(min(len(packets), query.limit - len(shown))):
                    time = int(packets.time[at]) if packets.timed[at] else None
                    own = {"apid": int(packets.apid[at]), "time": time}
                    own["received"] = int(packets.received[at])
                    shown.append(own | sources[at]._asdict() | {"hex": packets.raw[at].hex()})
                if len(shown) == query.limit:
                    break
        return {"packets": shown}

    return router
