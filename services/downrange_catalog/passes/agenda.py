"""Work that passes have due. A field of each pass says when, and any replica may do it."""

import asyncio
from collections.abc import Awaitable, Callable

from downrange_formats.times import now_us
from downrange_runtime.database import Database, Document
from downrange_runtime.tasks import repeat, run_together

Work = Callable[[Document], Awaitable[int | None]]
"""Gives when the pass is due again, if it is."""

_AT_ONCE = 32


class Agenda:
    def __init__(self, database: Database, field: str, claim_s: float) -> None:
        """Work that is cut off is taken up again after `claim_s`, so it must be safe to repeat."""
        self._passes, self._field, self._claim_us = database["passes"], field, int(claim_s * 1e6)
        self.wake = asyncio.Event()

    async def run(self, work: Work, every_s: float) -> None:
        async def see_to(claimed: Document) -> None:
            field, again = self._field, await work(claimed)
            change = {"$unset": {field: 1}} if again is None else {"$set": {field: again}}
            # News of the pass may have made it due meanwhile.
            await self._passes.update_one({"_id": claimed["_id"], field: claimed[field]}, change)

        async def step() -> bool:
            claimed: list[Document] = []
            while len(claimed) < _AT_ONCE and (found := await self._claim()):
                claimed.append(found)
            await run_together(*map(see_to, claimed)) if claimed else None
            return bool(claimed)

        await repeat(step, every_s, self.wake, name=self._field)

    async def _claim(self) -> Document | None:
        now = now_us()
        found: Document | None = await self._passes.find_one_and_update(
            {self._field: {"$lte": now}},
            {"$set": {self._field: now + self._claim_us}},
            return_document=True,
        )
        return found
