"""The routes for the backfiller's jobs and replays."""

from typing import Annotated, Any, Literal

from fastapi import APIRouter, Body, Query
from pydantic import BaseModel

from downrange import archive_messages as messages
from downrange.archive_messages import Job, Replay
from downrange.messages import Vehicle
from downrange_formats.errors import quote
from downrange_gateway.answers import VehicleInPath
from downrange_runtime.database import Database
from downrange_runtime.errors import RefusedError
from downrange_runtime.requests import Requester
from downrange_runtime.validation import validate

LISTED = 200
Options = Annotated[dict[str, Any] | None, Body()]


def routes(database: Database, requester: Requester) -> APIRouter:
    router = APIRouter()

    async def ask(command: str, model: type[BaseModel], fields: dict[str, Any]) -> dict[str, Any]:
        return await requester.command(f"backfiller.{command}", validate(model, fields, command))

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

    @router.post("/vehicles/{vehicle}/archive/rebuild", status_code=202)
    async def rebuild(vehicle: VehicleInPath, options: Options = None) -> dict[str, Any]:
        return await ask("rebuild", messages.Rebuild, (options or {}) | {"vehicle": vehicle})

    @router.delete("/vehicles/{vehicle}/archive")
    async def purge(vehicle: VehicleInPath) -> dict[str, Any]:
        return await ask("purge", messages.Purge, {"vehicle": vehicle})

    @router.put("/archive/automatic")
    async def set_automatic(request: messages.SetAutomatic) -> dict[str, Any]:
        return await requester.command("backfiller.set_automatic", request)

    @router.get("/archive/jobs")
    async def jobs(vehicle: Annotated[Vehicle | None, Query()] = None) -> dict[str, list[Job]]:
        return {"jobs": [Job(**each) for each in await newest("jobs", vehicle)]}

    @router.get("/archive/jobs/{job}")
    async def job(job: str) -> Job:
        return Job(**await one("jobs", job))

    @router.delete("/archive/jobs/{job}")
    async def cancel_job(job: str) -> dict[str, Any]:
        return await ask("cancel_job", messages.CancelJob, {"job": job})

    @router.post("/vehicles/{vehicle}/replays", status_code=202)
    async def start_replay(vehicle: VehicleInPath, options: Options = None) -> dict[str, Any]:
        return await ask(
            "start_replay", messages.StartReplay, (options or {}) | {"vehicle": vehicle}
        )

    @router.get("/replays")
    async def replays(
        vehicle: Annotated[Vehicle | None, Query()] = None,
    ) -> dict[str, list[Replay]]:
        return {"replays": [Replay(**each) for each in await newest("replays", vehicle)]}

    @router.get("/replays/{replay}")
    async def replay(replay: str) -> Replay:
        return Replay(**await one("replays", replay))

    @router.post("/replays/{replay}/{action}")
    async def steer(replay: str, action: Literal["pause", "resume", "stop"]) -> dict[str, Any]:
        return await ask("steer_replay", messages.SteerReplay, {"replay": replay, "action": action})

    return router
