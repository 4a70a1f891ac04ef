"""Running coroutines side by side, and again and again."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any, NoReturn, TypeVar

from downrange_runtime import tracing
from downrange_runtime.logs import get_logger
from downrange_runtime.outages import patiently

T = TypeVar("T")
log = get_logger(__name__)


async def run_together(*work: Coroutine[Any, Any, T]) -> list[T]:
    """Like `gather`, but the first failure ends the others before it is raised."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(each) for each in work]
    except ExceptionGroup as failures:
        first = failures.exceptions[0]
        raise first from first.__cause__
    return [task.result() for task in tasks]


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
