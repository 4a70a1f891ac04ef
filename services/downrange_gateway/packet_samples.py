"""The route that tells which samples logged packets gave."""

from fastapi import APIRouter
from fastapi.responses import Response

from downrange import wire
from downrange.messages import ARROW, PacketSamples
from downrange_gateway.answers import VehicleInPath, streamed
from downrange_gateway.rights import needs
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service
from downrange_telemetry import layout
from downrange_telemetry.packet_samples import logged_frames


async def routes(service: Service, _: Requester) -> APIRouter:
    database = await service.readable(layout.DATABASE, layout.FORMAT_VERSION)
    router = APIRouter()

    @router.post("/vehicles/{vehicle}/packets/samples")
    @needs("operate")
    async def packet_samples(vehicle: VehicleInPath, wanted: PacketSamples) -> Response:
        """These channels of the logged packets, each by the definition that decoded it.

        The answer is Arrow streams, one after another, as in a message of telemetry.
        """
        found = logged_frames(database, vehicle, wanted)
        return await streamed((wire.frames_to_arrow(each) async for each in found), ARROW)

    return router
