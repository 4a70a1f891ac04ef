"""Telling subscribers what was stored and what was refused."""

from downrange.messages import REALTIME, TelemetryRejected, TelemetryStored
from downrange_runtime.service import Service
from downrange_runtime.tasks import compute, run_together
from downrange_runtime.topology import SAMPLES, Message
from downrange_telemetry.export import sample_messages
from downrange_telemetry.samples import Samples

_WORTH_SPARING = 2_000


class Announcer:
    def __init__(self, service: Service) -> None:
        self._service = service

    async def stored(self, event: TelemetryStored, samples: Samples) -> None:
        key, bodies = f"{event.stream}.{event.vehicle}", list[bytes]()
        if event.stream == REALTIME and len(samples) > _WORTH_SPARING:
            # Writing these as JSON takes longer than storing them. The first shows who listens.
            [body], samples = sample_messages(samples[:1]), samples[1:]
            if await self._service.bus.is_heard(SAMPLES, Message(key, body)):
                bodies = await compute(False, sample_messages, samples)
        elif event.stream == REALTIME:
            bodies = await compute(samples.is_light, sample_messages, samples)
        messages = [Message(key, each) for each in bodies]
        for each in messages[:-1]:
            await self._service.bus.tell(SAMPLES, each)
        # They leave in this order, and the broker is woken once for both.
        await run_together(
            *(self._service.bus.tell(SAMPLES, each) for each in messages[-1:]),
            self._service.emit("telemetry.stored", event, is_news=True),
        )

    async def rejected(self, event: TelemetryRejected) -> None:
        await self._service.emit("telemetry.rejected", event, is_news=True)
