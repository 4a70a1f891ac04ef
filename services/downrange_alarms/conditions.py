"""Alarms that time alone can raise: a channel that has gone silent, and a link that is down."""

from dataclasses import dataclass, field

from downrange_alarms.rules.alarm import Worst
from downrange_alarms.rules.board import Board
from downrange_formats.monitoring import LEVELS
from downrange_runtime.database import Database
from downrange_telemetry.alarms.book import Book
from downrange_telemetry.derived.formulas import Formulas, stored_for
from downrange_telemetry.latest import LEAST_STALE_US, read_latest
from downrange_telemetry.links import read_links
from downrange_telemetry.neighbours import Neighbours


@dataclass
class Conditions:
    database: Database
    vehicle: int
    book: Book
    _revision: int | None = None
    _heard: dict[str, tuple[int, int]] = field(default_factory=dict)
    """For each channel, the end of its latest sample, and when it is stale if no other comes."""

    @property
    def are_watched(self) -> bool:
        return bool(self.book.stale or self.book.links)

    async def check(self, board: Board, revision: int, formulas: Formulas) -> None:
        if self.book.stale and revision != self._revision:
            await self._hear(board.now_us, formulas)
            self._revision = revision
        board.hold("stale", self._stale(board.now_us))
        board.hold("link", await self._down(board) if self.book.links else {})

    async def _hear(self, now_us: int, formulas: Formulas) -> None:
        asked = self.book.stale
        stored = stored_for(formulas, asked)
        async with Neighbours.open(self.database, self.vehicle, stored) as store:
            latest = await read_latest(store, asked, now_us, formulas)
        columns = (each.tolist() for each in (latest.samples.end, latest.heard, latest.stale_after))
        for name, end, heard, usual in zip(latest.samples.names, *columns, strict=True):
            # `heard` moves with the delay of other channels, which must not revive this one.
            if name not in self._heard or self._heard[name][0] != end:
                self._heard[name] = end, heard + (asked[name]["stale_after"] or usual)

    def _stale(self, now_us: int) -> dict[str, Worst]:
        found = {}
        for name, said in self.book.stale.items():
            unheard = 0, said["set_at"] + (said["stale_after"] or LEAST_STALE_US)
            if (since := self._heard.get(name, unheard)[1]) < now_us:
                found[name] = Worst(LEVELS.index(said["stale"]), 0, since, "stale")
        return found

    async def _down(self, board: Board) -> dict[str, Worst]:
        now, found = board.now_us, {}
        links = {each.name: each for each in await read_links(self.database, now, self.vehicle)}
        for name, said in self.book.links.items():
            link, alarm = links.get(name), board.live.get(("link", name))
            since = min(link.since, now) if link else said["set_at"]
            # A link that starts again counts its time anew, and is no less down for that.
            is_due = since + said["after"] <= now or (alarm and alarm.active)
            if is_due and not (link and link.connected):
                found[name] = Worst(LEVELS.index(said["level"]), 0, since, "down")
        return found
