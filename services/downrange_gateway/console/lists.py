"""Short lists that a page asks for every few seconds."""

from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query
from pydantic import Field

from downrange.catalog_messages import Position
from downrange.commands import catalog
from downrange_formats.times import now_us
from downrange_gateway.answers import BlankIsUnset, VehicleInPath
from downrange_gateway.rights import needs
from downrange_plans import plan_store
from downrange_runtime.errors import RefusedError
from downrange_runtime.requests import Requester
from downrange_runtime.validation import Strict, validate

_STATES = {"all": (), "waiting": ("pending", "partial"), "sent": ("sent",)}
Limit = Annotated[int, Field(ge=1, le=1_000)]


class QueueQuery(BlankIsUnset, Strict):
    show: Literal["waiting", "sent", "all"] = "waiting"
    contains: Annotated[str, Field(max_length=256)] = ""
    after: Annotated[str, Field(max_length=10_000)] | None = None
    """The `next` of the page before."""
    limit: Limit = 100


def routes(plans: plan_store.PlanReader, requester: Requester) -> APIRouter:
    router = APIRouter()

    @router.get("/vehicles/{vehicle}/catalog/queue")
    @needs("read")
    async def queue(
        vehicle: VehicleInPath, query: Annotated[QueueQuery, Query()]
    ) -> dict[str, Any]:
        """A page of the products, in downlink order."""
        after = validate(Position, query.after.encode(), "after") if query.after else None
        fields: dict[str, Any] = {"vehicle": vehicle, "after": after}
        fields |= {"states": _STATES[query.show], "contains": query.contains, "limit": query.limit}
        page = await requester.ask(catalog.LIST, **fields)
        following = page["next"] and Position.model_validate(page["next"]).model_dump_json()
        return {"products": page["products"], "next": following}

    @router.get("/vehicles/{vehicle}/catalog/rejected")
    @needs("read")
    async def rejected(
        vehicle: VehicleInPath, limit: Annotated[Limit, Query()] = 100
    ) -> dict[str, Any]:
        """The first of the rejected files, each with its cause."""
        page = await requester.ask(catalog.REJECTED, vehicle=vehicle)
        return {"rejected": page["rejected"][:limit]}

    @router.get("/vehicles/{vehicle}/play/latest")
    @needs("read")
    async def latest_play(vehicle: VehicleInPath) -> dict[str, Any]:
        """As `play`, but a vehicle that has played no plan has null."""
        try:
            return {"play": plan_store.play_status(await plans.play(vehicle), now_us())}
        except RefusedError:
            return {"play": None}

    return router
