"""Alarms that time alone can raise: a channel that has gone silent, and a link that is down."""

from dataclasses import dataclass, field

from downrange_alarms.rules.alarm import Worst
from downrange_alarms.rules.board import Board
from downrange_formats.monitoring import LEVELS
from downrange_runtime.database import Database
from downrange_telemetry.alarms.book import Book
from downrange_telemetry.latest import LEAST_STALE_US, read_latest
from downrange_telemetry.neighbours import Neighbours


@dataclass
class Conditions:
    database: Database
    vehicle: int
    book: Book
    _revision: int | None = None
    _stale_at: dict[str, int] = field(default_factory=dict)
    """For each channel that has been heard, when it becomes stale unless it is heard again."""

    @property
    def are_watched(self) -> bool:
        return bool(self.book.stale or self.book.links)

    async def check(self, board: Board, revision: int) -> None:
        board.hold("stale", await self._stale(revision, board.now_us))
        board.hold("link", await self._down(board.now_us))

    async def _stale(self, revision: int, now_us: int) -> dict[str, Worst]:
        if (asked := self.book.stale) and revision != self._revision:
            async with Neighbours.open(self.database, self.vehicle, asked) as store:
                latest = await read_latest(store, asked, now_us)
            rows = zip(latest.samples.names, latest.heard, latest.stale_after, strict=True)
            self._stale_at = {
                n: int(at + (asked[n]["stale_after"] or wait)) for n, at, wait in rows
            }
            self._revision = revision
        found = {}
        for name, said in asked.items():
            unheard = said["set_at"] + (said["stale_after"] or LEAST_STALE_US)
            if (since := self._stale_at.get(name, unheard)) < now_us:
                found[name] = Worst(LEVELS.index(said["stale"]), 0, since, "stale")
        return found

    async def _down(self, now_us: int) -> dict[str, Worst]:
        return {}
