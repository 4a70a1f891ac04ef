"""The routes that read current values, limits and alarms."""

import asyncio
from collections.abc import AsyncIterator, Collection
from contextlib import suppress
from typing import Annotated

import orjson
from fastapi import APIRouter, Query
from fastapi.responses import Response
from pydantic import Field

from downrange import alarm_messages as m
from downrange.commands import alarms as commands
from downrange.messages import Span
from downrange_formats.times import now_us
from downrange_gateway.answers import BlankIsUnset, VehicleInPath, streamed
from downrange_gateway.archive import reader_of
from downrange_gateway.rights import Who, needs
from downrange_runtime.database import Database, Document
from downrange_runtime.errors import DownrangeError
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service
from downrange_runtime.topology import JSON
from downrange_runtime.validation import Strict
from downrange_telemetry import journal
from downrange_telemetry import layout as samples_layout
from downrange_telemetry.alarms import layout
from downrange_telemetry.alarms.book import Book, Definitions, read_limits
from downrange_telemetry.alarms.current import current_values, limits_in_force
from downrange_telemetry.alarms.judging import Judge
from downrange_telemetry.recent import Recent

_BYTES_PER_LIMIT = 2_000
_LISTED_AT_ONCE = 500


class ChannelQuery(Strict):
    channel: list[str] = Field(default_factory=list)


class AlarmQuery(BlankIsUnset, Span):
    all: bool = False
    channel: str | None = None
    limit: Annotated[int, Field(ge=1, le=10**9)] | None = None


class _Reader:
    def __init__(self, samples: Database, database: Database, requester: Requester) -> None:
        self._samples, self._database, self._requester = samples, database, requester
        self._definitions = Definitions(samples)
        self._judges: Recent[Judge] = Recent(64 * 2**20)
        self._knows_format = False

    async def _open(self) -> Database:
        """Not at the start, so that the other routes serve with an account that lacks it."""
        if not self._knows_format:
            await self._database.check_format(layout.FORMAT_VERSION)
            self._knows_format = True
        return self._database

    async def judge(self, vehicle: int) -> Judge:
        database, key = await self._open(), {"veh": vehicle}
        version, watch = await asyncio.gather(
            self._definitions.current(vehicle), database["watches"].find_one(key, {"limits": 1})
        )
        identity = vehicle, version, watch and watch["limits"]
        if not (judge := self._judges.get(identity)):
            declared = await self._definitions.declared(vehicle, version)
            book = Book.of(declared, await read_limits(database, vehicle))
            judge = await asyncio.to_thread(Judge, book)
            self._judges.put(identity, judge, _BYTES_PER_LIMIT * len(book.named))
        return judge

    async def alarms(
        self, vehicles: Collection[int] | None, query: AlarmQuery
    ) -> AsyncIterator[bytes]:
        database = await self._open()
        is_checked = await self._catch_up(vehicles)
        found = database["alarms"].find(_filter(vehicles, query)).sort("beg", -1)
        found = found.limit(query.limit + 1 if query.limit else 0)
        yield b'{"alarms":['
        count, has_more = 0, False
        while documents := await found.to_list(_LISTED_AT_ONCE):
            shown = documents[: query.limit - count] if query.limit else documents
            alarms = (layout.as_alarm(each, now_us()).model_dump_json() for each in shown)
            yield ("," * bool(count and shown) + ",".join(alarms)).encode()
            count, has_more = count + len(shown), len(shown) < len(documents)
        yield b"]," + orjson.dumps({"more": has_more, "checked": is_checked})[1:]

    async def _catch_up(self, vehicles: Collection[int] | None) -> bool:
        """Whoever has just stored a violation must not be told that all is well."""
        async with self._samples.snapshot() as session:
            revisions = await journal.revisions(self._samples, session, vehicles)
        query = {"veh": {"$in": list(revisions)}}
        watches = await self._database["watches"].find(query, {"veh": 1, "seq": 1}).to_list(None)
        positions = {each["veh"]: each["seq"] for each in watches}
        if not (behind := [v for v, seq in revisions.items() if positions.get(v) != seq]):
            return True
        with suppress(DownrangeError):
            return (await self._requester.ask(commands.CATCH_UP, vehicles=behind))["checked"]
        return False


def _filter(vehicles: Collection[int] | None, query: AlarmQuery) -> Document:
    found: Document = {} if query.all else {"open": True}
    if vehicles is not None:
        found["veh"] = {"$in": list(vehicles)}
    if query.channel is not None:
        found["channel"] = query.channel
    if query.end is not None:
        found["beg"] = {"$lt": query.end}
    if (begin := query.begin) is not None:
        found["$or"] = [{"end": None}, {"end": {"$gt": begin}}, {"last": {"$gte": begin}}]
    return found


async def routes(service: Service, requester: Requester) -> APIRouter:
    samples = await service.readable(samples_layout.DATABASE, samples_layout.FORMAT_VERSION)
    database = samples.sibling(service.settings.database_prefix + layout.DATABASE)
    reader, router = _Reader(samples, database, requester), APIRouter()
    formulary = (await reader_of(service, requester)).archive.formulary

    @router.get("/vehicles/{vehicle}/latest", response_model=m.Latest)
    @needs("read")
    async def latest(vehicle: VehicleInPath, query: Annotated[ChannelQuery, Query()]) -> Response:
        """The current value of these channels, or of all, with its level and its staleness."""
        judge, names = await reader.judge(vehicle), set(filter(None, query.channel))
        found = await current_values(formulary, vehicle, judge, names, now_us())
        return Response(orjson.dumps({"channels": found}), media_type=JSON)

    @router.get("/vehicles/{vehicle}/limits", response_model=m.AllLimits)
    @needs("read")
    async def limits(vehicle: VehicleInPath, query: Annotated[ChannelQuery, Query()]) -> Response:
        """The limits that hold for these channels, or for all."""
        judge, names = await reader.judge(vehicle), set(filter(None, query.channel))
        found = await limits_in_force(samples, vehicle, judge.book, names, now_us())
        return Response(orjson.dumps(found), media_type=JSON)

    @router.get("/vehicles/{vehicle}/alarms", response_model=m.Alarms)
    @needs("read")
    async def alarms(vehicle: VehicleInPath, query: Annotated[AlarmQuery, Query()]) -> Response:
        """The vehicle's open alarms, or `all`, that overlap a range. The latest comes first."""
        return await streamed(reader.alarms([vehicle], query), JSON)

    @router.get("/alarms", response_model=m.Alarms)
    @needs("read", filters=True)
    async def all_alarms(who: Who, query: Annotated[AlarmQuery, Query()]) -> Response:
        """The same, of all of the token's vehicles."""
        return await streamed(reader.alarms(who.vehicles, query), JSON)

    return router
