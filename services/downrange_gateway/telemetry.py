"""The routes for vehicles, channels, samples and the log."""

import asyncio
from collections.abc import AsyncIterator
from typing import Annotated, Any, Literal, Self

import orjson
from fastapi import APIRouter, Query
from fastapi.responses import Response
from pydantic import Field, model_validator

from downrange.messages import Duration, Span
from downrange.wire import plain
from downrange_formats.limits import INTERNAL
from downrange_formats.times import now_us
from downrange_gateway.answers import BlankIsUnset, VehicleInPath, streamed
from downrange_gateway.archive import reader_of
from downrange_gateway.rights import Who, needs
from downrange_gateway.spans import TableSpan
from downrange_runtime.errors import RefusedError
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service
from downrange_telemetry import export, layout
from downrange_telemetry.channels import kinds_of
from downrange_telemetry.clocks import range_warnings
from downrange_telemetry.derived.fetching import NO_MEANS, fetch_derived
from downrange_telemetry.log import Log
from downrange_telemetry.reader import SampleReader, Series
from downrange_telemetry.values import FLOAT, NUMBERS

_LISTED_BYTES_AT_ONCE = 2**18


class SampleQuery(TableSpan):
    channel: Annotated[str, Field(min_length=1)]
    min_duration: Duration = 0
    min_max: bool = False
    format: Literal["json", "csv", "arrow"] = "json"
    times: Literal["us", "utc", "elapsed"] = "us"
    """With `utc`, CSV has ISO 8601 in place of microseconds, and with `elapsed` seconds from the
    run's zero."""

    @model_validator(mode="after")
    def _options_agree(self) -> Self:
        if self.times != "us" and self.format != "csv":
            raise ValueError(f"times={self.times} is for the format csv")
        return self


class LogQuery(BlankIsUnset, Span):
    severity: list[str] = Field([], max_length=64)
    contains: Annotated[str, Field(max_length=1_000)] = ""
    limit: Annotated[int, Field(ge=1, le=10_000)] | None = None


async def routes(service: Service, requester: Requester) -> APIRouter:
    reader = SampleReader(await service.readable(layout.DATABASE, layout.FORMAT_VERSION))
    archived, router = await reader_of(service, requester), APIRouter()
    formulary = archived.archive.formulary

    @router.get("/vehicles")
    @needs("read", filters=True)
    async def vehicles(who: Who) -> dict[str, Any]:
        return {"vehicles": [each for each in await reader.vehicles() if who.sees(each["id"])]}

    @router.get("/vehicles/{vehicle}/xtce")
    @needs("read")
    async def xtce(vehicle: VehicleInPath) -> dict[str, Any]:
        """The XTCE or dictionary, gzipped and in base64, its options, and counts of trouble."""
        if found := await reader.definition(vehicle):
            return dict(plain(found))
        raise RefusedError(f"Vehicle {vehicle} has no XTCE registered.", code="not_found")

    @router.get("/vehicles/{vehicle}/channels", response_model=dict[str, Any])
    @needs("read")
    async def channels(vehicle: VehicleInPath) -> Response:
        return await listing("channels", reader.channels(vehicle, await formulary.of(vehicle)))

    @router.get("/vehicles/{vehicle}/log", response_model=dict[str, Any])
    @needs("read")
    async def log(vehicle: VehicleInPath, query: Annotated[LogQuery, Query()]) -> Response:
        """The vehicle's events and notifications, in time order. `limit` gives the latest."""
        severities = list(filter(None, query.severity))
        found = Log(reader, vehicle, query.begin, query.end, severities, query.contains)
        return await listing(
            "entries", found.latest(query.limit) if query.limit else found.entries()
        )

    @router.get("/vehicles/{vehicle}/samples")
    @needs("read")
    async def samples(vehicle: VehicleInPath, query: Annotated[SampleQuery, Query()]) -> Response:
        parts = reader.fetch(vehicle, query.channel, query.begin, query.end, query.min_duration)

        async def first_two() -> list[Series]:
            return [part for _ in range(2) if (part := await anext(parts, None))]

        async def expired() -> list[str]:
            if query.channel in INTERNAL:
                return []
            return await reader.warnings(vehicle, query.begin, query.end)

        # A short answer gets the type of the values that it holds, and a long one its channel's.
        head, warnings = await asyncio.gather(first_two(), expired())
        formula = None if head else (await formulary.of(vehicle)).get(query.channel)
        if formula:
            [choice] = await archived.choose(vehicle, [query.channel])
            span = query.begin, query.end, query.min_duration
            parts = fetch_derived(archived, vehicle, choice, *span)
            head, warnings = await first_two(), warnings + [NO_MEANS] * bool(warnings)
        if not head:
            warnings += range_warnings(query.begin, query.end, now_us())
        writer: export.Writer = export.JsonWriter(query.min_max)
        if query.format != "json":
            if len(head) == 1:
                kinds = int(kinds_of(head[0].samples)[0])
            elif formula:
                kinds = 1 << formula.kind
            else:
                kinds = (await reader.channel(vehicle, query.channel)).kinds
                has_means = layout.level_for(query.min_duration) and kinds & NUMBERS
                kinds |= 1 << FLOAT if has_means else 0
            if query.format == "csv":
                in_utc, zero = query.times == "utc", query.zero_for(query.times)
                writer = export.CsvWriter(query.channel, query.min_max, in_utc, kinds, zero)
            else:
                writer = export.ArrowWriter(kinds, query.min_max)
        return await streamed(
            _written(writer, head, parts), export.MEDIA_TYPES[query.format], warnings
        )

    return router


async def listing(name: str, items: AsyncIterator[dict[str, Any]]) -> Response:
    return await streamed(_listed(name, items), export.MEDIA_TYPES["json"])


async def _listed(name: str, items: AsyncIterator[dict[str, Any]]) -> AsyncIterator[bytes]:
    gathered, comma = bytearray(b'{"%b":[' % name.encode()), b""
    async for each in items:
        gathered += comma + orjson.dumps(plain(each))
        comma = b","
        if len(gathered) > _LISTED_BYTES_AT_ONCE:
            yield bytes(gathered)
            gathered.clear()
    yield bytes(gathered) + b"]}"


async def _written(
    writer: export.Writer, head: list[Series], rest: AsyncIterator[Series]
) -> AsyncIterator[bytes]:
    yield writer.start()
    while head:
        yield await asyncio.to_thread(writer.write, head.pop(0))
    async for part in rest:
        yield await asyncio.to_thread(writer.write, part)
    yield writer.finish()
