"""The vehicles that this replica has in memory.

The broker gives all commands to one replica. That one claims a vehicle in the database when it
first needs it, and a replica that finds its claim gone lets the vehicle go.
"""

import asyncio
import time
import uuid
from collections.abc import Awaitable, Callable
from contextlib import nullcontext, suppress
from typing import TypeVar

from downrange.catalog_messages import ForVehicle, Trouble
from downrange_catalog.passes.book import PassBook
from downrange_catalog.passes.conductor import CheckRoom
from downrange_catalog.places import Places
from downrange_catalog.sender.reporting import Emit
from downrange_catalog.sender.state import VehicleState
from downrange_catalog.sender.vehicle import Answer, Vehicle
from downrange_catalog.settings import CatalogSettings
from downrange_runtime.bus import Bus
from downrange_runtime.database import Database
from downrange_runtime.errors import RefusedError

R = TypeVar("R", bound=ForVehicle)

# Watching takes at most about this share of a processor, however many files there are.
WATCH_SHARE = 0.05


class Fleet:
    def __init__(
        self,
        settings: CatalogSettings,
        places: Places,
        database: Database,
        bus: Bus,
        emit: Emit,
        check_room: CheckRoom | None = None,
    ) -> None:
        self._settings, self._places, self._database = settings, places, database
        self._bus, self._emit, self._check_room = bus, emit, check_room
        self._owner = uuid.uuid4().hex
        self._vehicles: dict[int, Vehicle] = {}

    def command(
        self, method: Callable[[Vehicle, R], Awaitable[Answer]], *, changes: bool
    ) -> Callable[[R], Awaitable[Answer]]:
        async def handle(request: R) -> Answer:
            vehicle = self._vehicle(request.vehicle)
            try:
                await self._load(vehicle)
            except RefusedError:
                # Clearing is the way out of a state that cannot be loaded.
                if method is not Vehicle.clear:
                    raise
            try:
                async with vehicle.lock if changes else nullcontext():
                    return await method(vehicle, request)
            except RefusedError as error:
                await self._report(vehicle, error)
                raise

        return handle

    def holding(self, name: str) -> list[int]:
        """The vehicles that have a file of this name on board."""
        return [
            number
            for number, vehicle in self._vehicles.items()
            for kind in (vehicle.catalog.products, vehicle.catalog.rejected)
            if any(name in files for files in kind.values())
        ]

    def look_for_room(self) -> None:
        for vehicle in self._vehicles.values():
            if vehicle.paused:
                vehicle.conductor.nudge()

    async def built(self) -> list[int]:
        return sorted(await self._database["vehicles"].distinct("_id", {"built": True}))

    async def strays(self) -> list[int]:
        others = {"built": True, "owner": {"$ne": self._owner}}
        return await self._database["vehicles"].distinct("_id", others)

    async def adopt(self) -> None:
        """Load the catalogs that an earlier process built, to watch them and to go on sending."""
        for number in await self.strays():
            with suppress(RefusedError):
                await self._load(self._vehicle(number))

    async def release_lost(self) -> None:
        if loaded := [each for each in self._vehicles.values() if each.loaded]:
            mine = set(await self._database["vehicles"].distinct("_id", {"owner": self._owner}))
            for vehicle in (each for each in loaded if each.number not in mine):
                async with vehicle.lock:
                    if not await vehicle.state.is_mine():
                        await vehicle.unload()

    async def watch(self) -> None:
        while interval_s := self._settings.watch_interval / 1e6:
            started_s = time.monotonic()
            for vehicle in list(self._vehicles.values()):
                if vehicle.built and not vehicle.lock.locked():
                    async with vehicle.lock:
                        await vehicle.refresh()
            pause_s = min((time.monotonic() - started_s) / WATCH_SHARE, 10 * interval_s)
            await asyncio.sleep(max(interval_s, pause_s))

    async def close(self) -> None:
        for vehicle in self._vehicles.values():
            await vehicle.conductor.close()
            await vehicle.unload()

    def _vehicle(self, number: int) -> Vehicle:
        if number not in self._vehicles:
            state = VehicleState(self._database, number, self._owner)
            parts = self._settings, self._places, state, self._bus, self._emit
            self._vehicles[number] = Vehicle(
                number, *parts, PassBook(self._database), self._check_room
            )
        return self._vehicles[number]

    async def _load(self, vehicle: Vehicle) -> None:
        if vehicle.loaded and await vehicle.state.is_mine():
            return
        async with vehicle.lock:
            if not (vehicle.loaded and await vehicle.state.is_mine()):
                try:
                    await vehicle.load()
                except RefusedError as error:
                    await self._report(vehicle, error)
                    raise
                await vehicle.reporter.publish()

    @staticmethod
    async def _report(vehicle: Vehicle, error: RefusedError) -> None:
        kind = "state_unreadable" if error.code == "state_unreadable" else "command_refused"
        trouble = Trouble(vehicle=vehicle.number, code=error.code, reason=str(error))
        await vehicle.reporter.tell(kind, trouble)
