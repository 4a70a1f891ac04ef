"""The format of the planner's database, and reading it. Only the planner writes."""

from collections.abc import Mapping
from typing import Any

from pymongo import IndexModel

from downrange_formats.errors import quote
from downrange_runtime.database import Database, Document, Session
from downrange_runtime.errors import RefusedError

DATABASE = "planner"
FORMAT_VERSION = 2
DAY_S = 86_400
COLLECTIONS = {
    "plans": [IndexModel(["vehicle", "name"], unique=True)],
    "revisions": [IndexModel(["vehicle", "name", "revision"], unique=True)],
    "chunks": [IndexModel(["owner", "part", "index"], unique=True), IndexModel("written")],
    "plays": [
        IndexModel("vehicle", unique=True, partialFilterExpression={"active": True}),
        IndexModel(["vehicle", "started"]),
    ],
    "answers": [IndexModel("written", expireAfterSeconds=7 * DAY_S)],
    "promises": [IndexModel(["vehicle", "file"], unique=True)],
}

_SUMMARY = ("vehicle", "name", "revision", "submitted", "options", "plan", "total", "passes")
_PLAY = ("vehicle", "name", "revision", "state", "speed", "started", "start", "duration")


def summary(revision: Mapping[str, Any]) -> Document:
    return {key: revision[key] for key in _SUMMARY}


def wall_time(play: Mapping[str, Any], t: float) -> int:
    """When a play's clock shows `t`. A live play's is the calendar."""
    return int(play["start" if play.get("live") else "started"] + round(t * 1e6 / play["speed"]))


def plan_seconds(play: Mapping[str, Any], now_us: int) -> float:
    """Where a play's clock stands at a time of the wall clock. Below 0, a live play waits."""
    elapsed = (max(now_us, play["started"]) - wall_time(play, 0)) / 1e6
    return float(min(elapsed * play["speed"], play["duration"]))


def play_status(play: Mapping[str, Any], now_us: int) -> Document:
    t = plan_seconds(play, play["stop"] or now_us) if play["active"] else play["t"]
    state = "waiting" if t < 0 and play["state"] == "playing" else play["state"]
    now = {"state": state, "t": max(t, 0.0), "live": play.get("live", False)}
    return {"id": play["_id"]} | {key: play[key] for key in _PLAY} | now


class PlanReader:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def plans(self, vehicle: int | None) -> list[Document]:
        """The newest revision of each."""
        query = {} if vehicle is None else {"vehicle": vehicle}
        async with self._database.snapshot() as session:
            found = self._database["plans"].find(query, session=session).sort(["vehicle", "name"])
            return [summary(each) async for each in found]

    async def revisions(self, vehicle: int, name: str) -> list[Document]:
        async with self._database.snapshot() as session:
            query = {"vehicle": vehicle, "name": name}
            found = self._database["revisions"].find(query, session=session).sort("revision")
            return [summary(each) async for each in found]

    async def revision(
        self, vehicle: int, name: str, number: int | None, session: Session | None = None
    ) -> Document:
        if session is None:
            async with self._database.snapshot() as own:
                return await self.revision(vehicle, name, number, own)
        revisions, query = self._database["revisions"], {"vehicle": vehicle, "name": name}
        newest = await revisions.find_one(query, sort=[("revision", -1)], session=session)
        if newest is None:
            raise RefusedError(
                f"Vehicle {vehicle} has no plan {quote(name)}. See `downrange plan list`.",
                code="not_found",
            )
        if number is None:
            return dict(newest)
        if found := await revisions.find_one(query | {"revision": number}, session=session):
            return dict(found)
        raise RefusedError(
            f"The plan {quote(name)} has no revision {number}; its newest is {newest['revision']}.",
            code="not_found",
        )

    async def chunks(self, owner: str, part: str) -> list[bytes]:
        async with self._database.snapshot() as session:
            found = self._database["chunks"].find({"owner": owner, "part": part}, session=session)
            return [each["data"] async for each in found.sort("index")]

    async def part(self, revision: Mapping[str, Any], part: str) -> bytes:
        """A revision's `file`, `report` or `cues`, or a play's own `cues`, gzipped."""
        data = b"".join(await self.chunks(revision["_id"], part))
        if len(data) != revision["parts"][part]:
            raise RefusedError(f"The plan {quote(revision['name'])} is gone.", code="not_found")
        return data

    async def promises(self, vehicle: int) -> dict[str, Document]:
        """By file, the pass that the vehicle's live play first forecast for each product."""
        async with self._database.snapshot() as session:
            found = self._database["promises"].find({"vehicle": vehicle}, session=session)
            return {each["file"]: each async for each in found}

    async def play(self, vehicle: int, identity: str | None = None) -> Document:
        query: Document = {"vehicle": vehicle} | ({"_id": identity} if identity else {})
        async with self._database.snapshot() as session:
            found = await self._database["plays"].find_one(
                query, sort=[("started", -1)], session=session
            )
        if found is None:
            what = f"no play {quote(identity)}" if identity else "played no plan"
            raise RefusedError(f"Vehicle {vehicle} has {what}.", code="not_found")
        return dict(found)
