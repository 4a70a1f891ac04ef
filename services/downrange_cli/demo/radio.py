"""The satellite's radio: TM frames over a real socket, to a link that the demo runs."""

import asyncio
import os
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

from numpy.typing import NDArray

from downrange import Client, DownrangeError
from downrange.polling import wait_until
from downrange_formats.framing.writing import tm_frame
from downrange_formats.times import now_us
from downrange_runtime import monitor

FRAME_BYTES, SPACECRAFT, PACKETS_A_FRAME = 256, 42, 12
_PATIENCE_S = 120


class Radio:
    def __init__(self, client: Client, vehicle: int, name: str) -> None:
        self._client, self._vehicle, self._name = client, vehicle, name
        self._frames = self._packets = 0
        self._began = now_us()

    @asynccontextmanager
    async def ground_station(self) -> AsyncIterator[None]:
        """Runs `downrange link run`, on a port that is free."""
        options = {"vehicle": self._vehicle, "name": self._name, "listen": "tcp://127.0.0.1:0"}
        options |= {"framing": "tm", "frame-bytes": FRAME_BYTES}
        self._link = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "downrange_cli", "link", "run"),
            *(f"--{name}={value}" for name, value in options.items()),
            # In a service's container, that port is the service's.
            env={name: each for name, each in os.environ.items() if name != monitor.VARIABLE},
            stdin=asyncio.subprocess.DEVNULL,
            stderr=asyncio.subprocess.PIPE,
        )
        self._log = asyncio.create_task(_last_line(self._link.stderr))
        try:
            status = await self._until(lambda link: not link["address"].endswith(":0"))
            self.port = int(status["address"].rpartition(":")[2])
            yield
        finally:
            with suppress(ProcessLookupError):
                self._link.terminate()
            await self._link.wait()
            await self._log
        # Or else it would be listed, and alerted on, as a link that has failed.
        with suppress(DownrangeError):
            await self._until(lambda link: not link["running"], has_ended=True)
            await self._client.links.forget(self._vehicle, self._name)

    @asynccontextmanager
    async def contact(self) -> AsyncIterator[Callable[[NDArray[Any]], None]]:
        """Gives a function that sends packets."""
        _, writer = await asyncio.open_connection("127.0.0.1", self.port)

        def send(packets: NDArray[Any]) -> None:
            if writer.is_closing():
                raise DownrangeError(f"The link {self._name} has hung up.")
            for at in range(0, len(packets), PACKETS_A_FRAME):
                data = packets[at : at + PACKETS_A_FRAME].tobytes()
                where = {"size": FRAME_BYTES, "spacecraft": SPACECRAFT, "count": self._frames}
                writer.write(tm_frame(data, **where))
                self._frames += 1
            self._packets += len(packets)

        try:
            yield send
        finally:
            writer.close()

    async def until_delivered(self) -> None:
        """Until ingest has stored all that was sent."""
        await self._until(
            lambda link: (link["packets"], link["spooled_bytes"]) == (self._packets, 0)
        )
        # It queues behind the link's messages.
        await self._client.publish(self._vehicle, {})

    async def _until(
        self, holds: Callable[[dict[str, Any]], bool], has_ended: bool = False
    ) -> dict[str, Any]:
        async def look() -> dict[str, Any]:
            if self._link.returncode is not None and not has_ended:
                raise DownrangeError(f"The demo's link has ended. {await self._log}")
            links = await self._client.links.list(self._vehicle)
            own = (e for e in links if e["name"] == self._name and e["started"] > self._began)
            return next(own, {})

        try:
            async with asyncio.timeout(3 if has_ended else _PATIENCE_S):
                return await wait_until(lambda link: link and holds(link), {}, look, outage_s=10)
        except TimeoutError:
            raise DownrangeError("The demo's link is stuck. See `downrange link list`.") from None


async def _last_line(log: asyncio.StreamReader | None) -> str:
    last = b""
    while log and (line := await log.readline()):
        last = line
    return last.decode(errors="replace").strip()
