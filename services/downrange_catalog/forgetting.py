"""Forgetting a vehicle that was deleted. The files in its on-board directories are not ours."""

from downrange import catalog_messages as messages
from downrange.mending_messages import OfVehicle
from downrange_catalog.layout import COLLECTIONS, under
from downrange_catalog.sender.fleet import Fleet
from downrange_catalog.sender.vehicle import Vehicle
from downrange_runtime.database import Database


async def forget_vehicle(database: Database, fleet: Fleet, request: OfVehicle) -> None:
    number = request.vehicle
    # Its document in `vehicles` stays, empty, because it says which replica has the vehicle.
    if await database["vehicles"].find_one({"_id": number}):
        await fleet.command(Vehicle.clear, changes=True)(messages.ForVehicle(vehicle=number))
    for name in COLLECTIONS.keys() - {"vehicles"}:
        own = [under(number), {"_id": {"$in": [number, str(number)]}}, {"vehicle": number}]
        await database[name].delete_many({"$or": own})
