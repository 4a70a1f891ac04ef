"""Adding, changing and deleting runs."""

from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from functools import partial

from pymongo import errors

from downrange import run_messages as m
from downrange.commands import runs as commands
from downrange_formats.errors import quote
from downrange_formats.times import format_time
from downrange_runtime.database import Database, Document
from downrange_runtime.errors import RefusedError
from downrange_runtime.service import Service
from downrange_telemetry.runs import LIVING, find_run, run_of


def handle_runs(service: Service, database: Database) -> None:
    book = RunBook(database, partial(service.emit, is_news=True))
    service.handle(commands.ADD, book.add)
    service.handle(commands.GET, lambda wanted: find_run(database, wanted.vehicle, wanted.name))
    service.handle(commands.CHANGE, book.change)
    service.handle(commands.DELETE, book.delete)
    service.measure("runs", "The runs of all vehicles.", book.count)


class RunBook:
    def __init__(self, database: Database, emit: Callable[[str, m.Run], Awaitable[None]]) -> None:
        self._emit, self._database, self._runs = emit, database, database["runs"]

    async def count(self) -> int:
        return await self._runs.count_documents(LIVING)

    async def add(self, request: m.AddRun) -> m.Run:
        zero = request.begin if request.zero is None else request.zero
        run, own = m.Run(**dict(request) | {"zero": zero}), {"veh": request.vehicle}
        others = own | LIVING | {"name": {"$ne": run.name}}
        if await self._runs.count_documents(others) >= m.MAX_RUNS:
            raise RefusedError(
                f"Vehicle {run.vehicle} has {m.MAX_RUNS:,} runs, which is the limit. Delete some.",
                code="too_large",
            )
        try:
            await self._runs.insert_one(own | run.model_dump(exclude={"vehicle"}))
        except errors.DuplicateKeyError:
            if run != await find_run(self._database, run.vehicle, run.name):
                raise _taken(run) from None
        return await self._tell("run.added", run)

    async def change(self, request: m.ChangeRun) -> m.Run:
        while not (done := await self._done(request)):
            old = await find_run(self._database, request.vehicle, request.name)
            new = old.model_copy(update=request.changes)
            if new.end <= new.begin:
                raise RefusedError(
                    f"The run would end at {format_time(new.end)}, which is not after its begin "
                    f"at {format_time(new.begin)}.",
                    code="invalid",
                )
            # Somebody else may have moved the other edge meanwhile.
            unchanged = {"veh": old.vehicle} | old.model_dump(include={"name", "begin", "end"})
            change = {"$set": request.changes, "$push": _noting(request)}
            try:
                await self._runs.update_one(unchanged, change)
            except errors.DuplicateKeyError:
                raise _taken(new) from None
        return await self._tell("run.changed", done)

    async def delete(self, request: m.EditRun) -> m.Run:
        while not (done := await self._done(request)):
            await find_run(self._database, request.vehicle, request.name)
            # No run's name has a slash, so this one is free for a new run at once.
            gone = {"name": f"{request.id}/{request.name}", "deleted": datetime.now(UTC)}
            key = {"veh": request.vehicle, "name": request.name}
            await self._runs.update_one(key, {"$set": gone, "$push": _noting(request)})
        return await self._tell("run.deleted", done.model_copy(update={"name": request.name}))

    async def _done(self, request: m.EditRun) -> m.Run | None:
        found = await self._runs.find_one({"veh": request.vehicle, "edits": _mark(request)})
        return run_of(found) if found else None

    async def _tell(self, kind: str, run: m.Run) -> m.Run:
        await self._emit(kind, run)
        return run


def _mark(request: m.EditRun) -> str:
    return f"{type(request).__name__}/{request.id}/{request.name}"


def _noting(request: m.EditRun) -> Document:
    return {"edits": {"$each": [_mark(request)], "$slice": -16}}


def _taken(run: m.Run) -> RefusedError:
    return RefusedError(
        f"Vehicle {run.vehicle} has a run {quote(run.name, 100)} already. Choose another name, or "
        "change that run with `downrange runs set`.",
        code="conflict",
    )
