"""Keeping the private RabbitMQ off a full disk, and restarting one that confirms nothing any more.

A broker that cannot write its log may lose what it has confirmed, or stay up and never confirm
again. A killed one does neither. So it first blocks publishers, at its own limit, and is killed if
something else goes on filling the disk.
"""

import asyncio
import signal
import time
from functools import partial
from pathlib import Path

from downrange_cli.stack.processes import Program
from downrange_formats.sizes import format_size
from downrange_runtime.bus import Bus
from downrange_runtime.disk import Space
from downrange_runtime.errors import DiskFullError, DownrangeError
from downrange_runtime.logs import get_logger
from downrange_runtime.outages import patiently
from downrange_runtime.tasks import run_together

FLOOR_BYTES = 16 * 10**6
LOOK_EVERY_S, PROVE_EVERY_S = 0.1, 5
PATIENCE_S = 30
# With the log's file allocated ahead, the broker can still write to it when the disk fills at once.
PREALLOCATE = "{ra, [{wal_pre_allocate, true}]}"

log = get_logger(__name__)


def limit_of(space: Space) -> int:
    """The free space at which the broker blocks, leaving a third of the reserve for backlog."""
    return max(2 * space.reserve // 3, 5 * FLOOR_BYTES)


def disk_settings(space: Space) -> dict[str, str]:
    # A full log is copied to the queues' files while the next is begun: twice its size must fit.
    log_bytes = min(limit_of(space) // 5, 128 * 10**6)
    return {
        "disk_free_limit.absolute": str(limit_of(space)),
        "raft.wal_max_size_bytes": str(log_bytes),
    }


class BrokerGuard:
    def __init__(self, broker: Program, url: str, folder: Path, reserve: int | None) -> None:
        self._broker, self._url, self._folder, self._reserve = broker, url, folder, reserve

    def require_room(self) -> None:
        space = Space.at(self._folder, self._reserve)
        if space.free < limit_of(space):
            raise DiskFullError(
                f"{space.disk} has {format_size(space.free)} free, and the servers need "
                f"{format_size(limit_of(space))}. Free some space, or set a lower `disk.reserve`."
            )

    async def until_room(self) -> None:
        """Neither server should try to recover on a disk that is still full."""
        await patiently(partial(asyncio.to_thread, self.require_room))

    async def run(self) -> None:
        await run_together(self._watch_disk(), self._watch_confirms())

    async def _watch_disk(self) -> None:
        while True:
            if Space.at(self._folder, self._reserve).free < FLOOR_BYTES:
                self._kill("the disk is full")
            await asyncio.sleep(LOOK_EVERY_S)

    async def _watch_confirms(self) -> None:
        patience_s, well_at = PATIENCE_S, time.monotonic()
        async with Bus(self._url, heartbeat_s=10) as bus:
            while True:
                await asyncio.sleep(PROVE_EVERY_S)
                try:
                    await bus.prove(PROVE_EVERY_S)
                    patience_s, well_at = PATIENCE_S, time.monotonic()
                except DownrangeError as error:
                    # A broker that is still starting, or that blocks publishers, is not stuck.
                    if error.code not in ("unconfirmed", "nacked"):
                        well_at = time.monotonic()
                if time.monotonic() - well_at > patience_s:
                    self._kill(f"it has confirmed nothing for {patience_s} s")
                    # It may only have been slow to recover long queues.
                    patience_s, well_at = 2 * patience_s, time.monotonic()

    def _kill(self, cause: str) -> None:
        if self._broker.pid and self._broker.pid.is_alive():
            self._broker.pid.send(signal.SIGKILL)
            log.warning("broker_killed", cause=cause)
