"""Telling subscribers what was stored and what was refused."""

from collections.abc import Callable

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
        self.on_live: Callable[[int, Samples], None] = lambda *_: None
        """Is given a vehicle's live samples, unless it is known that nobody listens."""

    async def stored(self, event: TelemetryStored, samples: Samples) -> None:
        key, bodies = f"{event.stream}.{event.vehicle}", list[bytes]()
        if event.stream == REALTIME and len(samples) > _WORTH_SPARING:
            # Writing these as JSON takes longer than storing them. The first shows who listens.
            [body] = sample_messages(samples[:1])
            if await self._service.bus.is_heard(SAMPLES, Message(key, body)):
                bodies = await compute(False, sample_messages, samples[1:])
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
        if messages:
            self.on_live(event.vehicle, samples)

    async def derived(self, vehicle: int, samples: Samples) -> None:
        for body in await compute(samples.is_light, sample_messages, samples):
            await self._service.bus.tell(SAMPLES, Message(f"{REALTIME}.{vehicle}", body))

    async def rejected(self, event: TelemetryRejected) -> None:
        await self._service.emit("telemetry.rejected", event, is_news=True)
