"""Publishing one vehicle's events, in the order in which they happened."""

import asyncio
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any

from pydantic import BaseModel

from downrange_runtime.database import is_outage
from downrange_runtime.outages import patiently
from downrange_runtime.tasks import run_together

Emit = Callable[..., Coroutine[Any, Any, None]]
"""Takes an event's type, its data, and an id if the event may be repeated."""

_AT_ONCE = 100


class Reporter:
    def __init__(self, emit: Emit) -> None:
        self._emit, self._news, self._publishing = emit, asyncio.Event(), asyncio.Lock()
        self._queued: list[partial[Any]] = []

    def note(self, kind: str, data: BaseModel, *event_id: str) -> None:
        """Queue the event, for code that must not wait for the broker."""
        self._queued.append(partial(self._emit, f"catalog.{kind}", data, *event_id))
        self._news.set()

    async def announce(self, kind: str, data: BaseModel, *event_id: str) -> None:
        self.note(kind, data, *event_id)
        await self.publish()

    async def publish(self) -> None:
        async with self._publishing:
            while batch := self._queued[:_AT_ONCE]:
                await run_together(*(patiently(each, is_outage) for each in batch))
                del self._queued[: len(batch)]

    async def keep_publishing(self) -> None:
        while True:
            await self._news.wait()
            self._news.clear()
            await self.publish()
