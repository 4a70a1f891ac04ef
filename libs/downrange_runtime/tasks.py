"""Running coroutines side by side, and again and again."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any, NoReturn, TypeVar

from downrange_runtime import tracing
from downrange_runtime.errors import UnavailableError
from downrange_runtime.logs import get_logger
from downrange_runtime.outages import patiently

T = TypeVar("T")
_CANCELLED = "A task was cancelled from under its caller."
log = get_logger(__name__)


async def run_together(*work: Coroutine[Any, Any, T]) -> list[T]:
    """Like `gather`, but the first failure ends the others before it is raised."""
    if len(work) == 1:
        return [await _alone(work[0])]
    # A TaskGroup would pass over a task that ends as cancelled, and before Python 3.13 it leaves
    # its caller marked as being cancelled after a failure.
    tasks = [asyncio.create_task(each) for each in work]
    results = asyncio.gather(*tasks)
    results.add_done_callback(lambda done: done.cancelled() or done.exception())
    try:
        await asyncio.wait([results])
    finally:
        if left := [task for task in tasks if task.cancel()]:
            await asyncio.gather(*left, return_exceptions=True)
    if isinstance(results.exception(), asyncio.CancelledError):
        raise UnavailableError(_CANCELLED)
    return results.result()


async def _alone(work: Coroutine[Any, Any, T]) -> T:
    task = asyncio.current_task()
    cancels = task.cancelling() if task else 0
    try:
        return await work
    except asyncio.CancelledError:
        if task and task.cancelling() > cancels:
            raise
        raise UnavailableError(_CANCELLED) from None


async def compute(is_light: bool, work: Callable[..., T], *arguments: Any) -> T:
    """In a thread, unless waking one and being woken by it would add much to the work."""
    return work(*arguments) if is_light else await asyncio.to_thread(work, *arguments)


async def pause(limit_s: float, wake: asyncio.Event | None = None) -> None:
    """Sleep for so long, or until woken."""
    with suppress(TimeoutError):
        async with asyncio.timeout(limit_s):
            await (wake or asyncio.Event()).wait()


async def repeat(
    step: Callable[[], Awaitable[object]],
    every_s: float,
    wake: asyncio.Event | None = None,
    *,
    name: str = "",
) -> NoReturn:
    """Take steps for ever: at once after one that returns true, and else when woken or due.

    An outage is waited out. Any other failure is logged and counted, and the next step follows.
    """
    # The client shares this module, and needs neither the driver nor the metrics.
    from downrange_runtime import metrics
    from downrange_runtime.database import is_outage

    name = name or getattr(step, "__qualname__", "step").rpartition("<locals>.")[2]
    failures = metrics.TASK_FAILURES.labels(name)
    while True:
        if wake:
            wake.clear()
        with tracing.following():
            try:
                if await patiently(step, is_outage):
                    continue
            except Exception:
                failures.inc()
                log.exception("task_failed", task=name)
        await pause(every_s, wake)
