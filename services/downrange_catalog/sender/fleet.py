"""The vehicles that this replica has in memory.

The broker gives all commands to one replica. That one claims a vehicle in the database when it
first needs it, and a replica that has lost its claim unloads the vehicle.
"""

import asyncio
import time
import uuid
from collections.abc import Awaitable, Callable
from contextlib import nullcontext, suppress
from typing import TypeVar

from downrange.catalog_messages import ForVehicle, Trouble
from downrange_catalog.config import Config
from downrange_catalog.passes.storage import PassStore
from downrange_catalog.sender.downlink import CheckRoom, Downlink
from downrange_catalog.sender.inventory import Inventory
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
        config: Config,
        database: Database,
        bus: Bus,
        emit: Emit,
        check_room: CheckRoom | None = None,
    ) -> None:
        self._settings, self._config, self._database = settings, config, database
        self._bus, self._emit, self._check_room = bus, emit, check_room
        self._owner, self._passes = uuid.uuid4().hex, PassStore(database)
        self._downlinks: dict[int, Downlink] = {}

    def command(
        self, method: Callable[[Vehicle, R], Awaitable[Answer]], *, changes: bool
    ) -> Callable[[R], Awaitable[Answer]]:
        async def handle(request: R) -> Answer:
            downlink = self._downlink(request.vehicle)
            try:
                await self._load(downlink)
            except RefusedError:
                # Clearing is the way out of a state that cannot be loaded.
                if method is not Vehicle.clear:
                    raise
            try:
                async with downlink.lock if changes else nullcontext():
                    return await method(Vehicle(downlink), request)
            except RefusedError as error:
                await self._report(downlink, error)
                raise

        return handle

    async def vehicle(self, number: int) -> Vehicle:
        await self._load(downlink := self._downlink(number))
        return Vehicle(downlink)

    def has_products(self, number: int) -> bool:
        """Whether its own directories hold any, once it is loaded."""
        return bool(self._downlink(number).inventory.catalog.order)

    def holding(self, name: str) -> list[int]:
        """The vehicles that have a file of this name on board."""
        return [
            number
            for number, downlink in self._downlinks.items()
            for kind in (downlink.inventory.catalog.products, downlink.inventory.catalog.rejected)
            if any(name in files for files in kind.values())
        ]

    def look_for_room(self) -> None:
        for downlink in self._downlinks.values():
            if downlink.machine.paused:
                downlink.schedule()

    async def built(self) -> list[int]:
        return sorted(await self._database["vehicles"].distinct("_id", {"built": True}))

    async def strays(self) -> list[int]:
        others = {"built": True, "owner": {"$ne": self._owner}}
        return await self._database["vehicles"].distinct("_id", others)

    async def adopt(self) -> None:
        """Load the catalogs that an earlier process built, to watch them and to go on sending."""
        for number in await self.strays():
            with suppress(RefusedError):
                await self._load(self._downlink(number))

    async def release_lost(self) -> None:
        if loaded := [each for each in self._downlinks.values() if each.loaded]:
            mine = set(await self._database["vehicles"].distinct("_id", {"owner": self._owner}))
            for downlink in (each for each in loaded if each.inventory.vehicle not in mine):
                async with downlink.lock:
                    if not await downlink.state.is_mine():
                        await downlink.unload()

    async def watch(self) -> None:
        while interval_s := self._settings.watch_interval / 1e6:
            started_s = time.monotonic()
            for downlink in list(self._downlinks.values()):
                if downlink.inventory.is_watched and not downlink.lock.locked():
                    async with downlink.lock:
                        await downlink.poll()
            pause_s = min((time.monotonic() - started_s) / WATCH_SHARE, 10 * interval_s)
            await asyncio.sleep(max(interval_s, pause_s))

    async def close(self) -> None:
        for downlink in self._downlinks.values():
            await downlink.close()

    def _downlink(self, number: int) -> Downlink:
        if number not in self._downlinks:
            state = VehicleState(self._database, number, self._owner)
            inventory = Inventory(number, self._settings, self._config, self._emit)
            downlink = Downlink(inventory, state, self._passes, self._bus, self._check_room)
            self._downlinks[number] = downlink
        return self._downlinks[number]

    async def _load(self, downlink: Downlink) -> None:
        if downlink.loaded and await downlink.state.is_mine():
            return
        async with downlink.lock:
            if not (downlink.loaded and await downlink.state.is_mine()):
                try:
                    await downlink.load()
                except RefusedError as error:
                    await self._report(downlink, error)
                    raise
                await downlink.inventory.reporter.publish()

    @staticmethod
    async def _report(downlink: Downlink, error: RefusedError) -> None:
        kind = "state_unreadable" if error.code == "state_unreadable" else "command_refused"
        trouble = Trouble(vehicle=downlink.inventory.vehicle, code=error.code, reason=str(error))
        await downlink.inventory.reporter.announce(kind, trouble)
