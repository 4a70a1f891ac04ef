"""Forgetting a vehicle that was deleted."""

from downrange.mending_messages import OfVehicle
from downrange.plan_messages import StopPlay
from downrange_planner.handlers import Handlers
from downrange_plans.plan_store import COLLECTIONS
from downrange_runtime.database import Database, Session
from downrange_runtime.errors import UnavailableError


async def forget_vehicle(database: Database, handlers: Handlers, request: OfVehicle) -> None:
    key = {"vehicle": request.vehicle}
    if await database["plays"].find_one(key | {"active": True}):
        await handlers.stop(StopPlay(vehicle=request.vehicle))

    async def remove(session: Session) -> list[str]:
        if await database["plays"].find_one(key | {"active": True}, session=session):
            raise UnavailableError(f"Vehicle {request.vehicle} is still playing a plan.")
        owners = await database["revisions"].distinct("_id", key, session=session)
        owners += await database["plays"].distinct("cues._id", key, session=session)
        for name in COLLECTIONS.keys() - {"chunks", "answers"}:
            await database[name].delete_many(key, session=session)
        return owners

    # What a kill leaves of the chunks, the daily sweep removes.
    await database["chunks"].delete_many({"owner": {"$in": await database.transaction(remove)}})
