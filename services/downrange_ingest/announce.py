"""Telling subscribers what was stored and what was refused."""

import asyncio
from itertools import pairwise

import numpy as np
import orjson

from downrange.messages import REALTIME, TelemetryRejected, TelemetryStored
from downrange_runtime.service import Service
from downrange_runtime.topology import SAMPLES, Message
from downrange_telemetry.export import json_entries
from downrange_telemetry.samples import Samples, run_heads

# Of values and times. Escaping can make JSON six times as long, which is still a lawful message.
_BYTES_PER_MESSAGE = 2**20


class Announcer:
    def __init__(self, service: Service) -> None:
        self._service = service

    async def stored(self, event: TelemetryStored, samples: Samples) -> None:
        if event.stream == REALTIME:
            key = f"{event.stream}.{event.vehicle}"
            for body in await asyncio.to_thread(sample_messages, samples):
                await self._service.bus.publish(SAMPLES, Message(key, body), mandatory=False)
        await self._service.emit("telemetry.stored", event)

    async def rejected(self, event: TelemetryRejected) -> None:
        await self._service.emit("telemetry.rejected", event)


def sample_messages(samples: Samples) -> list[bytes]:
    """Sorted samples in the JSON form that `downrange.telemetry` takes too."""
    sizes = samples.sizes() + 32
    sizes[run_heads(samples.chn)] += [len(name) for name, _ in samples.spans()] or 0
    bounds = [*np.flatnonzero(run_heads(np.cumsum(sizes) // _BYTES_PER_MESSAGE)), len(samples)]
    bodies = []
    for start, stop in pairwise(bounds):
        part = samples[start:stop]
        entries = json_entries(part)
        bodies.append(orjson.dumps({"channels": {n: entries[span] for n, span in part.spans()}}))
    return bodies
