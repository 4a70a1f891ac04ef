"""The routes that read the parameter archive."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from dataclasses import replace
from typing import Annotated, Literal, Self
from weakref import WeakKeyDictionary

import orjson
from fastapi import APIRouter, Query
from fastapi.responses import Response
from pydantic import Field, model_validator

from downrange.archive_messages import ArchiveCorrupt
from downrange.commands.backfiller import REPORT_CORRUPT
from downrange.messages import Duration, Span
from downrange_formats.times import now_us
from downrange_gateway import backfiller
from downrange_gateway.answers import BlankIsUnset, VehicleInPath, streamed
from downrange_gateway.rights import needs
from downrange_gateway.spans import TableSpan
from downrange_runtime.errors import DownrangeError
from downrange_runtime.logs import get_logger
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service
from downrange_runtime.tasks import compute
from downrange_telemetry import layout
from downrange_telemetry.archive import bodies, manifest, pages, views
from downrange_telemetry.archive.intervals import Archive
from downrange_telemetry.archive.reader import ArchiveReader, Chunk
from downrange_telemetry.archive.selection import Choice
from downrange_telemetry.archive.settings import ArchiveSettings
from downrange_telemetry.channels import bounds
from downrange_telemetry.clocks import range_warnings
from downrange_telemetry.export import MEDIA_TYPES
from downrange_telemetry.reader import SampleReader
from downrange_telemetry.samples import LIGHT_NUMBERS, Samples

MAX_PAGE = MAX_POINTS = 100_000
_WIDE_BUCKET_US = layout.INTERVAL_US // 8
Name = Annotated[str, Field(min_length=1, max_length=1_024)]

log = get_logger(__name__)


class ValuesQuery(TableSpan):
    channel: tuple[Name, ...] = ()
    order: Literal["asc", "desc"] = "asc"
    limit: Annotated[int, Field(ge=1, le=MAX_PAGE)] | None = None
    next: str | None = None
    format: Literal["json", "csv", "arrow", "parquet"] = "json"
    overlap: bool = False
    """Also give the samples that began before the range and last into it."""
    times: Literal["us", "utc", "elapsed"] = "us"
    """With `utc`, a table has timestamps in place of microseconds, and with `elapsed` the time
    from the run's zero."""

    @model_validator(mode="after")
    def _options_agree(self) -> Self:
        if self.next and not self.limit:
            raise ValueError("next needs the limit of its page")
        if self.overlap and (self.limit or self.order == "desc" or not self.channel):
            raise ValueError("overlap needs named channels, in ascending order and without a limit")
        if self.times != "us" and self.format == "json":
            raise ValueError(f"times={self.times} is for the formats csv, arrow and parquet")
        return self


class DownsampleQuery(BlankIsUnset, Span):
    channel: Name
    count: Annotated[int, Field(ge=1, le=MAX_POINTS)] = 1_000
    format: Literal["json", "csv", "arrow"] = "json"


class RangesQuery(BlankIsUnset, Span):
    channel: Name
    max_gap: Duration = 0
    format: Literal["json", "csv", "arrow"] = "json"


class CorruptionReports:
    """Sent in the background, so that a read needs neither the broker nor the backfiller."""

    def __init__(self, requester: Requester) -> None:
        self._requester = requester
        self._sending: dict[tuple[int, int], asyncio.Task[None]] = {}

    def __call__(self, vehicle: int, index: int, cause: str) -> None:
        if (vehicle, index) not in self._sending:
            log.error("segment_corrupt", vehicle=vehicle, index=index, cause=cause)
            report = ArchiveCorrupt(vehicle=vehicle, index=index, cause=cause)
            self._sending[vehicle, index] = asyncio.create_task(self._send(report))

    async def _send(self, report: ArchiveCorrupt) -> None:
        try:
            await self._requester.call(REPORT_CORRUPT, report)
        except DownrangeError as error:
            log.warning("corruption_not_reported", cause=str(error))
        finally:
            del self._sending[report.vehicle, report.index]


_readers: WeakKeyDictionary[Service, ArchiveReader] = WeakKeyDictionary()


async def reader_of(service: Service, requester: Requester) -> ArchiveReader:
    """One for all routes, so that they share its cache."""
    if service not in _readers:
        archive = Archive(
            await service.readable(layout.DATABASE, layout.FORMAT_VERSION),
            await service.readable(manifest.DATABASE, manifest.FORMAT_VERSION),
            service.settings.section(ArchiveSettings),
        )
        _readers[service] = ArchiveReader(archive, CorruptionReports(requester))
    return _readers[service]


async def routes(service: Service, requester: Requester) -> APIRouter:
    reader, router = await reader_of(service, requester), APIRouter()
    archive = reader.archive
    router.include_router(backfiller.routes(archive.database))
    store = SampleReader(archive.store)

    async def choose(
        vehicle: int, names: Sequence[str], span: Span
    ) -> tuple[list[Choice], list[str]]:
        choices, warnings = await asyncio.gather(
            reader.choose(vehicle, names), store.warnings(vehicle, span.begin, span.end)
        )
        begin, end = bounds([e for each in choices for e in each.sources], span.begin, span.end)
        if begin >= end:
            warnings += range_warnings(span.begin, span.end, now_us())
        return choices, warnings

    @router.get("/vehicles/{vehicle}/archive/info")
    @needs("read")
    async def info(vehicle: VehicleInPath) -> Response:
        described = await archive.info(vehicle, now_us())
        return Response(orjson.dumps(described), media_type=MEDIA_TYPES["json"])

    @router.get("/vehicles/{vehicle}/archive/values")
    @needs("read")
    async def values(vehicle: VehicleInPath, query: Annotated[ValuesQuery, Query()]) -> Response:
        choices, warnings = await choose(vehicle, query.channel, query)
        descending = query.order == "desc"
        begin, end = layout.whole_range(query.begin, query.end)

        page = following = None
        if query.limit:
            at = pages.Cursor.parse(query.next) if query.next else None
            if at:
                begin, end = (
                    (begin, min(end, at.time + 1)) if descending else (max(begin, at.time), end)
                )
            names = [each.name for each in choices]
            lighter = replace(reader, weight=min(reader.weight, 20 * query.limit + 20_000))
            chunks = lighter.read(vehicle, choices, begin, end, descending=descending)
            page, following = await pages.page(chunks, names, query.limit, descending, at)

        def read(chosen: Sequence[Choice], first: int = 0) -> AsyncIterator[Chunk]:
            if isinstance(page, Samples):
                return bodies.once(Chunk(page))
            if query.overlap:
                return reader.overlapping(vehicle, chosen, query.begin, query.end)
            span = page.span if page else (begin, end)
            chunks = reader.read(vehicle, chosen, *span, descending=descending)
            return page.cut(chunks, first) if page else chunks

        if query.format != "json":
            times = query.times == "utc", query.zero_for(query.times)
            body = bodies.table(query.format, choices, read(choices), descending, *times)
        elif isinstance(page, Samples):
            body = bodies.once(bodies.page_json(page, descending, following))
        else:
            channels = {each.name: read([each], number) for number, each in enumerate(choices)}
            further = {"next": following and str(following)} if page else {}
            body = bodies.channels_json(channels, descending, **further)
        response = await streamed(body, MEDIA_TYPES[query.format], warnings)
        if following:
            response.headers["Downrange-Next"] = str(following)
        return response

    @router.get("/vehicles/{vehicle}/archive/downsample")
    @needs("read")
    async def downsample(
        vehicle: VehicleInPath, query: Annotated[DownsampleQuery, Query()]
    ) -> Response:
        choices, warnings = await choose(vehicle, [query.channel], query)
        first, stop = bounds(choices[0].sources)
        stop = max([stop, *(each.end for each in choices[0].sources)])
        if query.end is None:
            stop = await store.believed_end(vehicle, choices[0].sources) or stop
        begin = first if query.begin is None else query.begin
        end = max(begin, stop if query.end is None else query.end)
        # Summaries cost a second query, which pays only if buckets are wide enough to hold any.
        is_plain, is_wide = choices[0].is_plain, end - begin >= query.count * _WIDE_BUCKET_US
        as_numbers = is_plain and choices[0].is_numeric

        async def lots() -> AsyncIterator[views.Entries]:
            buckets = views.Downsample(begin, end, query.count)
            fits = buckets.fits if is_plain and is_wide else None
            async for chunk in reader.read(
                vehicle, choices, begin, end, summarize=fits, as_numbers=as_numbers
            ):
                is_light = sum(len(each.beg) for each in chunk.numbers) <= LIGHT_NUMBERS
                for lot in chunk.in_lots():
                    await compute(is_light and not len(lot.samples), buckets.add, lot)
                    if done := buckets.shed():
                        yield done
            yield buckets.result()

        fields = ("beg", "end", "val", "min", "max", "count")
        body = bodies.entries("samples", lots, fields, query.format)
        return await streamed(body, MEDIA_TYPES[query.format], warnings)

    @router.get("/vehicles/{vehicle}/archive/ranges")
    @needs("read")
    async def ranges(vehicle: VehicleInPath, query: Annotated[RangesQuery, Query()]) -> Response:
        choices, warnings = await choose(vehicle, [query.channel], query)

        async def lots() -> AsyncIterator[views.Entries]:
            runs = views.Ranges(query.max_gap)
            # A state that began long before the range still holds in it.
            async for chunk in reader.overlapping(vehicle, choices, query.begin, query.end):
                for lot in chunk.samples.in_lots():
                    await asyncio.to_thread(runs.add, lot)
                    if done := runs.shed():
                        yield done
            yield runs.found

        body = bodies.entries("ranges", lots, ("beg", "end", "val", "count"), query.format)
        return await streamed(body, MEDIA_TYPES[query.format], warnings)

    return router
