"""What the other services are asked once a job has changed the sample store, perhaps twice."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial

from downrange.commands import backfiller, mending, quota
from downrange.mending_messages import MAX_LISTED_CHANNELS
from downrange_formats.limits import MAX_TIME_US
from downrange_ingest.mending.retention import NotBuiltError
from downrange_ingest.mending.workshop import Job
from downrange_runtime.commands import Caller
from downrange_runtime.database import Database
from downrange_runtime.errors import DownrangeError, RefusedError
from downrange_telemetry.layout import INTERVAL_US

_LOOK_S, _BUILD_S = 0.05, 3_600

Ask = Callable[[], Awaitable[object]]


@dataclass(frozen=True, slots=True)
class Followers:
    caller: Caller
    archive: Database

    def of(self, job: Job) -> dict[str, Ask]:
        """By the service's name, in the order to ask them."""
        ask = partial(partial, self.caller.ask, vehicle=job.vehicle)
        if job.kind == "delete_vehicle":
            # First those that would bring new files.
            return {
                "planner": ask(mending.PLANNER_FORGET),
                "catalog": ask(mending.CATALOG_FORGET),
                "quota": partial(self._delete_files, job.vehicle),
                "alarms": ask(mending.ALARMS_FORGET),
            }
        if job.kind == "retention" or job.dry_run or not (job.touched or job.to):
            return {}
        begin, end = job.touched or (0, 0)
        span = {"begin": max(begin, -MAX_TIME_US), "end": min(end, MAX_TIME_US)}
        names = (
            [each.name for each in job.changed] if len(job.changed) < MAX_LISTED_CHANNELS else []
        )
        is_deleted, is_whole = job.kind == "delete", job.begin is None and job.end is None
        return {
            "backfiller": ask(backfiller.REBUILD, job=f"after-{job.created}-{job.vehicle}", **span),
            "alarms": ask(
                mending.AMEND_ALARMS,
                channels=job.channels or names,
                is_deleted=is_deleted,
                gone=job.channels if is_deleted and is_whole else [],
                to=job.to,
                **span,
            ),
        }

    async def rebuild(self, vehicle: int, index: int) -> None:
        begin = max(index * INTERVAL_US, -MAX_TIME_US)
        try:
            job = await self.caller.ask(
                backfiller.REBUILD, vehicle=vehicle, begin=begin, end=begin + 1
            )
            async with asyncio.timeout(_BUILD_S):
                while job.is_active:
                    await asyncio.sleep(_LOOK_S)
                    found = await self.archive["jobs"].find_one({"_id": job.job})
                    job = job.model_validate(found or job.model_dump() | {"state": "cancelled"})
        except (DownrangeError, TimeoutError) as error:
            raise NotBuiltError(f"The backfiller did not build it: {error}") from None
        if job.state != "done":
            raise NotBuiltError(f"The backfiller did not build it: {job.error or job.state}")

    async def _delete_files(self, vehicle: int) -> None:
        try:
            await self.caller.ask(quota.DELETE, path=f"/vehicles/{vehicle}", recursive=True)
        except RefusedError as error:
            if error.code != "not_found":
                raise
