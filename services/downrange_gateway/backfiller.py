"""The routes that read the backfiller's jobs and replays."""

from typing import Annotated, Any

from fastapi import APIRouter, Query

from downrange.archive_messages import Job, Replay
from downrange.messages import Vehicle
from downrange_formats.errors import quote
from downrange_gateway.rights import needs
from downrange_runtime.database import Database
from downrange_runtime.errors import RefusedError

LISTED = 200


def routes(database: Database) -> APIRouter:
    router = APIRouter()

    async def newest(collection: str, vehicle: int | None) -> list[dict[str, Any]]:
        """Those that are under way, and then those that have ended."""
        query, found = {} if vehicle is None else {"vehicle": vehicle}, []
        for ended in False, True:
            cursor = database[collection].find(query | {"ended": {"$exists": ended}})
            found += await cursor.sort("created", -1).limit(LISTED).to_list(None)
        return list({each["_id"]: each for each in found}.values())

    async def one(collection: str, key: str) -> dict[str, Any]:
        if found := await database[collection].find_one({"_id": key}):
            return dict(found)
        raise RefusedError(f"There is no {collection[:-1]} {quote(key)}.", code="not_found")

    @router.get("/archive/jobs")
    @needs("read")
    async def jobs(vehicle: Annotated[Vehicle | None, Query()] = None) -> dict[str, list[Job]]:
        return {"jobs": [Job(**each) for each in await newest("jobs", vehicle)]}

    @router.get("/archive/jobs/{job}")
    @needs("read")
    async def job(job: str) -> Job:
        return Job(**await one("jobs", job))

    @router.get("/replays")
    @needs("read")
    async def replays(
        vehicle: Annotated[Vehicle | None, Query()] = None,
    ) -> dict[str, list[Replay]]:
        return {"replays": [Replay(**each) for each in await newest("replays", vehicle)]}

    @router.get("/replays/{replay}")
    @needs("read")
    async def replay(replay: str) -> Replay:
        return Replay(**await one("replays", replay))

    return router
