"""A vehicle's state in the alarms' database. It changes whole, or not at all."""

import zlib
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, fields
from operator import attrgetter

import orjson
from bson import ObjectId

from downrange.alarm_messages import Kind
from downrange_alarms.outbox import Outbox
from downrange_alarms.rules.alarm import Alarm, Worst
from downrange_alarms.rules.board import Board, Streak
from downrange_runtime import metrics
from downrange_runtime.database import Database, Document, Session
from downrange_runtime.writes import Write
from downrange_telemetry.alarms.book import read_limits
from downrange_telemetry.journal import START

RAISED = metrics.counter("alarms_raised", "Alarms that opened, by their kind.", "kind")
_STREAK = attrgetter(*(each.name for each in fields(Streak)))


class OutdatedError(Exception):
    """Another replica has changed the vehicle since it was loaded."""


@dataclass
class Position:
    """Beside the streaks, what the vehicle's document in `watches` holds."""

    seq: int = START
    """The last commit that has been checked."""
    stamp: ObjectId | None = None
    """New with each change."""
    limits: ObjectId | None = None
    """New with each change of the limits that users have set."""
    definition: str | None = None
    """The version that holds after that commit."""
    lost: int = START
    """The last commit that is known to have expired unchecked."""
    told_at: int = 0
    unshelve_at: int | None = None
    derived: list[Document] = field(default_factory=list)
    """What `Marks` keeps."""


def packed_streaks(board: Board) -> bytes:
    streaks = {name: _STREAK(each) for name, each in board.streaks.items()}
    return zlib.compress(orjson.dumps(streaks, default=list), 1)


class Storage:
    def __init__(self, database: Database, outbox: Outbox, vehicle: int) -> None:
        self._database, self._outbox, self._vehicle = database, outbox, vehicle
        self._key: Document = {"veh": vehicle}

    async def stamp(self) -> ObjectId | None:
        found = await self._database["watches"].find_one(self._key, {"stamp": 1})
        return found["stamp"] if found else None

    async def limits(self) -> list[Document]:
        return await read_limits(self._database, self._vehicle)

    async def load(self) -> tuple[Position, Board]:
        database, key = self._database, self._key
        async with database.snapshot() as session:
            if not (found := await database["watches"].find_one(key, session=session)):
                return Position(), Board()
            live = await self._find({"open": True, "recorded": False}, session)
        streaks = {
            name: Streak(*counts, worst=worst and Worst(*worst))  # type: ignore[misc]
            for name, (*counts, worst) in orjson.loads(zlib.decompress(found["streaks"])).items()
        }
        board = Board({(e.kind, e.channel): e for e in live}, streaks, found["last_id"])
        kept = {each.name: found[each.name] for each in fields(Position) if each.name in found}
        return Position(**kept), board

    async def find(self, board: Board, query: Document) -> list[Alarm]:
        """Those that the board has are given as its own, which may be newer."""
        found = await self._find(query)
        own = (board.changed.get(e.id) or board.live.get((e.kind, e.channel)) or e for e in found)
        return [new if new.id == old.id else old for new, old in zip(own, found, strict=True)]

    async def near(
        self, board: Board, kind: Kind, names: Collection[str], first: int, last: int
    ) -> list[Alarm]:
        """The alarms of these channels that are open or overlap a range, stored or not."""
        overlap = {"beg": {"$lte": last}, "last": {"$gte": first}}
        query = {"channel": {"$in": list(names)}, "kind": kind, "$or": [{"open": True}, overlap]}
        unsaved = (e for e in board.changed.values() if e.kind == kind and e.channel in names)
        return list({each.id: each for each in (*await self.find(board, query), *unsaved)}.values())

    async def count_recorded(self, board: Board) -> int:
        """Of the open ones."""
        query = self._key | {"open": True, "recorded": True, "id": {"$nin": list(board.changed)}}
        unsaved = sum(each.open and each.recorded for each in board.changed.values())
        return await self._database["alarms"].count_documents(query) + unsaved

    async def _find(self, query: Document, session: Session | None = None) -> list[Alarm]:
        found = self._database["alarms"].find(
            self._key | query, {"_id": 0, "veh": 0}, session=session
        )
        return [Alarm(**each) for each in await found.to_list(None)]

    async def save(
        self,
        position: Position,
        board: Board,
        limits: Sequence[Document] = (),
    ) -> None:
        """The alarms, their events and the position, so that a crash repeats or loses nothing."""
        before, position.stamp = position.stamp, ObjectId()
        if limits:
            position.limits = position.stamp
        first_us = max(board.now_us, position.told_at + 1)
        position.told_at = first_us + len(board.news)
        state = vars(position) | {"last_id": board.last_id, "streaks": packed_streaks(board)}
        guard = Write("watches", self._key | state)
        if before:
            guard = Write("watches", {"$set": state}, self._key | {"stamp": before})
        writes = [
            guard,
            *self._replacing("alarms", ("id",), map(vars, board.changed.values())),
            *self._replacing("limits", ("kind", "name"), limits),
            *self._outbox.writes(self._vehicle, board.news.values(), first_us),
        ]
        if not await self._database.write_if_all_match(writes):
            raise OutdatedError
        for news in board.news.values():
            if news.change == "raised":
                RAISED.labels(news.alarm["kind"]).inc()
        if board.news:
            self._outbox.wake()
        board.changed, board.news = {}, {}

    def _replacing(
        self, collection: str, keys: Sequence[str], documents: Iterable[Document]
    ) -> Iterable[Write]:
        for each in documents:
            key = self._key | {name: each[name] for name in keys}
            yield Write(collection, {"$set": each}, key, upsert=True)
