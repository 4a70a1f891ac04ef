"""`client.plans`: changes go to the planner as commands, and reads to the gateway."""

import asyncio
import base64
import math
import uuid
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any, Literal, cast
from urllib.parse import quote

import orjson

from downrange.commands import planner
from downrange.plan_messages import (
    PART_BYTES,
    PlanOptions,
    PlanRef,
    SubmitPlan,
)
from downrange.polling import wait_until
from downrange.transport import Transport
from downrange_formats.errors import FormatError
from downrange_formats.plans.contacts import with_contacts
from downrange_formats.plans.packing import check_size, packed
from downrange_formats.times import seconds
from downrange_runtime.commands import Caller
from downrange_runtime.errors import RefusedError
from downrange_runtime.outages import patiently
from downrange_runtime.validation import validate


async def submit_plan(
    caller: Caller, plan: PlanRef, data: bytes, options: PlanOptions
) -> planner.PlanSummary:
    data, identity = await asyncio.to_thread(packed, data), uuid.uuid4().hex
    source: dict[str, Any]
    if len(data) <= PART_BYTES:
        source = {"file": base64.b64encode(data)}
    else:
        starts = range(0, len(data), PART_BYTES)
        source = {"parts": len(starts)}
        for index, start in enumerate(starts):
            part = base64.b64encode(data[start : start + PART_BYTES])
            await caller.ask(planner.UPLOAD, id=identity, index=index, data=part)
    request = SubmitPlan(**dict(plan), id=identity, options=options, **source)
    return await patiently(
        lambda: caller.call(planner.SUBMIT, request),
        lambda error: isinstance(error, RefusedError) and error.code == "busy",
    )


class Plans:
    """`options` are those of `PlanOptions`, and `contacts` a CSV. No `revision` is the newest."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport

    async def submit(
        self,
        vehicle: int,
        name: str,
        plan: bytes | Path,
        *,
        contacts: bytes | Path | None = None,
        **options: Any,
    ) -> planner.PlanSummary:
        """Store a file as the plan's next revision. A wrong one is refused with all its errors."""
        checked = validate(PlanOptions, options, "plan options")
        data = await _bytes(plan, contacts)
        return await submit_plan(self._transport, _ref(vehicle, name), data, checked)

    async def simulate(
        self,
        plan: bytes | Path,
        *,
        at: Sequence[float | timedelta] = (),
        profiles: Sequence[str] = (),
        contacts: bytes | Path | None = None,
        **options: Any,
    ) -> dict[str, Any]:
        """The report of a file, which is not stored."""
        query = validate(PlanOptions, options, "plan options").stored()
        query |= {"at": [*map(seconds, at)], "profile": list(profiles)}
        return await self._json("/plans/simulate", query, await _bytes(plan, contacts))

    async def show(self, vehicle: int, name: str, revision: int | None = None) -> dict[str, Any]:
        """One revision's summary and options, and the summaries of all."""
        return await self._json(_path(vehicle, name), {"revision": revision})

    async def report(
        self,
        vehicle: int,
        name: str,
        revision: int | None = None,
        *,
        at: Sequence[float | timedelta] = (),
        profiles: Sequence[str] = (),
    ) -> dict[str, Any]:
        query = {"revision": revision, "at": [*map(seconds, at)], "profile": list(profiles)}
        return await self._json(f"{_path(vehicle, name)}/report", query)

    async def file(self, vehicle: int, name: str, revision: int | None = None) -> bytes:
        return await self._read(f"{_path(vehicle, name)}/file", {"revision": revision})

    async def results(self, vehicle: int, name: str, revision: int | None = None) -> dict[str, Any]:
        """Aerie's simulation-results export."""
        return await self._json(f"{_path(vehicle, name)}/results", {"revision": revision})

    async def size(
        self,
        vehicle: int,
        name: str,
        revision: int | None = None,
        *,
        what: Literal["recorder", "link"] = "recorder",
        bins: Sequence[int | str] = (),
        constant: bool = False,
        miss: int = 0,
    ) -> dict[str, Any]:
        query = {"revision": revision, "what": what, "bin": list(bins), "constant": constant}
        return await self._json(f"{_path(vehicle, name)}/size", query | {"miss": miss or None})

    async def compare(
        self,
        vehicle: int,
        name: str,
        old: int | None = None,
        new: int | None = None,
        *,
        other: str | None = None,
    ) -> dict[str, Any]:
        """By default the last two revisions. With `other`, `new` is a revision of that plan."""
        query = {"old": old, "new": new, "other": other}
        return await self._json(f"{_path(vehicle, name)}/compare", query)

    async def delete(self, vehicle: int, name: str) -> planner.DeletedPlan:
        return await self._transport.ask(planner.DELETE, vehicle=vehicle, name=name)

    async def play(
        self,
        vehicle: int,
        name: str,
        revision: int | None = None,
        *,
        speed: float = 1,
        live: bool = False,
    ) -> planner.PlayStatus:
        """Start the plan's clock, or with `live` follow the calendar, and return at once."""
        request = {"vehicle": vehicle, "name": name, "revision": revision, "speed": speed}
        return await self._transport.ask(planner.PLAY, **request, live=live)

    async def replan(
        self, vehicle: int, name: str | None = None, revision: int | None = None
    ) -> planner.PlayStatus:
        """Have a revision take over the live play, from now and from what is really pending."""
        request = {"vehicle": vehicle, "name": name, "revision": revision}
        return await self._transport.ask(planner.REPLAN, **request)

    async def forecast(
        self, vehicle: int, name: str, revision: int | None = None
    ) -> dict[str, Any]:
        """In which pass, and when, each product that is pending now will be on the ground."""
        return await self._json(f"{_path(vehicle, name)}/forecast", {"revision": revision})

    async def stop(self, vehicle: int, name: str | None = None) -> planner.PlayStatus:
        return await self._transport.ask(planner.STOP, vehicle=vehicle, name=name)

    async def status(self, vehicle: int, play: str | None = None) -> planner.PlayStatus:
        """The play with that id, or else the vehicle's latest."""
        found = await self._json(f"/vehicles/{vehicle:d}/play", {"id": play})
        return cast(planner.PlayStatus, found)

    async def wait(self, vehicle: int, play: str | None = None) -> planner.PlayStatus:
        """Return once the play has ended and its last event is with the broker.

        If it is replanned, this goes on with the play that takes over.
        """
        first = await self.status(vehicle, play)
        ended = await wait_until(
            lambda found: found["state"] not in ("waiting", "playing", "stopping"),
            first,
            lambda: self.status(vehicle, first["id"]),
            pause_s=lambda at: min(max((at["duration"] - at["t"]) / at["speed"], 0.1), 1),
            outage_s=math.inf,
        )
        return await self.wait(vehicle) if ended["state"] == "replanned" else ended

    async def list(self, vehicle: int | None = None) -> Sequence[planner.PlanSummary]:
        path = "/plans" if vehicle is None else f"/vehicles/{vehicle:d}/plans"
        return [*(await self._json(path, {}))["plans"]]

    async def _json(
        self, path: str, query: dict[str, Any], body: bytes | None = None
    ) -> dict[str, Any]:
        return dict(orjson.loads(await self._read(path, query, body)))

    async def _read(self, path: str, query: dict[str, Any], body: bytes | None = None) -> bytes:
        method = "GET" if body is None else "POST"
        async with self._transport.gateway.stream(
            method, path, query, content=body, timeout=planner.SIMULATION_TIMEOUT_S
        ) as response:
            return await response.aread()


def _ref(vehicle: int, name: str) -> PlanRef:
    return validate(PlanRef, {"vehicle": vehicle, "name": name}, "plan")


def _path(vehicle: int, name: str) -> str:
    plan = _ref(vehicle, name)
    return f"/vehicles/{plan.vehicle}/plans/{quote(plan.name, safe='')}"


async def _bytes(plan: bytes | Path, contacts: bytes | Path | None) -> bytes:
    try:
        check_size(len(plan) if isinstance(plan, bytes) else Path(plan).stat().st_size)
    except FormatError as error:
        raise RefusedError(str(error), code="too_large") from None
    data = plan if isinstance(plan, bytes) else await asyncio.to_thread(Path(plan).read_bytes)
    folder = None if isinstance(plan, bytes) else Path(plan).parent
    try:
        return await asyncio.to_thread(with_contacts, data, contacts, folder)
    except FormatError as error:
        raise RefusedError(str(error), code="invalid") from None
