"""The route that tells when a vehicle's next pass is, by the wall clock."""

import asyncio
import gzip
from contextlib import suppress
from typing import Any

import orjson
from fastapi import APIRouter

from downrange_formats.times import now_us
from downrange_gateway.answers import VehicleInPath
from downrange_gateway.rights import needs
from downrange_plans import plan_store
from downrange_runtime.database import Document
from downrange_runtime.errors import RefusedError
from downrange_telemetry.recent import Recent

_BYTES_PER_PASS = 500
_KEPT = "id", "name", "beg", "end", "volume"


def first_to_end(passes: list[Document], start: int, speed: float, now: int) -> Document | None:
    """The pass that is open, or else the next, of a plan whose clock was at 0 at `start`."""
    for each in passes:
        beg, end = (start + round(each[key] * 1e6 / speed) for key in ("beg", "end"))
        if end > now:
            return each | {"beg": beg, "end": end}
    return None


def routes(plans: plan_store.PlanReader) -> APIRouter:
    router, recent = APIRouter(), Recent[list[Document]](8 * 2**20)

    async def next_of(plan: Document, start: int, speed: float, now: int) -> Document | None:
        revision = await plans.revision(plan["vehicle"], plan["name"], plan["revision"])
        if (passes := recent.get(revision["_id"])) is None:
            passes = await asyncio.to_thread(_passes, await plans.part(revision, "report"))
            recent.put(revision["_id"], passes, _BYTES_PER_PASS * len(passes))
        found = first_to_end(passes, start, speed, now)
        return found and found | {"plan": plan["name"], "revision": plan["revision"]}

    @router.get("/vehicles/{vehicle}/passes/next")
    @needs("read")
    async def next_pass(vehicle: VehicleInPath) -> dict[str, Any]:
        """Of the plan that is `playing`, or else the earliest that a plan has on the calendar."""
        now, coming = now_us(), []
        # The vehicle may have played none, and a plan may be deleted meanwhile.
        with suppress(RefusedError):
            if (play := await plans.play(vehicle))["active"]:
                found = await next_of(play, plan_store.wall_time(play, 0), play["speed"], now)
                return {"pass": found, "playing": True, "now": now}
        for each in await plans.plans(vehicle):
            start = each["plan"]["start"]
            if start + each["plan"]["duration"] * 1e6 > now:
                with suppress(RefusedError):
                    coming.append(await next_of(each, start, 1, now))
        first = min(filter(None, coming), key=lambda each: each["beg"], default=None)
        return {"pass": first, "playing": False, "now": now}

    return router


def _passes(report: bytes) -> list[Document]:
    listed = orjson.loads(gzip.decompress(report))["passes"]
    return sorted(({key: each[key] for key in _KEPT} for each in listed), key=lambda e: e["beg"])
