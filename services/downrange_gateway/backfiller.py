"""The routes that read the backfiller's jobs and replays."""

from typing import Annotated, Any

from fastapi import APIRouter, Query

from downrange.archive_messages import Job, Replay
from downrange.messages import Vehicle
from downrange_formats.errors import quote
from downrange_gateway.rights import Bearer, Who, needs
from downrange_runtime.database import Database
from downrange_runtime.errors import RefusedError

LISTED = 200
AnyVehicle = Annotated[Vehicle | None, Query()]


async def find_own(database: Database, who: Bearer, kind: str, key: str) -> dict[str, Any]:
    """A `job` or a `replay`. That of another vehicle is missing, like one that never was."""
    found = await database[f"{kind}s"].find_one({"_id": key})
    if not found or not who.sees(found["vehicle"]):
        raise RefusedError(f"There is no {kind} {quote(key)}.", code="not_found")
    return dict(found)


def routes(database: Database) -> APIRouter:
    router = APIRouter()

    async def newest(collection: str, who: Bearer, vehicle: int | None) -> list[dict[str, Any]]:
        """Those that are under way, and then those that have ended."""
        if vehicle is not None:
            who.require_vehicle(vehicle)
        wanted = who.vehicles if vehicle is None else [vehicle]
        query, found = {} if wanted is None else {"vehicle": {"$in": list(wanted)}}, []
        for ended in False, True:
            cursor = database[collection].find(query | {"ended": {"$exists": ended}})
            found += await cursor.sort("created", -1).limit(LISTED).to_list(None)
        return list({each["_id"]: each for each in found}.values())

    @router.get("/archive/jobs")
    @needs("read", filters=True)
    async def jobs(who: Who, vehicle: AnyVehicle = None) -> dict[str, list[Job]]:
        return {"jobs": [Job(**each) for each in await newest("jobs", who, vehicle)]}

    @router.get("/archive/jobs/{job}")
    @needs("read", filters=True)
    async def job(who: Who, job: str) -> Job:
        return Job(**await find_own(database, who, "job", job))

    @router.get("/replays")
    @needs("read", filters=True)
    async def replays(who: Who, vehicle: AnyVehicle = None) -> dict[str, list[Replay]]:
        return {"replays": [Replay(**each) for each in await newest("replays", who, vehicle)]}

    @router.get("/replays/{replay}")
    @needs("read", filters=True)
    async def replay(who: Who, replay: str) -> Replay:
        return Replay(**await find_own(database, who, "replay", replay))

    return router
