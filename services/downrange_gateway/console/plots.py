"""The routes that plots are drawn from. An answer's size depends on the plot's width alone."""

from typing import Annotated, Any, Literal

import orjson
from fastapi import APIRouter, Query
from fastapi.responses import Response
from pydantic import Field

from downrange.messages import Span
from downrange_formats.limits import MAX_NAME_CHARS
from downrange_gateway.answers import BlankIsUnset, VehicleInPath
from downrange_gateway.archive import reader_of
from downrange_gateway.console.plotting import Plotter, View
from downrange_gateway.rights import needs
from downrange_runtime.errors import RefusedError
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service
from downrange_runtime.topology import JSON
from downrange_runtime.validation import Strict
from downrange_telemetry.reader import SampleReader

PLOT = "/vehicles/{vehicle}/plot"
Name = Annotated[str, Field(min_length=1, max_length=4 * MAX_NAME_CHARS)]


class ViewQuery(BlankIsUnset, Span):
    points: Annotated[int, Field(ge=1, le=10_000)] = 1_000

    def view(self, vehicle: int) -> View:
        if self.begin is None or self.end is None:
            raise RefusedError("A plot needs begin and end, or a run.", code="invalid")
        return View.of(vehicle, self.begin, self.end, self.points)


class PlotQuery(ViewQuery):
    channel: Name
    kind: Literal["numbers", "states"] | None = None


class ExtentQuery(Strict):
    channel: Annotated[list[Name], Field(min_length=1, max_length=64)]


async def routes(service: Service, requester: Requester) -> APIRouter:
    reader = await reader_of(service, requester)
    plotter, router = Plotter(SampleReader(reader.archive.store), reader), APIRouter()

    @router.get(PLOT)
    @needs("read")
    async def plot(vehicle: VehicleInPath, query: Annotated[PlotQuery, Query()]) -> Response:
        """A channel's marks as columns: `beg`, `end`, `val`, and for numbers `min` and `max`."""
        found = await plotter.channel(query.view(vehicle), query.channel, query.kind)
        return Response(orjson.dumps(found), media_type=JSON)

    @router.get(f"{PLOT}/notifications")
    @needs("read")
    async def notifications(
        vehicle: VehicleInPath, query: Annotated[ViewQuery, Query()]
    ) -> dict[str, Any]:
        """Notifications, each with the `count` of those close by that it stands for."""
        return await plotter.notifications(query.view(vehicle))

    @router.get(f"{PLOT}/extent")
    @needs("read")
    async def extent(
        vehicle: VehicleInPath, query: Annotated[ExtentQuery, Query()]
    ) -> dict[str, int | None]:
        """The time that these channels' samples lie in."""
        choices = await reader.choose(vehicle, query.channel)
        held = [e for each in choices if not each.formula for e in each.sources if e.has_data]
        # A formula has values only where all of its sources have.
        shared = [e.sources for e in choices if e.formula and all(s.has_data for s in e.sources)]
        begs = [each.first for each in held] + [max(e.first for e in own) for own in shared]
        ends = [await plotter.store.believed_end(vehicle, held)] + [
            min([await plotter.store.believed_end(vehicle, [each]) or 0 for each in own])
            for own in shared
        ]
        return {
            "beg": min(begs, default=None),
            "end": max((each for each in ends if each is not None), default=None),
        }

    @router.get(f"{PLOT}/derived")
    @needs("read")
    async def derived(vehicle: VehicleInPath) -> dict[str, Any]:
        """The derived channels of the settings. `channels` lists all that can be read."""
        listed = {"name", "source", "function"}
        made = reader.archive.settings.derived_for(vehicle)
        return {"derived": [each.model_dump(include=listed) for each in made]}

    return router
