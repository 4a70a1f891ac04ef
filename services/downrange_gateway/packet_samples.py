"""The route that tells which samples logged packets gave, so that a replace can leave them."""

import asyncio
from collections.abc import AsyncIterator, Collection, Iterator
from typing import Annotated

import numpy as np
import pyarrow as pa
from fastapi import APIRouter
from fastapi.responses import Response
from pydantic import Field

from downrange import wire
from downrange.messages import ARROW, Span
from downrange_formats.definitions import AnyDecoder, load_decoder
from downrange_formats.frames import is_time
from downrange_formats.xtce import DecodeOptions, Decoder
from downrange_gateway.answers import VehicleInPath, streamed
from downrange_gateway.rights import needs
from downrange_runtime.errors import RefusedError
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service
from downrange_telemetry import layout
from downrange_telemetry.packet_log import PacketLog
from downrange_telemetry.packets import Packets


class PacketSamples(Span):
    channels: list[str]
    except_apids: list[Annotated[int, Field(ge=0, le=2047)]] = Field([])


async def routes(service: Service, _: Requester) -> APIRouter:
    database = await service.readable(layout.DATABASE, layout.FORMAT_VERSION)
    router = APIRouter()

    async def decoder_of(vehicle: int, version: str) -> AnyDecoder:
        key = {"veh": vehicle, "version": version}
        found = await database["definition_versions"].find_one(key)
        # One that an older release registered has no version, and has not been kept yet.
        found = found or await database["definitions"].find_one(key | {"version": None})
        if not found:
            raise RefusedError(
                f"The definition {version}, which decoded some of these packets, is not kept.",
                code="not_found",
            )
        options = DecodeOptions(**found["options"])
        return await asyncio.to_thread(load_decoder, found["xtce"], options)

    @router.post("/vehicles/{vehicle}/packets/samples")
    @needs("operate")
    async def packet_samples(vehicle: VehicleInPath, wanted: PacketSamples) -> Response:
        """These channels of the logged packets, each by the definition that decoded it.

        The answer is Arrow streams, one after another, as in a message of telemetry.
        """
        log = PacketLog(database, vehicle, None, *layout.whole_range(wanted.begin, wanted.end))
        decoders: dict[str, AnyDecoder] = {}

        async def body() -> AsyncIterator[bytes]:
            async for packets, sources in log.read():
                is_wanted = packets.timed & ~np.isin(packets.apid, wanted.except_apids)
                versions = np.array([each.definition or "" for each in sources])
                for version in filter(None, np.unique(versions[is_wanted]).tolist()):
                    if version not in decoders:
                        decoders[version] = await decoder_of(vehicle, version)
                    own = packets[is_wanted & (versions == version)]
                    frames = _frames(decoders[version], own, set(wanted.channels))
                    if found := await asyncio.to_thread(list, frames):
                        yield wire.frames_to_arrow(found)

        return await streamed(body(), ARROW)

    return router


def _frames(decoder: AnyDecoder, packets: Packets, channels: Collection[str]) -> Iterator[pa.Table]:
    data, received = b"".join(packets.raw), int(packets.time[0])
    if isinstance(decoder, Decoder):
        # Only the log knows the time that a packet without a clock took.
        frames = [
            frame.set_column(0, frame.field(0), pa.array(packets.time[rows]))
            for rows, frame in decoder.decoding(data, received).frames
        ]
    else:
        frames = decoder.frames(decoder.decoding(data, received))
    for frame in frames:
        own = [i for i, f in enumerate(frame.schema) if f.name in channels and not is_time(f)]
        if own:
            yield frame.select([0, *own])
