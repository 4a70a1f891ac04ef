"""Asking again and again: for the pages of a list, and until some work has ended."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, TypeVar

from downrange_runtime.errors import UnavailableError

T = TypeVar("T")
_RETRY_S = 0.5


async def pages(
    fetch: Callable[[Any], Awaitable[T]], cursor_after: Callable[[T], Any]
) -> AsyncIterator[T]:
    """`fetch` gets None for the first page. `cursor_after` gives None for the last."""
    cursor = None
    while True:
        yield (page := await fetch(cursor))
        if (cursor := cursor_after(page)) is None:
            return


async def wait_until(
    is_done: Callable[[T], object],
    state: T,
    fetch: Callable[[], Awaitable[T]],
    *,
    pause_s: Callable[[T], float] = lambda _: 0.1,
    outage_s: float,
    on_progress: Callable[[T], None] = lambda _: None,
) -> T:
    """The work goes on through an outage, so the wait does too, for `outage_s` at most."""
    deadline = None
    while not is_done(state):
        await asyncio.sleep(pause_s(state) if deadline is None else _RETRY_S)
        try:
            state, deadline = await fetch(), None
        except UnavailableError:
            deadline = deadline or time.monotonic() + outage_s
            if time.monotonic() >= deadline:
                raise
        else:
            on_progress(state)
    return state
