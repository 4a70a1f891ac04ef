"""Bounding what requests hold at once, so that the gateway's memory does not grow with them."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from downrange_runtime.errors import UnavailableError


class Budget:
    """No holder gets more than half, so one token cannot shut out all others.

    Whatever fits goes ahead of what waits, so a small request never queues behind a large one.
    """

    def __init__(
        self, total: int, refusal: str, *, most_waiting: int = 0, wait_s: float = 0
    ) -> None:
        self._total, self._refusal = total, refusal
        self._most_waiting, self._wait_s = most_waiting, wait_s
        self._held, self._waiting = Counter[str](), 0
        self._freed = asyncio.Event()

    @property
    def used(self) -> int:
        return self._held.total()

    @asynccontextmanager
    async def taking(self, holder: str, amount: int) -> AsyncIterator[None]:
        if not self._fits(holder, amount) and self._waiting < self._most_waiting:
            await self._wait_for_room(holder, amount)
        if not self._fits(holder, amount):
            raise UnavailableError(self._refusal, code="crowded")
        self._held[holder] += amount
        try:
            yield
        finally:
            self._held -= Counter({holder: amount})
            self._freed.set()

    def _fits(self, holder: str, amount: int) -> bool:
        return self.used + amount <= self._total and self._held[holder] + amount <= self._total // 2

    async def _wait_for_room(self, holder: str, amount: int) -> None:
        self._waiting += 1
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(self._wait_s):
                    while not self._fits(holder, amount):
                        self._freed.clear()
                        await self._freed.wait()
        finally:
            self._waiting -= 1
