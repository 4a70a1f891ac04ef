"""Group commit: what callers submit while one flush runs shares the next."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from downrange_runtime import tracing
from downrange_runtime.database_errors import is_outage
from downrange_runtime.errors import UnavailableError

Item = TypeVar("Item")
Result = TypeVar("Result")
_CANCELLED = "A commit was cancelled from under its caller."


@dataclass(slots=True)
class _Waiting(Generic[Item, Result]):
    item: Item
    result: asyncio.Future[Result] = field(default_factory=asyncio.Future)
    trace: str | None = field(default_factory=tracing.current)


class GroupCommit(Generic[Item, Result]):
    """Flushes items in the order of their submission, one group at a time.

    `flush` returns a result for each item. It runs in a task of its own, so a cancelled caller
    harms no other: its item is dropped, or committed all the same if its flush has begun.

    A group weighs up to `limit`, and an item that weighs more goes alone. With `linger_s`, each
    flush first waits for more items. With `retry_alone`, the items of a failed group are flushed
    again one by one, so that a bad item fails only its own caller.
    """

    def __init__(
        self,
        flush: Callable[[list[Item]], Awaitable[Sequence[Result]]],
        limit: int,
        *,
        weigh: Callable[[Item], int] = lambda _: 1,
        linger_s: float = 0,
        retry_alone: bool = False,
    ) -> None:
        self._flush, self._limit, self._weigh = flush, limit, weigh
        self._linger_s, self._retry_alone = linger_s, retry_alone
        self._waiting: deque[_Waiting[Item, Result]] = deque()
        self._flushing: asyncio.Task[None] | None = None

    def submit(self, item: Item) -> asyncio.Future[Result]:
        """The item takes its place in the order at once, before its result is awaited."""
        waiting: _Waiting[Item, Result] = _Waiting(item)
        self._waiting.append(waiting)
        if not self._flushing or self._flushing.done():
            self._flushing = asyncio.create_task(self._flush_all())
        return waiting.result

    async def _flush_all(self) -> None:
        while self._waiting:
            group: list[_Waiting[Item, Result]] = []
            try:
                if self._linger_s:
                    await asyncio.sleep(self._linger_s)
                await self._commit(group := self._take_group())
            except (Exception, asyncio.CancelledError) as error:
                cause = error if isinstance(error, Exception) else UnavailableError(_CANCELLED)
                # Later items would each wait out the same outage, or overtake those that failed.
                _fail([*group, *self._waiting], cause)
                self._waiting.clear()

    def _take_group(self) -> list[_Waiting[Item, Result]]:
        group: list[_Waiting[Item, Result]] = []
        weight = 0
        while self._waiting:
            if not (first := self._waiting[0]).result.cancelled():
                weight += self._weigh(first.item)
                if group and weight > self._limit:
                    break
                group.append(first)
            self._waiting.popleft()
        return group

    async def _commit(self, group: list[_Waiting[Item, Result]]) -> None:
        """Gives each its result or its failure. Only an outage is raised."""
        if not group:
            return
        try:
            with tracing.following(*(each.trace for each in group)):
                results = await self._flush([each.item for each in group])
            pairs = list(zip(group, results, strict=True))
        except Exception as error:
            if is_outage(error):
                raise
            if self._retry_alone and len(group) > 1:
                for each in group:
                    await self._commit([each])
            else:
                _fail(group, error)
        else:
            for each, result in pairs:
                if not each.result.done():
                    each.result.set_result(result)


def _fail(group: Iterable[_Waiting[Item, Result]], error: Exception) -> None:
    for each in group:
        if not each.result.done():
            each.result.set_exception(error)
