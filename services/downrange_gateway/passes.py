"""The routes that join the services: a plan's forecast, and a product's trace."""

from typing import Annotated, Any

import orjson
from fastapi import APIRouter, Query
from fastapi.responses import Response

from downrange.catalog import CatalogCommands
from downrange.messages import Vehicle
from downrange.pass_messages import Trace, TracedInterval, Whereabouts
from downrange_formats.times import now_us
from downrange_gateway.archive import reader_of
from downrange_gateway.confined import Callers
from downrange_gateway.plans import PLAN, Plan, RevisionQuery, workers
from downrange_gateway.rights import Who, needs
from downrange_plans import plan_store
from downrange_plans.forecasting import Forecaster
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service
from downrange_runtime.topology import JSON
from downrange_telemetry.archive.intervals import Archive


async def _traced(found: Whereabouts, archive: Archive) -> Trace:
    revisions = found.ingested.revisions if found.ingested else {}
    span = range(min(revisions, default=0), max(revisions, default=-1) + 1)
    intervals = [
        TracedInterval(
            index=each.index,
            beg=each.begin,
            end=each.end,
            stale=bool(each.stale),
            archived=not each.manifest.corrupt
            and each.manifest.basis is not None
            and each.manifest.basis.revision >= revisions[each.index],
        )
        for each in (await archive.intervals(found.vehicle, span) if span else ())
        if each.index in revisions
    ]
    stage: Any = found.on_board.state if found.on_board else "sent"
    # After a `catalog clear` it is pending on board again, although the ground has it.
    if intervals:
        stage = "archived" if all(each.archived for each in intervals) else "ingested"
    elif found.stored:
        stage = "stored"
    return Trace(**dict(found), stage=stage, intervals=intervals)


async def routes(service: Service, requester: Requester) -> APIRouter:
    catalog, router = CatalogCommands(requester), APIRouter()
    plans = await service.readable(plan_store.DATABASE, plan_store.FORMAT_VERSION)
    forecaster = Forecaster(plan_store.PlanReader(plans), catalog, workers, now_us)
    callers = await Callers.open(service, requester)
    archive = (await reader_of(service, requester)).archive

    @router.get(f"{PLAN}/forecast")
    @needs("read")
    async def forecast(plan: Plan, query: Annotated[RevisionQuery, Query()]) -> Response:
        """In which pass, and when, each pending product will be on the ground."""
        found = await forecaster(plan.vehicle, plan.name, query.revision)
        return Response(orjson.dumps(found), media_type=JSON)

    @router.get("/products/{file:path}/trace")
    @needs("read", filters=True)
    async def trace(
        who: Who, file: str, vehicle: Annotated[Vehicle | None, Query()] = None
    ) -> Trace:
        """Where a product is, from the recorder to the archive."""
        found = await CatalogCommands(callers.of(who)).locate(file, vehicle)
        return await _traced(Whereabouts.model_validate(found), archive)

    return router
