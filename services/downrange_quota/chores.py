"""Work that an event wakes, and that a timer finds if the event is lost."""

import asyncio
from collections.abc import Awaitable, Callable

from downrange_runtime.tasks import pause, repeat


class Chore:
    def __init__(
        self, name: str, step: Callable[[], Awaitable[bool]], poll_s: float, rest_s: float = 0
    ) -> None:
        """`step` returns whether more is waiting. During `rest_s`, work gathers into batches."""
        self._name, self._step, self._poll_s, self._rest_s = name, step, poll_s, rest_s
        self._woken, self._hurried = asyncio.Event(), asyncio.Event()

    def wake(self) -> None:
        self._woken.set()

    def hurry(self) -> None:
        """Wake it, and cut its rest short."""
        self._hurried.set()
        self._woken.set()

    async def run(self) -> None:
        await repeat(self._work_and_rest, self._poll_s, self._woken, name=self._name)

    async def _work_and_rest(self) -> bool:
        self._hurried.clear()
        if not (more := await self._step()):
            await pause(self._rest_s, self._hurried)
        return more
