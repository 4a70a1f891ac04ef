"""Work that an event wakes, and that a timer finds if the event is lost."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from downrange_runtime.database import is_outage
from downrange_runtime.logs import get_logger
from downrange_runtime.outages import patiently

log = get_logger(__name__)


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
        while True:
            self._woken.clear()
            self._hurried.clear()
            try:
                while await patiently(self._step, is_outage):
                    pass
            except Exception:
                log.exception("chore_failed", chore=self._name)
            for signal, limit_s in (self._hurried, self._rest_s), (self._woken, self._poll_s):
                with suppress(TimeoutError):
                    async with asyncio.timeout(limit_s):
                        await signal.wait()
