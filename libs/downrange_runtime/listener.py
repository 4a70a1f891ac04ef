"""Hearing events that can wait a few seconds, and of which some may be missed.

Each commit makes an event, and waking a process for it costs ten times as much as reading it. So
they gather in the broker, and are read many at a time.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from downrange_runtime.bus import Bus, Delivery, Inbox
from downrange_runtime.logs import get_logger
from downrange_runtime.outages import patiently
from downrange_runtime.tasks import pause
from downrange_runtime.topology import EVENTS, Queue

_AT_ONCE, _BYTES_AT_ONCE = 200, 2**22
_LULL_S, _CATCHING_UP_S = 0.02, 0.3

log = get_logger(__name__)


class Listener:
    def __init__(
        self, bus: Bus, types: tuple[str, ...], hear: Callable[[Delivery], None], rest_s: float
    ) -> None:
        """An event is heard at once after a quiet time, and else within `rest_s`."""
        self._bus, self._hear, self._rest_s = bus, hear, rest_s
        self._queue = Queue("", EVENTS, types, rests=True)
        self._wake, self._current = asyncio.Event(), asyncio.Event()

    async def run(self) -> None:
        await patiently(self._listen)

    async def catch_up(self) -> None:
        """Hear now what has gathered."""
        self._wake.set()
        await pause(_CATCHING_UP_S, self._current)

    async def _listen(self) -> None:
        await self._bus.declare()
        async with self._bus.subscribe(self._queue, _AT_ONCE) as inbox:
            while True:
                has_heard = await self._hear_until_lull(inbox)
                self._current.set()
                if not has_heard:
                    await inbox.wait()
                elif self._rest_s:
                    await inbox.rest(self._rest)

    async def _rest(self) -> None:
        self._wake.clear()
        self._current.clear()
        await pause(self._rest_s, self._wake)

    async def _hear_until_lull(self, inbox: Inbox) -> bool:
        has_heard = False
        while True:
            deliveries = []
            with suppress(TimeoutError):
                async with asyncio.timeout(_LULL_S):
                    deliveries = await inbox.take(_AT_ONCE, _BYTES_AT_ONCE)
            if not deliveries:
                return has_heard
            for each in deliveries:
                try:
                    self._hear(each)
                except Exception as error:
                    # Anyone may publish on the exchange, and no event may end the service.
                    log.warning(
                        "event_skipped", key=each.message.routing_key, cause=repr(error)[:300]
                    )
            await deliveries[-1].ack(and_earlier=True)
            has_heard = True
