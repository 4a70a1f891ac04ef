"""`client.runs`: named spans of a vehicle's time, and their figures."""

import builtins
from typing import cast
from urllib.parse import quote

from downrange.commands import runs as commands
from downrange.names import Names, listed
from downrange.run_messages import OfRun, Run, RunStats
from downrange.transport import Transport
from downrange_formats.times import AnyTime
from downrange_runtime.validation import validate


class Runs:
    """Every call that takes `begin` and `end` also takes a run's name, as `run`."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport

    async def add(
        self,
        vehicle: int,
        name: str,
        *,
        begin: AnyTime,
        end: AnyTime,
        zero: AnyTime | None = None,
        notes: str = "",
    ) -> Run:
        """Elapsed time counts from `zero`, which is by default the begin."""
        fields = {"begin": begin, "end": end, "zero": zero, "notes": notes}
        return await self._transport.ask(commands.ADD, vehicle=vehicle, name=name, **fields)

    async def get(self, vehicle: int, name: str) -> Run:
        return await self._transport.ask(commands.GET, vehicle=vehicle, name=name)

    async def set(
        self,
        vehicle: int,
        name: str,
        *,
        new_name: str | None = None,
        begin: AnyTime | None = None,
        end: AnyTime | None = None,
        zero: AnyTime | None = None,
        notes: str | None = None,
    ) -> Run:
        """Change what is given. No sample moves."""
        fields = {"new_name": new_name, "begin": begin, "end": end, "zero": zero, "notes": notes}
        return await self._transport.ask(commands.CHANGE, vehicle=vehicle, name=name, **fields)

    async def delete(self, vehicle: int, name: str) -> Run:
        """Forget the run. Its samples stay."""
        return await self._transport.ask(commands.DELETE, vehicle=vehicle, name=name)

    async def stats(
        self,
        vehicle: int,
        name: str,
        *channels: Names,
        begin: AnyTime | None = None,
        end: AnyTime | None = None,
        overlap: bool = False,
    ) -> RunStats:
        """`count`, `min`, `max` and `mean` of these channels, or of all, over a run or a part."""
        run = validate(OfRun, {"vehicle": vehicle, "name": name}, "run")
        path = f"/vehicles/{run.vehicle}/runs/{quote(run.name, safe='')}/stats"
        query = {"channel": listed(*channels), "begin": begin, "end": end, "overlap": overlap}
        return cast(RunStats, await self._transport.gateway.json(path, query))

    async def list(self, vehicle: int) -> builtins.list[Run]:
        """In the order of their begins."""
        found = await self._transport.gateway.json(f"/vehicles/{vehicle:d}/runs")
        return [Run(**each) for each in found["runs"]]
