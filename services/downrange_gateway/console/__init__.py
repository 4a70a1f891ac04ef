"""The web console: its files, and the routes that give a page as much as it can show."""

from fastapi import APIRouter

from downrange_gateway.console import events, lists, next_pass, plots
from downrange_gateway.console.files import mount
from downrange_plans import plan_store
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service

__all__ = ["mount", "routes"]


async def routes(service: Service, requester: Requester) -> APIRouter:
    database = await service.readable(plan_store.DATABASE, plan_store.FORMAT_VERSION)
    plans, router = plan_store.PlanReader(database), APIRouter()
    router.include_router(events.routes(service))
    router.include_router(lists.routes(plans, requester))
    router.include_router(next_pass.routes(plans))
    router.include_router(await plots.routes(service, requester))
    return router
