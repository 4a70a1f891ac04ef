"""Room on the database's disk. Work that takes more of it stops while a reserve is still free.

Neither server can be trusted on a disk that is really full, so the reserve must last for what is
under way, and for the backlog that then gathers in the broker.
"""

import asyncio
import shutil
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from downrange_formats.sizes import format_size
from downrange_runtime.database import Database
from downrange_runtime.errors import DiskFullError

USUAL_RESERVE = 1_500 * 10**6
# A reading is cached until a disk that fills this fast could have reached its reserve.
_FASTEST_BYTES_PER_S = 500 * 10**6
_KEEP_AT_MOST_S, _KEEP_WHEN_SHORT_S = 10.0, 0.5
_WANTED_S = 10
# MongoDB adds a write to its collection and its oplog only at a checkpoint, once a minute, or when
# its cache is full. A reserve of this size covers those delayed writes. With a smaller one, we
# count them ourselves.
_LATE_S, _MOST_LATE_BYTES = 70, 750 * 10**6


@dataclass(frozen=True, slots=True)
class Space:
    disk: str
    """Its name in messages."""
    free: int
    total: int
    reserve: int
    late: int = 0
    """Bytes that are written, but that MongoDB has not yet put on the disk."""

    @classmethod
    def of(cls, disk: str, free: int, total: int, reserve: int | None) -> Self:
        usual = min(USUAL_RESERVE, total // 3)
        return cls(disk, free, total, usual if reserve is None else reserve)

    @classmethod
    def at(cls, folder: Path, reserve: int | None) -> Self:
        usage = shutil.disk_usage(folder)
        return cls.of(f"The disk of {folder}", usage.free, usage.total, reserve)

    @property
    def room(self) -> int:
        return self.free - self.late - self.reserve

    def shortage(self, size: int = 0) -> str | None:
        """Why `size` more bytes may not be written, if they may not."""
        if size <= self.room:
            return None
        state = "is nearly full" if self.room < 0 else f"has no room for {format_size(size)} more"
        late = f", the last minute's writes may take {format_size(self.late)}" if self.late else ""
        return (
            f"{self.disk} {state}: {format_size(self.free)} is free{late}, and `disk.reserve` "
            f"keeps {format_size(self.reserve)}. Free some space, and writing goes on."
        )


def shortage_at(folder: Path, reserve: int | None) -> DiskFullError | None:
    with suppress(OSError):
        if shortage := Space.at(folder, reserve).shortage():
            return DiskFullError(shortage)
    return None


async def database_space(database: Database, reserve: int | None) -> Space | None:
    """Of the shard with the least room, if there are several. None if the server does not say."""
    spaces = (
        Space.of(f"The disk of {server}", free, total, reserve)
        for server, free, total in await database.disks()
    )
    return min(spaces, key=lambda each: each.room, default=None)


class Disk:
    """A service's view of the disk. Readings are cached, so every write can afford to check."""

    def __init__(
        self,
        database: Callable[[], Database | None],
        reserve: int | None,
        clock_s: Callable[[], float] = time.monotonic,
    ) -> None:
        self._database, self._reserve, self._clock_s = database, reserve, clock_s
        self._space: Space | None = None
        self._reading: asyncio.Task[None] | None = None
        self._good_until = 0.0
        self._wanted, self._wanted_until = 0, 0.0
        self._written = Counter[int]()
        """Bytes, by the second."""

    async def space(self) -> Space | None:
        if self._clock_s() >= self._good_until and (database := self._database()):
            # Callers share one reading, so they continue in the order in which they came.
            if self._reading is None or self._reading.done():
                self._reading = asyncio.create_task(self._read(database))
                self._reading.add_done_callback(lambda done: done.cancelled() or done.exception())
            await asyncio.shield(self._reading)
        if (space := self._space) and space.reserve < _MOST_LATE_BYTES:
            late = min(2 * self._written_lately(), _MOST_LATE_BYTES - space.reserve)
            return replace(space, late=late)
        return space

    def count(self, size: int) -> None:
        """Count a large write, which the disk's free space will not show at once."""
        self._written_lately()
        self._written[int(self._clock_s())] += size

    async def pace_removal(self, size: int) -> None:
        """Wait until so much may be removed, and count it.

        MongoDB writes removed data once more before it frees it, which could fill the disk.
        """
        while (space := await self.space()) and self._written_lately() > space.free // 8:
            await asyncio.sleep(1)
        self.count(size)

    def _written_lately(self) -> int:
        since = self._clock_s() - _LATE_S
        while self._written and (second := next(iter(self._written))) < since:
            del self._written[second]
        return self._written.total()

    async def _read(self, database: Database) -> None:
        self._space = space = await database_space(database, self._reserve)
        keep_s = _KEEP_WHEN_SHORT_S
        if space and space.room >= 0:
            keep_s = min(space.room / _FASTEST_BYTES_PER_S, _KEEP_AT_MOST_S)
        self._good_until = self._clock_s() + keep_s

    async def require_room(self, size: int = 0) -> None:
        """Raises `DiskFullError`, which is an outage: consumers and periodic work wait it out."""
        if (space := await self.space()) and (shortage := space.shortage(size)):
            self._wanted, self._wanted_until = size, self._clock_s() + _WANTED_S
            raise DiskFullError(shortage)

    async def check(self) -> None:
        """Raises while work has to wait, even if only because it is larger than the room."""
        size = self._wanted if self._clock_s() < self._wanted_until else 0
        if (space := await self.space()) and (shortage := space.shortage(size)):
            raise DiskFullError(shortage)
