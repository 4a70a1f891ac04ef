"""The routes that import an uploaded file, for the console and for programs without the client."""

import asyncio
import tempfile
import uuid
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated, Any, BinaryIO

from fastapi import APIRouter, Query, Request
from pydantic import Field

from downrange import notes, wire
from downrange.messages import ARROW, DUMP, Receipt, RunName, Time
from downrange.run_imports import RunImport
from downrange.run_messages import Run
from downrange.splitting import arrow_bodies
from downrange_formats.definitions import plain
from downrange_formats.errors import FormatError
from downrange_formats.framing import Framing
from downrange_formats.limits import NOTIFICATION, SCHEMA
from downrange_formats.preview import Table
from downrange_formats.recording import Recording
from downrange_formats.tables import TableOptions, detect_format
from downrange_formats.times import now_us
from downrange_formats.xtce import DecodeOptions
from downrange_gateway.answers import BlankIsUnset, VehicleInPath
from downrange_gateway.bodies import FILE_BODY, body_parts
from downrange_gateway.budgets import Budget
from downrange_gateway.rights import Who, needs, remark
from downrange_runtime import metrics
from downrange_runtime.errors import DownrangeError, RefusedError
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service
from downrange_runtime.topology import JSON, TELEMETRY, Message
from downrange_runtime.validation import Strict
from downrange_telemetry import layout
from downrange_telemetry.reader import SampleReader

MAX_UPLOAD_BYTES = 256 * 2**20
# Reading a file takes a core, and some hundred megabytes.
_AT_ONCE, _MOST_WAITING, _WAIT_S = 2, 16, 60
_CROWDED = "The gateway is reading as many files as it can. Send it again."
_COMMIT_S = 300
_NOT_OF_TABLES = {"name", "run", "zero"}

_UPLOADS = metrics.counter("uploads", "Files that were uploaded to be imported.", "outcome")
_UPLOADED = metrics.counter("upload_bytes", "The bytes of those files.")
for _outcome in "previewed", "imported", "refused", "failed":
    _UPLOADS.labels(_outcome)

Word = Annotated[str, Field(max_length=1_000)]


class ImportQuery(BlankIsUnset, Strict):
    """But for `name`, these are the options of `telemetry import` for a table."""

    name: Word = ""
    """The file's name, for when its content does not tell its format."""
    run: RunName | None = None
    """Make a run of this name, unless there is one."""
    zero: Time | None = None
    """The run's zero, which a column of elapsed times counts from."""
    time_column: Word | None = None
    time_unit: Word | None = None
    time_format: Word | None = None
    epoch: Word | None = None
    timezone: Word | None = None
    date_order: Word | None = None
    one_day: bool = False
    layout: Word | None = None
    names: list[Word] = Field([])
    series: list[Word] = Field([])
    text: list[Word] = Field([])
    loose_numbers: bool = False
    encoding: Word | None = None
    delimiter: Word | None = None
    decimal: Word | None = None
    header_line: Annotated[int, Field(ge=1, le=10**6)] | None = None


async def routes(service: Service, requester: Requester) -> APIRouter:
    reader = SampleReader(await service.readable(layout.DATABASE, layout.FORMAT_VERSION))
    router = APIRouter()
    budget = Budget(_AT_ONCE, _CROWDED, most_waiting=_MOST_WAITING, wait_s=_WAIT_S)

    async def open_run(vehicle: int, query: ImportQuery) -> RunImport | None:
        if query.run is not None:
            return await RunImport.open(requester, vehicle, query.run, query.zero)
        if query.zero is not None:
            raise RefusedError("A zero goes with a run. Name one.", code="invalid")
        return None

    async def open_source(
        vehicle: int, query: ImportQuery, file: BinaryIO, as_run: RunImport | None
    ) -> Table | Recording:
        file.seek(0)
        options = TableOptions(**query.model_dump(exclude=_NOT_OF_TABLES))
        if form := detect_format(query.name, file.read(2**16)):
            return await asyncio.to_thread(as_run.table if as_run else Table, file, form, options)
        if not (found := await reader.definition(vehicle)):
            raise FormatError(
                "the file is not a table. If it holds CCSDS packets, first register their "
                f"definition with `downrange telemetry register FILE --vehicle {vehicle}`"
            )
        if query.model_dump(exclude=_NOT_OF_TABLES, exclude_defaults=True):
            raise FormatError("the file holds packets, which take the options of their definition")
        known = DecodeOptions(**found["options"])
        framing = Framing(kind="packets", prefix_bytes=known.prefix_bytes)
        content = await asyncio.to_thread(plain, found["xtce"])
        return await asyncio.to_thread(Recording, file, framing, content, known, now_us())

    @asynccontextmanager
    async def checked(
        vehicle: int, query: ImportQuery, who: Who, request: Request, as_run: RunImport | None
    ) -> AsyncIterator[Table | Recording]:
        """The upload, read once from end to end, so that a bad file stores nothing."""
        _check_size(int(request.headers.get("content-length", 0)))
        async with budget.taking(who.name, 1):
            with tempfile.TemporaryFile() as file:
                async for part in body_parts(request):
                    _check_size(file.tell() + len(part))
                    await asyncio.to_thread(file.write, part)
                    _UPLOADED.inc(len(part))
                try:
                    source = await open_source(vehicle, query, file, as_run)
                    batches = source.read()
                    while await asyncio.to_thread(next, batches, None) is not None:
                        pass
                except FormatError as error:
                    raise RefusedError(str(error), code="malformed") from None
                if not source.samples.channels:
                    said = ["The file gave no sample.", *source.preview()["warnings"]]
                    raise RefusedError(" ".join(said), code="malformed")
                yield source

    async def send(vehicle: int, body: bytes, content_type: str) -> Receipt:
        message = Message(f"{DUMP}.{vehicle}", body, content_type, {}, uuid.uuid4().hex)
        answer = await requester.request(TELEMETRY, message, "ingest", timeout_s=_COMMIT_S)
        return Receipt.model_validate(answer)

    @router.post("/vehicles/{vehicle}/imports/preview", openapi_extra=FILE_BODY)
    @needs("publish")
    async def preview_import(
        vehicle: VehicleInPath, query: Annotated[ImportQuery, Query()], who: Who, request: Request
    ) -> dict[str, Any]:
        """What an import of this file would store: its time, span, channels and warnings."""
        as_run = await open_run(vehicle, query)
        async with _counted("previewed"), checked(vehicle, query, who, request, as_run) as source:
            return _preview(source, as_run)

    @router.post("/vehicles/{vehicle}/imports", openapi_extra=FILE_BODY)
    @needs("publish")
    async def import_file(
        vehicle: VehicleInPath, query: Annotated[ImportQuery, Query()], who: Who, request: Request
    ) -> dict[str, Any]:
        """Store a table or a file of packets, and answer after the commit. It is safe to repeat."""
        remark(request, file=query.name, **query.model_dump(include={"run"}, exclude_none=True))
        as_run = await open_run(vehicle, query)
        async with _counted("imported"), checked(vehicle, query, who, request, as_run) as source:
            if SCHEMA in source.samples.channels:
                who.require("operate", "Describing a channel with a sample of `_schema`")
            answer = _preview(source, as_run)
            if as_run:
                await as_run.keep(requester, Run(**answer["run"]))
            bodies = (body for batch in source.read() if batch for body in arrow_bodies(batch))
            total = Receipt()
            try:
                while body := await asyncio.to_thread(next, bodies, None):
                    total += await send(vehicle, body, ARROW)
                gaps = source.report.gaps if isinstance(source, Recording) else ()
                if said := notes.gap_notes(gaps):
                    await send(vehicle, wire.channels_to_json({NOTIFICATION: said}), JSON)
            except DownrangeError as error:
                advice = f"{total.stored:,} samples were stored. Importing the file again is safe."
                raise type(error)(f"{error} {advice}", code=error.code) from None
        answer["warnings"] += total.warnings
        return answer | {"stored": total.stored, "duplicates": total.duplicates}

    return router


def _preview(source: Table | Recording, as_run: RunImport | None) -> dict[str, Any]:
    found = source.preview()
    if as_run:
        run, doubts = as_run.run_of(source.samples, found["time"])
        found |= {"run": run.model_dump(), "warnings": found["warnings"] + doubts}
    return found


@asynccontextmanager
async def _counted(success: str) -> AsyncIterator[None]:
    try:
        yield
    except Exception as error:
        _UPLOADS.labels("refused" if isinstance(error, RefusedError) else "failed").inc()
        raise
    _UPLOADS.labels(success).inc()


def _check_size(size: int) -> None:
    if size > MAX_UPLOAD_BYTES:
        raise RefusedError(
            f"The file has more than {MAX_UPLOAD_BYTES:,} bytes, which is the limit of an upload. "
            "`downrange telemetry import` takes any size.",
            code="too_large",
        )
