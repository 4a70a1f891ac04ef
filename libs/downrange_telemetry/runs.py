"""Reading a vehicle's runs. Ingest writes them."""

from collections.abc import AsyncIterator

from downrange.run_messages import Run
from downrange_formats.errors import quote
from downrange_runtime.database import Database, Document
from downrange_runtime.errors import RefusedError
from downrange_runtime.validation import suggest

LIVING: Document = {"deleted": {"$exists": False}}
"""A deleted run is kept for a while, so that a repeat of the request gets the same answer."""


def run_of(document: Document) -> Run:
    return Run.model_validate(document | {"vehicle": document["veh"]})


async def all_runs(database: Database, vehicle: int) -> AsyncIterator[Run]:
    """In the order of their begins."""
    async for each in database["runs"].find({"veh": vehicle} | LIVING).sort(["begin", "name"]):
        yield run_of(each)


async def find_run(database: Database, vehicle: int, name: str) -> Run:
    with database.reporting_outages():
        if found := await database["runs"].find_one({"veh": vehicle, "name": name} | LIVING):
            return run_of(found)
        known = await database["runs"].distinct("name", {"veh": vehicle} | LIVING)
    raise RefusedError(
        f"Vehicle {vehicle} has no run {quote(name, 100)}{suggest(name, known)}.", code="not_found"
    )
