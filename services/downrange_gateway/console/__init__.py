"""The web console: its files, and the routes that give a page as much as it can show."""

from fastapi import APIRouter

from downrange_gateway.console import events, lists, plots
from downrange_gateway.console.files import mount
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service

__all__ = ["mount", "routes"]


async def routes(service: Service, requester: Requester) -> APIRouter:
    router = APIRouter()
    router.include_router(events.routes(service))
    router.include_router(await lists.routes(service, requester))
    router.include_router(await plots.routes(service, requester))
    return router
