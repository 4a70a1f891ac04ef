"""Which samples logged packets gave, so that a replace can leave them."""

import asyncio
from collections.abc import AsyncIterator, Collection, Iterator

import numpy as np
import pyarrow as pa

from downrange.messages import PacketSamples
from downrange_formats.definitions import AnyDecoder, load_decoder
from downrange_formats.frames import is_time
from downrange_formats.xtce import DecodeOptions, Decoder
from downrange_runtime.database import Database
from downrange_runtime.errors import RefusedError
from downrange_telemetry.layout import whole_range
from downrange_telemetry.packet_log import PacketLog
from downrange_telemetry.packets import Packets


async def logged_frames(
    database: Database, vehicle: int, wanted: PacketSamples
) -> AsyncIterator[list[pa.Table]]:
    """From each packet by the definition that decoded it, a part of the log at a time."""
    log = PacketLog(database, vehicle, None, *whole_range(wanted.begin, wanted.end))
    decoders: dict[str, AnyDecoder] = {}
    async for packets, sources in log.read():
        is_wanted = packets.timed & ~np.isin(packets.apid, wanted.except_apids)
        versions = np.array([each.definition or "" for each in sources])
        for version in filter(None, np.unique(versions[is_wanted]).tolist()):
            if version not in decoders:
                decoders[version] = await _decoder_of(database, vehicle, version)
            own = packets[is_wanted & (versions == version)]
            frames = _frames(decoders[version], own, set(wanted.channels))
            if found := await asyncio.to_thread(list, frames):
                yield found


async def _decoder_of(database: Database, vehicle: int, version: str) -> AnyDecoder:
    key = {"veh": vehicle, "version": version}
    found = await database["definition_versions"].find_one(key)
    # One that an older release registered has no version, and has not been kept yet.
    found = found or await database["definitions"].find_one(key | {"version": None})
    if not found:
        raise RefusedError(
            f"The definition {version}, which decoded some of these packets, is not kept.",
            code="not_found",
        )
    return await asyncio.to_thread(load_decoder, found["xtce"], DecodeOptions(**found["options"]))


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
