"""`run=`, for every route that takes `begin` and `end`. The route itself sees only those two."""

from collections.abc import Awaitable, Callable
from functools import wraps
from typing import Any, Self

from fastapi import APIRouter
from fastapi.routing import APIRoute

from downrange.messages import Span
from downrange.run_messages import Run
from downrange_gateway.answers import BlankIsUnset
from downrange_runtime.database import Database
from downrange_runtime.errors import RefusedError
from downrange_telemetry.runs import find_run

Endpoint = Callable[..., Awaitable[Any]]


class TableSpan(BlankIsUnset, Span):
    """Of a route that can write its times as elapsed ones."""

    _zero: int | None = None

    def within(self, run: Run) -> Self:
        narrowed = super().within(run)
        narrowed._zero = run.zero
        return narrowed

    def zero_for(self, times: str) -> int | None:
        if times == "elapsed" and self._zero is None:
            raise RefusedError("times=elapsed needs a run, to count from its zero.", code="invalid")
        return self._zero if times == "elapsed" else None


def with_runs(router: APIRouter, database: Database) -> APIRouter:
    """Call it before the router is included. A run is looked up once the right is checked."""
    for route in router.routes:
        if isinstance(route, APIRoute):
            route.endpoint = _taking_runs(route.endpoint, database)
        elif included := getattr(route, "original_router", None):
            with_runs(included, database)
    return router


def _taking_runs(endpoint: Endpoint, database: Database) -> Endpoint:
    @wraps(endpoint)
    async def narrowing(**arguments: Any) -> Any:
        for name, span in arguments.items():
            if isinstance(span, Span) and span.run is not None:
                vehicle = arguments.get("vehicle", getattr(span, "vehicle", None))
                if vehicle is None:
                    raise RefusedError("A run belongs to a vehicle. Name it too.", code="invalid")
                arguments[name] = span.within(await find_run(database, vehicle, span.run))
        return await endpoint(**arguments)

    return narrowing
