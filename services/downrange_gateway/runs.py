"""The routes that list runs, and that work out a run's figures."""

from collections.abc import AsyncIterator
from typing import Annotated, Any

from fastapi import APIRouter, Query
from fastapi.responses import Response
from pydantic import Field

from downrange.messages import RunName, Times
from downrange.run_messages import Runs, RunStats
from downrange_gateway.answers import BlankIsUnset, VehicleInPath
from downrange_gateway.archive import Name, reader_of
from downrange_gateway.rights import needs
from downrange_gateway.telemetry import listing
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service
from downrange_telemetry.runs import all_runs, find_run
from downrange_telemetry.stats import stats_of


class StatsQuery(BlankIsUnset, Times):
    channel: list[Name] = Field([])
    overlap: bool = False
    """Also count the samples that began before the run and last into it."""


async def routes(service: Service, requester: Requester) -> APIRouter:
    reader, router = await reader_of(service, requester), APIRouter()
    database = reader.archive.store

    @router.get("/vehicles/{vehicle}/runs", response_model=Runs)
    @needs("read")
    async def list_runs(vehicle: VehicleInPath) -> Response:
        """The vehicle's runs, in the order of their begins."""

        async def entries() -> AsyncIterator[dict[str, Any]]:
            async for each in all_runs(database, vehicle):
                yield each.model_dump()

        return await listing("runs", entries())

    @router.get("/vehicles/{vehicle}/runs/{name}/stats")
    @needs("read")
    async def run_stats(
        vehicle: VehicleInPath, name: RunName, query: Annotated[StatsQuery, Query()]
    ) -> RunStats:
        """The count, minimum, maximum and mean of these channels, or of all, over a run."""
        run = await find_run(database, vehicle, name)
        return await stats_of(reader, run, query.channel, query.begin, query.end, query.overlap)

    return router
