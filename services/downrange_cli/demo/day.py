"""The day as it is lived: the satellite, its stations and an operator, on the plan's clock."""

import asyncio
import time
from dataclasses import dataclass, field
from typing import Any

import yaml

from downrange import Client, Receipt
from downrange_cli.demo import mission, science
from downrange_cli.demo.radio import Radio
from downrange_cli.demo.recorder import Recorder
from downrange_cli.output import say
from downrange_formats.sizes import format_size
from downrange_runtime.tasks import run_together

PLAN = "demo-day"
FIRST_QUOTA, RAISED_QUOTA = 120_000, 500_000
# The operator takes a moment, and a product is written a little ahead for a busy machine's sake.
OPERATOR_S, EARLY_S = 1, 2_000


@dataclass(slots=True)
class Day:
    client: Client
    vehicle: int
    speed: float
    channels: list[str]
    """Those of the housekeeping."""
    radio: Radio | None
    """None for whoever has only a gateway, and so cannot run a link."""
    live: Receipt = field(default_factory=Receipt)
    dump: Receipt = field(default_factory=Receipt)
    pauses: int = 0
    overwritten: list[str] = field(default_factory=list)
    _started_s: float = -1e9

    async def play(self, recorder: Recorder) -> dict[str, Any]:
        client, vehicle = self.client, self.vehicle
        size = len(recorder.surveys[0].content)
        await client.store.set_quota(recorder.store, FIRST_QUOTA)
        submitted = await client.plans.submit(
            vehicle, PLAN, yaml.safe_dump(science.plan(size), sort_keys=False).encode()
        )
        forecast = await client.plans.forecast(vehicle, PLAN)
        expected = [each["file"] for each in forecast["products"] if each["arrives"]]
        say(f"Forecast: {len(expected)} of the {science.SURVEYS} surveys on board will come down.")
        async with client.events("catalog.paused") as pauses:
            play = await client.plans.play(vehicle, PLAN, speed=self.speed)
            self._started_s = time.monotonic()
            operator = asyncio.create_task(self._raise_quota(pauses, recorder))
            try:
                lost = round(submitted["total"]["lost"] / 8 / size)
                await run_together(self.housekeep(), self._observe(recorder, lost))
                await client.plans.wait(vehicle, play["id"])
                while True:
                    passes = (await client.catalog.wait_for_passes(vehicle, play["id"]))["passes"]
                    if all(each["state"] == "closed" for each in passes):
                        break
                    await asyncio.wait([operator], timeout=0.2)
                    if operator.done():
                        operator.result()
            finally:
                operator.cancel()
        stored = await recorder.stored()
        return {
            "passes": passes,
            "forecast": expected,
            "stored": stored,
            "overwritten": self.overwritten,
            "pauses": self.pauses,
        }

    async def housekeep(self) -> None:
        """A station hears it live during a pass, and forwards the recording some time after."""
        day, recorded = mission.packets(), 0
        for station, heard in zip(science.STATIONS, mission.PASSES, strict=True):
            await self._until(heard.start)
            self._say(heard.start, f"{station} has the signal")
            await self._hear(day, heard)
            await self._until(heard.stop + 1_800)
            await self._forward(day[recorded : heard.stop], heard.stop + 1_800)
            recorded = heard.stop
        await self._until(mission.DAY_S)
        await self._forward(day[recorded:], mission.DAY_S)

    async def _hear(self, day: Any, heard: slice) -> None:
        if not self.radio:
            await self._until(heard.stop)
            self.live += await self.client.publish_packets(self.vehicle, day[heard].tobytes())
            return
        before = await self._housekeeping_stored()
        async with self.radio.contact() as send:
            for first in range(heard.start, heard.stop, 180):
                await self._until(first + 180)
                send(day[first : first + 180])
        await self.radio.until_delivered()
        # A link gets no receipts.
        stored = await self._housekeeping_stored() - before
        sent = len(self.channels) * len(day[heard])
        self.live += Receipt(stored=stored, duplicates=sent - stored)

    async def _housekeeping_stored(self) -> int:
        found = await self.client.channels(self.vehicle)
        return sum(each["samples"] for each in found if each["name"] in self.channels)

    async def _forward(self, packets: Any, now_s: int) -> None:
        got = await self.client.publish_packets(self.vehicle, packets.tobytes(), stream="dump")
        self.dump += got
        hours = len(packets) / 3_600
        self._say(now_s, f"a dump of {hours:.1f} h fills the gap with {got.stored:,} new samples")

    async def _observe(self, recorder: Recorder, lost: int) -> None:
        for start_s, products in recorder.orbits.items():
            await self._until(start_s - EARLY_S)
            recorder.record(products)
            if not self.overwritten:
                self.overwritten = recorder.overwrite(lost)
                self._say(
                    start_s, f"the recorder overflows, and {lost} surveys give way to science"
                )

    async def _raise_quota(self, pauses: Any, recorder: Recorder) -> None:
        async for event in pauses:
            if event.data["vehicle"] == self.vehicle:
                self.pauses += 1
                at_s = event.data["time"] / 1e6 - mission.START_S
                self._say(at_s, f"the quota of {format_size(FIRST_QUOTA)} is full: downlink paused")
                await asyncio.sleep(OPERATOR_S)
                await self.client.store.set_quota(recorder.store, RAISED_QUOTA)
                raised = f"the quota is raised to {format_size(RAISED_QUOTA)}: downlink resumes"
                self._say(at_s + OPERATOR_S * self.speed, raised)

    async def _until(self, plan_s: float) -> None:
        await asyncio.sleep(self._started_s + plan_s / self.speed - time.monotonic())

    @staticmethod
    def _say(plan_s: float, what: str) -> None:
        say(f"  {int(plan_s // 3_600):02}:{int(plan_s // 60 % 60):02}  {what}")
