"""The catalog's routes. The catalog lives in its service's memory, so even reads are commands."""

from collections.abc import AsyncIterator
from types import SimpleNamespace
from typing import Annotated, Any

import orjson
from fastapi import APIRouter, Body, Query
from fastapi.responses import StreamingResponse

from downrange.catalog import Answer, Catalog
from downrange.catalog_messages import Filter, ListingOptions, StartOptions, Unsigned
from downrange_gateway.answers import VehicleInPath
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service
from downrange_runtime.validation import Strict

CATALOG = "/vehicles/{vehicle}/catalog"


class StartBody(StartOptions):
    wait: bool = False


class StopBody(Strict):
    now: bool = False


async def routes(_: Service, requester: Requester) -> APIRouter:
    catalog, router = Catalog(SimpleNamespace(requester=requester)), APIRouter()

    @router.get("/catalog/ping")
    async def ping(key: Unsigned = 0) -> Answer:
        return await catalog.ping(key)

    @router.get(CATALOG)
    async def status(vehicle: VehicleInPath) -> Answer:
        return await catalog.status(vehicle)

    @router.post(f"{CATALOG}/build")
    async def build(vehicle: VehicleInPath) -> Answer:
        return await catalog.build(vehicle)

    @router.post(f"{CATALOG}/start")
    async def start(vehicle: VehicleInPath, body: StartBody | None = None) -> Answer:
        return await catalog.start(vehicle, **_given(body))

    @router.get(f"{CATALOG}/transmissions/{{transmission}}")
    async def wait(vehicle: VehicleInPath, transmission: str) -> Answer:
        """Answers once the transmission has ended."""
        return await catalog.wait(vehicle, transmission)

    @router.post(f"{CATALOG}/stop")
    async def stop(vehicle: VehicleInPath, body: StopBody | None = None) -> Answer:
        return await catalog.stop(vehicle, **_given(body))

    @router.post(f"{CATALOG}/clear")
    async def clear(vehicle: VehicleInPath) -> Answer:
        return await catalog.clear(vehicle)

    @router.post(f"{CATALOG}/listing")
    async def write_listing(vehicle: VehicleInPath, body: ListingOptions | None = None) -> Answer:
        return await catalog.write_listing(vehicle, **_given(body))

    @router.get(f"{CATALOG}/products")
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

    @router.post(f"{CATALOG}/products")
    async def add(vehicle: VehicleInPath, file: Annotated[str, Body(embed=True)]) -> Answer:
        return await catalog.add(vehicle, file)

    @router.patch(f"{CATALOG}/products/{{file:path}}")
    async def set_priority(
        vehicle: VehicleInPath, file: str, priority: Annotated[Unsigned, Body(embed=True)]
    ) -> Answer:
        return await catalog.set_priority(vehicle, file, priority)

    @router.delete(f"{CATALOG}/products/{{file:path}}")
    async def delete(vehicle: VehicleInPath, file: str) -> Answer:
        return await catalog.delete(vehicle, file)

    return router


def _given(options: Strict | None) -> dict[str, Any]:
    return options.model_dump(exclude_unset=True) if options else {}
