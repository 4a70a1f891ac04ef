"""The replicas that are alive and the lanes that exist, as heartbeats tell."""

import asyncio
import secrets
import time
from contextlib import suppress
from typing import Annotated

from pydantic import BaseModel, Field, ValidationError

from downrange_formats.times import now_us
from downrange_ingest.sharing.lanes import LANE_COUNT, Lane, share
from downrange_runtime.bus import Bus
from downrange_runtime.errors import UnavailableError
from downrange_runtime.outages import patiently
from downrange_runtime.tasks import run_together
from downrange_runtime.topology import COMMANDS, Message, Queue

KEY = "replicas.ingest"
BEAT_S = 1
SILENCE_S = 5


class Heartbeat(BaseModel):
    replica: str
    lanes: list[Annotated[int, Field(ge=0, lt=LANE_COUNT)]]
    leaving: bool = False


class Roster:
    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        # Names sort by age, so that a newcomer does not take the intake.
        self.me = f"{now_us():x}-{secrets.token_hex(4)}"
        self.lanes: set[Lane] = set()
        self._heard: dict[str, float] = {}

    @property
    def others(self) -> set[str]:
        since = time.monotonic() - SILENCE_S
        self._heard = {name: at for name, at in self._heard.items() if at > since}
        return self._heard.keys() - {self.me}

    @property
    def mine(self) -> set[Lane]:
        return share(self.me, self.others, self.lanes)

    async def run(self) -> None:
        await run_together(patiently(self._listen), patiently(self._beat))

    async def leave(self) -> None:
        """Tell the others, so that they need not wait for our heartbeats to time out."""
        if self.others:
            with suppress(UnavailableError, TimeoutError):
                await asyncio.wait_for(self._say(leaving=True), BEAT_S)

    async def _beat(self) -> None:
        while True:
            await self._say()
            await asyncio.sleep(BEAT_S)

    async def _say(self, *, leaving: bool = False) -> None:
        numbers = [lane.number for lane in self.lanes]
        body = Heartbeat(replica=self.me, lanes=numbers, leaving=leaving).model_dump_json()
        await self._bus.publish(COMMANDS, Message(KEY, body.encode()), mandatory=False)

    async def _listen(self) -> None:
        async with self._bus.subscribe(Queue("", COMMANDS, (KEY,)), prefetch=64) as inbox:
            while True:
                [delivery] = await inbox.take()
                with suppress(ValidationError):
                    self._note(Heartbeat.model_validate_json(delivery.message.body))
                await delivery.ack()

    def _note(self, heartbeat: Heartbeat) -> None:
        self.lanes.update(map(Lane, heartbeat.lanes))
        if heartbeat.leaving:
            self._heard.pop(heartbeat.replica, None)
        else:
            self._heard[heartbeat.replica] = time.monotonic()
