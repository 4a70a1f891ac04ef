"""The commands that a vehicle's list answers in place of its directories, if those hold nothing."""

from pathlib import PurePosixPath

from downrange.catalog_answers import BuiltVehicles
from downrange.catalog_messages import ForFile, ForVehicle, ListProducts, Summary
from downrange.pass_messages import LoadList
from downrange_catalog.distant.lists import Listed, Lists
from downrange_catalog.sender import pages
from downrange_catalog.sender.fleet import Fleet
from downrange_catalog.sender.reporting import Emit
from downrange_catalog.sender.vehicle import Answer, Vehicle
from downrange_runtime.errors import RefusedError
from downrange_runtime.validation import Strict


class OnBoard:
    def __init__(self, fleet: Fleet, lists: Lists, emit: Emit) -> None:
        self._fleet, self._lists, self._emit = fleet, lists, emit

    async def load(self, request: LoadList) -> Summary:
        await self._fleet.vehicle(request.vehicle)
        if self._fleet.has_products(request.vehicle):
            raise RefusedError(
                f"Vehicle {request.vehicle}'s catalog is built from directories here. "
                "Use `catalog clear` first, if a list is to take their place.",
                code="conflict",
            )
        await self._lists.load(request)
        summary = Summary.model_validate(await self.status(ForVehicle(vehicle=request.vehicle)))
        await self._emit("catalog.listed", summary)
        return summary

    async def clear(self, request: ForVehicle) -> Answer:
        await self._lists.clear(request.vehicle)
        return await self._fleet.command(Vehicle.clear, changes=True)(request)

    async def vehicles(self, _: Strict) -> BuiltVehicles:
        return {"vehicles": sorted({*await self._fleet.built(), *await self._lists.vehicles()})}

    async def status(self, request: ForVehicle) -> Answer:
        if listed := await self._listed(request.vehicle):
            return listed.summary().model_dump()
        return await self._fleet.command(Vehicle.status, changes=False)(request)

    async def list_products(self, request: ListProducts) -> Answer:
        if listed := await self._listed(request.vehicle):
            return pages.products(listed.inventory, request)
        return await self._fleet.command(Vehicle.list_products, changes=False)(request)

    async def backlog(self, request: ForVehicle) -> Answer:
        if listed := await self._listed(request.vehicle):
            return listed.inventory.backlog().model_dump(mode="json") | {"listed": listed.loaded}
        return await self._fleet.command(Vehicle.backlog, changes=False)(request)

    async def find(self, request: ForFile) -> Answer:
        if listed := await self._listed(request.vehicle):
            product = listed.product(PurePosixPath(request.file).name)
            return listed.inventory.describe(product).model_dump() if product else {}
        return await self._fleet.command(Vehicle.find, changes=False)(request)

    async def holding(self, name: str) -> set[int]:
        await self._fleet.adopt()
        found = set(self._fleet.holding(name))
        for vehicle in await self._lists.vehicles():
            if (listed := await self._listed(vehicle)) and listed.product(name):
                found.add(vehicle)
        return found

    async def _listed(self, vehicle: int) -> Listed | None:
        if not (listed := await self._lists.get(vehicle)):
            return None
        await self._fleet.vehicle(vehicle)
        return None if self._fleet.has_products(vehicle) else listed
