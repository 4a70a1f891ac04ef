"""The live commits of many vehicles in one transaction, which costs little more than one's."""

import asyncio
import time
from collections import OrderedDict

from downrange_runtime.database import Database
from downrange_runtime.group_commit import GroupCommit
from downrange_runtime.writes import Write

# Commits gather for longer, the more other vehicles are sending. A vehicle alone never waits.
GATHER_S_PER_VEHICLE, MOST_GATHER_S, SENDING_S = 0.001, 0.2, 1.5
_VEHICLES_AT_ONCE = 100


class SharedCommits:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._groups = GroupCommit(self._flush, _VEHICLES_AT_ONCE)
        self._last_commits = OrderedDict[int, float]()
        self._gathering: asyncio.Future[None] | None = None

    async def commit(self, vehicle: int, writes: list[Write], may_wait: bool) -> bool:
        """False if none of them was written; see `Database.write_if_all_match`."""
        if (others := self._count_others(vehicle)) and may_wait:
            if not self._gathering or self._gathering.done():
                wait_s = min(others * GATHER_S_PER_VEHICLE, MOST_GATHER_S)
                self._gathering = asyncio.ensure_future(asyncio.sleep(wait_s))
            await asyncio.shield(self._gathering)
        return await self._groups.submit(writes)

    def _count_others(self, vehicle: int) -> int:
        self._last_commits[vehicle] = now = time.monotonic()
        self._last_commits.move_to_end(vehicle)
        while next(iter(self._last_commits.values())) < now - SENDING_S:
            self._last_commits.popitem(last=False)
        return len(self._last_commits) - 1

    async def _flush(self, commits: list[list[Write]]) -> list[bool]:
        """One vehicle's conflict undoes all, so the others are tried again without it."""
        is_written = await self._database.write_if_all_match([w for own in commits for w in own])
        if is_written or len(commits) == 1:
            return [is_written] * len(commits)
        half = len(commits) // 2
        return await self._flush(commits[:half]) + await self._flush(commits[half:])
