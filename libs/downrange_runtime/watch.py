"""What every service says about itself: whether it is live and ready, and how its queues stand."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Mapping
from functools import partial

import orjson

from downrange_runtime.bus import Bus, Depth
from downrange_runtime.commands import Health
from downrange_runtime.consumer import READINGS
from downrange_runtime.database import Database
from downrange_runtime.dead_letters import DeadLetters
from downrange_runtime.disk import Disk
from downrange_runtime.errors import DiskFullError, DownrangeError, UnavailableError
from downrange_runtime.metrics import Measure, exposition
from downrange_runtime.monitor import Page
from downrange_runtime.tasks import run_together
from downrange_runtime.topology import JSON

PROBE_S = 2.5
_TEXT_FORMAT = "text/plain; version=0.0.4; charset=utf-8"


async def find_problems(
    bus: Bus, database: Database | None, disk: Disk | None, is_guest: bool = False
) -> list[DownrangeError]:
    async def ask_mongodb(database: Database) -> None:
        try:
            async with asyncio.timeout(PROBE_S):
                await database.ping()
                if disk:
                    await disk.check()
        except TimeoutError:
            raise UnavailableError("MongoDB does not answer.") from None

    async def problem(probe: Callable[[], Awaitable[None]]) -> DownrangeError | None:
        try:
            await probe()
        except DownrangeError as error:
            return error
        return None

    probes = [bus.ping if is_guest else partial(bus.prove, PROBE_S)]
    probes += [partial(ask_mongodb, database)] if database else []
    return [each for each in await run_together(*map(problem, probes)) if each]


def queues_read() -> list[str]:
    return sorted({each.queue for each in READINGS if each.queue})


async def depths(bus: Bus, queues: Iterable[str]) -> dict[str, Depth]:
    """Queues that do not exist are left out."""
    return {name: depth for name in queues if (depth := await bus.depth(name))}


class Watch:
    def __init__(
        self, bus: Bus, health: Callable[[], Awaitable[Health]], measures: list[Measure]
    ) -> None:
        self._bus, self._health, self._measures = bus, health, measures
        self.pages: Mapping[str, Page] = {
            "/healthz": self._liveness,
            "/readyz": self._readiness,
            "/metrics": self._metrics,
        }

    async def _liveness(self) -> tuple[int, str, bytes]:
        # A server's outage is no reason to restart a service, so liveness checks no server.
        return 200, JSON, b'{"ok":true}'

    async def _readiness(self) -> tuple[int, str, bytes]:
        report = await self._health()
        return 200 if report["ok"] else 503, JSON, orjson.dumps(report)

    async def _metrics(self) -> tuple[int, str, bytes]:
        looking = asyncio.ensure_future(depths(self._bus, queues_read()))

        async def depth(field: str) -> dict[str, float]:
            return {name: getattr(each, field) for name, each in (await looking).items()}

        report = asyncio.ensure_future(self._health())

        async def ready() -> float:
            return float((await asyncio.shield(report))["ok"])

        async def alarm() -> float:
            # The broker reports a block only to a publisher, and the health check publishes.
            await asyncio.shield(report)
            return float(isinstance(await self._bus.block(), DiskFullError))

        async def lag() -> dict[str, float]:
            return {each.queue: each.lag_s for each in READINGS if each.queue}

        async def overflows() -> dict[str, float]:
            return {name or "replies": count for name, count in self._bus.overflows.items()}

        common = [
            Measure("ready", "Whether /readyz would answer 200.", ready),
            Measure("broker_disk_alarm", "Whether RabbitMQ blocks for want of disk space.", alarm),
            Measure("queue_messages", "Messages that wait.", partial(depth, "messages"), "queue"),
            Measure("queue_consumers", "A queue's readers.", partial(depth, "consumers"), "queue"),
            Measure("queue_lag_seconds", "The age of the oldest message in hand.", lag, "queue"),
            Measure("dead_letters", "Dead letters that wait.", DeadLetters(self._bus).count),
            Measure(
                "subscriber_overflows",
                "Messages that a subscriber's full queue refused.",
                overflows,
                "exchange",
                only_rises=True,
            ),
        ]
        return 200, _TEXT_FORMAT, await exposition([*common, *self._measures])
