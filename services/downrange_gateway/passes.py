"""The routes that join the services: a plan's forecast, and a product's trace."""

from typing import Annotated, Any

import orjson
from fastapi import APIRouter, Query
from fastapi.responses import Response

from downrange.catalog import CatalogCommands
from downrange.catalog_answers import ListedProduct
from downrange.messages import Vehicle
from downrange.pass_messages import (
    MOST_PASSES,
    Backlog,
    Trace,
    TracedInterval,
    Whereabouts,
    bin_of,
)
from downrange_formats.plans import answers
from downrange_gateway.archive import reader_of
from downrange_gateway.confined import Callers
from downrange_gateway.plans import PLAN, Plan, RevisionQuery, workers
from downrange_gateway.rights import Who, needs
from downrange_plans import plan_store
from downrange_runtime.database import Document
from downrange_runtime.errors import RefusedError
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service
from downrange_runtime.topology import JSON
from downrange_telemetry.archive.intervals import Archive


class _Forecaster:
    def __init__(self, reader: plan_store.PlanReader, catalog: CatalogCommands) -> None:
        self._reader, self._catalog = reader, catalog

    async def __call__(self, plan: Plan, number: int | None) -> Document:
        """For a play that would start now, or for the rest of the one that runs."""
        play = await self._playing(plan, number)
        number = play["revision"] if play else number
        revision = await self._reader.revision(plan.vehicle, plan.name, number)
        backlog = await self._catalog.backlog(plan.vehicle)
        pages = self._catalog.products(plan.vehicle, states=("pending", "partial"), keys=True)
        queue = [each async for page in pages for each in page] if backlog.built else []
        last_bin = revision["plan"]["bins"] - 1
        bins = [min(bin_of(each["priority"], backlog.bins), last_bin) for each in queue]
        # Copies of a product go down once, with the first.
        firsts = {each["key"]: at for at, each in reversed(list(enumerate(queue)))}
        sizes = [
            each["size"] - each["sent_bytes"] if firsts[each["key"]] == at else 0
            for at, each in enumerate(queue)
        ]
        spent = await self._spent(play, backlog, sum(sizes)) if play else 0
        source = answers.Source(await self._reader.part(revision, "file"), revision["options"])
        pending = play.get("pending", []) if play else backlog.pending
        found = await workers.run(answers.forecast, source, pending, (bins, sizes), spent)

        def moment(t: float | None) -> int | None:
            return None if t is None else revision["plan"]["start"] + round(t * 1e6)

        def product(at: int, each: ListedProduct) -> Document:
            first = firsts[each["key"]]
            t, activity, earliest = (
                found[key][first] if backlog.follows_plans else None
                for key in ("t", "pass", "earliest")
            )
            return {
                "file": each["file"],
                "id": each["id"],
                "priority": each["priority"],
                "size": each["size"],
                "bin": bins[at],
                "remaining": each["size"] - each["sent_bytes"],
                "arrives": moment(t),
                "t": t,
                "pass": activity,
                "earliest": moment(earliest),
            }

        return {
            "revision": revision["revision"],
            "play": play["_id"] if play else None,
            "built": backlog.built,
            "follows_plans": backlog.follows_plans,
            "products": [product(*each) for each in enumerate(queue)],
            "passes": [
                p | {key: moment(p[key]) for key in ("beg", "end")} for p in found["passes"]
            ],
        }

    async def _playing(self, plan: Plan, number: int | None) -> Document | None:
        try:
            play = await self._reader.play(plan.vehicle)
        except RefusedError:
            return None
        is_it = play["active"] and play["name"] == plan.name and number in (None, play["revision"])
        return play if is_it else None

    async def _spent(self, play: Document, backlog: Backlog, queued: int) -> int:
        """The play's volume that was used up when the queue was read."""
        found = await self._catalog.passes(play["vehicle"], play=play["_id"], limit=MOST_PASSES)
        spent, sending = 0, backlog.sending
        for each in found["passes"]:
            if sending and sending.transmission == each["transmission"]:
                # The downlink ran on between the two readings, and its bytes must count once.
                return spent + sending.bytes + max(sum(backlog.pending) // 8 - queued, 0)
            # A closed pass has spent its whole predicted volume, used or not.
            spent += each["predicted"] if each["state"] == "closed" else each["actual"]
        return spent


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
    forecaster = _Forecaster(plan_store.PlanReader(plans), catalog)
    callers = await Callers.open(service, requester)
    archive = (await reader_of(service, requester)).archive

    @router.get(f"{PLAN}/forecast")
    @needs("read")
    async def forecast(plan: Plan, query: Annotated[RevisionQuery, Query()]) -> Response:
        """In which pass, and when, each pending product will be on the ground."""
        return Response(orjson.dumps(await forecaster(plan, query.revision)), media_type=JSON)

    @router.get("/products/{file:path}/trace")
    @needs("read", filters=True)
    async def trace(
        who: Who, file: str, vehicle: Annotated[Vehicle | None, Query()] = None
    ) -> Trace:
        """Where a product is, from the recorder to the archive."""
        found = await CatalogCommands(callers.of(who)).locate(file, vehicle)
        return await _traced(Whereabouts.model_validate(found), archive)

    return router
