"""For each file name, the product that last came down under it, and what was ingested of it."""

from collections.abc import Iterable

from pymongo import ReplaceOne

from downrange.catalog_messages import Reception
from downrange.pass_messages import Ingested
from downrange_runtime.database import Database


class Arrivals:
    def __init__(self, database: Database) -> None:
        self._arrivals = database["arrivals"]

    async def save(self, arrived: Iterable[tuple[Reception, Ingested]]) -> None:
        writes = [
            ReplaceOne(
                {"_id": f"{found.vehicle}/{found.file}"},
                # As JSON, because BSON has no unsigned 64-bit integer.
                found.model_dump(include={"vehicle", "file"})
                | {"reception": product.model_dump_json(), "ingested": found.model_dump_json()},
                upsert=True,
            )
            for product, found in arrived
        ]
        await self._arrivals.bulk_write(writes)

    async def get(self, vehicle: int, file: str) -> tuple[Reception, Ingested] | None:
        found = await self._arrivals.find_one({"_id": f"{vehicle}/{file}"})
        return found and (
            Reception.model_validate_json(found["reception"]),
            Ingested.model_validate_json(found["ingested"]),
        )

    async def vehicles(self, file: str) -> list[int]:
        return await self._arrivals.distinct("vehicle", {"file": file})
