"""The catalog's routes that do more than one command does: they wait, or gather all pages."""

from collections.abc import AsyncIterator
from typing import Annotated, Any

import orjson
from fastapi import APIRouter, Query, Request
from fastapi.responses import StreamingResponse

from downrange.catalog import CatalogCommands
from downrange.catalog_answers import Stopped, Transmitted, WrittenListing
from downrange.catalog_messages import Filter, ListingOptions, StartOptions
from downrange.commands.catalog import CATALOG
from downrange_gateway.answers import VehicleInPath
from downrange_gateway.rights import needs, remark
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service
from downrange_runtime.validation import Strict


class StartBody(StartOptions):
    wait: bool = False


class StopBody(Strict):
    now: bool = False


async def routes(_: Service, requester: Requester) -> APIRouter:
    catalog, router = CatalogCommands(requester), APIRouter()

    @router.post(f"{CATALOG}/start")
    @needs("operate")
    async def start(
        request: Request, vehicle: VehicleInPath, body: StartBody | None = None
    ) -> Transmitted:
        remark(request, **_given(body))
        return await catalog.start(vehicle, **_given(body))

    @router.get(f"{CATALOG}/transmissions/{{transmission}}")
    @needs("read")
    async def wait(vehicle: VehicleInPath, transmission: str) -> Transmitted:
        """Answers once the transmission has ended."""
        return await catalog.wait(vehicle, transmission)

    @router.post(f"{CATALOG}/stop")
    @needs("operate")
    async def stop(
        request: Request, vehicle: VehicleInPath, body: StopBody | None = None
    ) -> Stopped:
        remark(request, **_given(body))
        return await catalog.stop(vehicle, **_given(body))

    @router.post(f"{CATALOG}/listing")
    @needs("operate")
    async def write_listing(
        request: Request, vehicle: VehicleInPath, body: ListingOptions | None = None
    ) -> WrittenListing:
        remark(request, **_given(body))
        return await catalog.write_listing(vehicle, **_given(body))

    @router.get(f"{CATALOG}/products")
    @needs("read")
    async def products(
        vehicle: VehicleInPath, wanted: Annotated[Filter, Query()]
    ) -> StreamingResponse:
        # Asking for these first lets a refusal have its own status.
        rejected = await catalog.rejected(vehicle)

        async def body() -> AsyncIterator[bytes]:
            yield b'{"products":['
            comma = b""
            async for page in catalog.products(vehicle, **_given(wanted)):
                if page:
                    yield comma + orjson.dumps(page)[1:-1]
                    comma = b","
            yield b'],"rejected":' + orjson.dumps(rejected) + b"}"

        return StreamingResponse(body(), media_type="application/json")

    return router


def _given(options: Strict | None) -> dict[str, Any]:
    return options.model_dump(exclude_unset=True) if options else {}
