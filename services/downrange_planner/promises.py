"""The pass that a live play first forecast for each product, by which a slip is told later."""

import asyncio

from pymongo import UpdateOne

from downrange_plans.forecasting import Forecaster, promises_of
from downrange_runtime.database import Database, Document
from downrange_runtime.errors import DownrangeError
from downrange_runtime.logs import get_logger
from downrange_runtime.tasks import repeat

_REST_S = 86_400

log = get_logger(__name__)


class Promises:
    def __init__(self, database: Database, forecaster: Forecaster) -> None:
        self._promises, self._forecaster = database["promises"], forecaster
        self._waiting: dict[int, Document] = {}
        self._due = asyncio.Event()

    async def add(self, vehicle: int, name: str, revision: int) -> None:
        """For the products that have none. Without a catalog, a play goes on without them."""
        try:
            forecast = await self._forecaster(vehicle, name, revision)
        except DownrangeError as error:
            log.warning("forecast_not_kept", vehicle=vehicle, cause=str(error))
            return
        if writes := [
            UpdateOne({"vehicle": vehicle, "file": e["file"]}, {"$setOnInsert": e}, upsert=True)
            for e in promises_of(forecast)
        ]:
            await self._promises.bulk_write(writes, ordered=False)

    def add_soon(self, play: Document) -> None:
        """As a pass opens, for the products that have been listed since the last one."""
        self._waiting[play["vehicle"]] = play
        self._due.set()

    async def run(self) -> None:
        async def step() -> None:
            while self._waiting:
                vehicle, play = self._waiting.popitem()
                await self.add(vehicle, play["name"], play["revision"])

        await repeat(step, _REST_S, self._due, name="promises")
