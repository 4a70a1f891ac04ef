"""The routes for plans. What is not stored is simulated again, in a process of its own."""

import asyncio
import gzip
from tempfile import SpooledTemporaryFile
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Query, Request
from fastapi.responses import Response
from pydantic import Field

from downrange.commands.planner import PlanSummary
from downrange.plan_messages import (
    PlanName,
    PlanOptions,
    PlanRef,
    RequestId,
    Revision,
)
from downrange.plans import submit_plan
from downrange_buckets.plan import MAX_ACTIVITIES
from downrange_formats.errors import FormatError, quote
from downrange_formats.limits import MAX_MESSAGE_BYTES
from downrange_formats.plans import answers
from downrange_formats.plans.packing import check_size
from downrange_formats.times import now_us
from downrange_gateway.answers import VehicleInPath
from downrange_gateway.bodies import FILE_BODY, body_parts
from downrange_gateway.rights import Who, needs, remark
from downrange_plans import plan_store
from downrange_plans.workers import PlanWorkers
from downrange_runtime.database import Document
from downrange_runtime.errors import RefusedError
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service
from downrange_runtime.topology import JSON
from downrange_runtime.validation import Strict, validate

PLAN = "/vehicles/{vehicle}/plans/{name}"
WORKERS, TIMEOUT_S = 2, 900
workers = PlanWorkers(WORKERS, TIMEOUT_S)


class RevisionQuery(Strict):
    revision: Revision | None = None


class _Readings(Strict):
    at: list[Annotated[float, Field(allow_inf_nan=False)]] = []  # noqa: RUF012
    profile: list[str] = []  # noqa: RUF012


class _Sizing(Strict):
    what: Literal["recorder", "link"] = "recorder"
    bin: list[str] = []  # noqa: RUF012
    constant: bool = False
    miss: Annotated[int, Field(ge=0, le=MAX_ACTIVITIES)] = 0


class ReportQuery(RevisionQuery, _Readings):
    pass


class SimulateQuery(PlanOptions, _Readings):
    pass


class SizeQuery(RevisionQuery, _Sizing):
    pass


class SizeFileQuery(PlanOptions, _Sizing):
    pass


class CompareQuery(Strict):
    old: Revision | None = None
    new: Revision | None = None
    other: PlanName | None = None


async def _named(vehicle: VehicleInPath, name: str) -> PlanRef:
    return validate(PlanRef, {"vehicle": vehicle, "name": name}, "plan")


async def _file(request: Request) -> bytes:
    # A body of unknown length must not fill the memory before it is found too large.
    with SpooledTemporaryFile(MAX_MESSAGE_BYTES) as body:
        try:
            check_size(int(request.headers.get("content-length", 0)))
            async for part in body_parts(request):
                body.write(part)
                check_size(body.tell())
        except FormatError as error:
            raise RefusedError(str(error), code="too_large") from None
        body.seek(0)
        return await asyncio.to_thread(body.read)


Plan = Annotated[PlanRef, Depends(_named)]
File = Annotated[bytes, Depends(_file)]


def _given(file: bytes, options: PlanOptions) -> answers.Source:
    return answers.Source(file, options.model_dump(include=set(PlanOptions.model_fields)))


async def _size(given: answers.Source, query: _Sizing) -> Any:
    return await workers.run(answers.size, given, query.what, query.bin, query.constant, query.miss)


async def routes(service: Service, requester: Requester) -> APIRouter:
    database = await service.readable(plan_store.DATABASE, plan_store.FORMAT_VERSION)
    reader = plan_store.PlanReader(database)
    router = APIRouter()

    async def find(plan: PlanRef, number: int | None) -> Document:
        return await reader.revision(plan.vehicle, plan.name, number)

    async def source(revision: Document) -> answers.Source:
        return answers.Source(await reader.part(revision, "file"), revision["options"])

    async def stored(revision: Document, part: str) -> bytes:
        return await asyncio.to_thread(gzip.decompress, await reader.part(revision, part))

    @router.post("/plans/simulate", openapi_extra=FILE_BODY)
    @needs("read", filters=True)
    async def simulate_file(file: File, query: Annotated[SimulateQuery, Query()]) -> Response:
        """The report of the plan file in the body, which is not stored."""
        found = await workers.run(answers.simulation, _given(file, query), query.at, query.profile)
        return Response(found, media_type=JSON)

    @router.post("/plans/size", openapi_extra=FILE_BODY)
    @needs("read", filters=True)
    async def size_file(file: File, query: Annotated[SizeFileQuery, Query()]) -> Any:
        return await _size(_given(file, query), query)

    @router.get("/plans")
    @needs("read", filters=True)
    async def all_plans(who: Who) -> dict[str, Any]:
        return {"plans": [each for each in await reader.plans(None) if who.sees(each["vehicle"])]}

    @router.get("/vehicles/{vehicle}/plans")
    @needs("read")
    async def plans(vehicle: VehicleInPath) -> dict[str, Any]:
        return {"plans": await reader.plans(vehicle)}

    @router.put(PLAN, openapi_extra=FILE_BODY)
    @needs("operate")
    async def submit_revision(
        plan: Plan, file: File, options: Annotated[PlanOptions, Query()], request: Request
    ) -> PlanSummary:
        """Store the plan file in the body as the next revision."""
        remark(request, file=file, **options.model_dump(exclude_defaults=True))
        return await submit_plan(requester, plan, file, options)

    @router.get(PLAN)
    @needs("read")
    async def show_plan(plan: Plan, query: Annotated[RevisionQuery, Query()]) -> dict[str, Any]:
        found = plan_store.summary(await find(plan, query.revision))
        return found | {"revisions": await reader.revisions(plan.vehicle, plan.name)}

    @router.get(f"{PLAN}/file")
    @needs("read")
    async def plan_file(plan: Plan, query: Annotated[RevisionQuery, Query()]) -> Response:
        file = await stored(await find(plan, query.revision), "file")
        return Response(file, media_type="application/octet-stream")

    @router.get(f"{PLAN}/report")
    @needs("read")
    async def plan_report(plan: Plan, query: Annotated[ReportQuery, Query()]) -> Response:
        revision = await find(plan, query.revision)
        if not query.at and not query.profile:
            return Response(await stored(revision, "report"), media_type=JSON)
        given = await source(revision)
        found = await workers.run(answers.simulation, given, query.at, query.profile)
        return Response(found, media_type=JSON)

    @router.get(f"{PLAN}/results")
    @needs("read")
    async def plan_results(plan: Plan, query: Annotated[RevisionQuery, Query()]) -> Response:
        """Aerie's simulation-results export."""
        given = await source(await find(plan, query.revision))
        return Response(await workers.run(answers.results, given), media_type=JSON)

    @router.get(f"{PLAN}/size")
    @needs("read")
    async def size_plan(plan: Plan, query: Annotated[SizeQuery, Query()]) -> Any:
        return await _size(await source(await find(plan, query.revision)), query)

    @router.get(f"{PLAN}/compare")
    @needs("read")
    async def compare_plans(plan: Plan, query: Annotated[CompareQuery, Query()]) -> Response:
        new = await reader.revision(plan.vehicle, query.other or plan.name, query.new)
        before = None if query.other else new["revision"] - 1
        if query.old is None and before == 0:
            raise RefusedError(
                f"The plan {quote(plan.name)} has no revision before 1 to compare with.",
                code="not_found",
            )
        old = await find(plan, query.old or before)
        labels = {
            side: {key: each[key] for key in ("name", "revision")}
            for side, each in (("old", old), ("new", new))
        }
        found = await workers.run(answers.comparison, await source(old), await source(new), labels)
        return Response(found, media_type=JSON)

    @router.get("/vehicles/{vehicle}/play")
    @needs("read")
    async def play_status(vehicle: VehicleInPath, id: RequestId | None = None) -> dict[str, Any]:
        return plan_store.play_status(await reader.play(vehicle, id), now_us())

    return router
