"""Runs the functions of `downrange_formats.plans.answers`, each call in a process of its own.

A thread would hold the interpreter's lock against the event loop, could not be ended, and would
keep a large plan's memory. A process that runs out of memory fails one request and no service.
"""

import asyncio
import pickle
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, ParamSpec, TypeVar

from downrange_buckets.plan import PlanError
from downrange_formats.errors import FormatError
from downrange_runtime.errors import RefusedError

P = ParamSpec("P")
T = TypeVar("T")

MOST_ERRORS = 10_000


class PlanWorkers:
    def __init__(self, count: int, timeout_s: float) -> None:
        self._free, self._timeout_s = asyncio.Semaphore(count), timeout_s

    async def run(self, job: Callable[P, T], *arguments: P.args, **named: P.kwargs) -> T:
        request = pickle.dumps((job, arguments, named))
        async with self._free:
            pipe = asyncio.subprocess.PIPE
            process = await asyncio.create_subprocess_exec(
                sys.executable, "-P", "-m", __name__, stdin=pipe, stdout=pipe
            )
            try:
                output, _ = await asyncio.wait_for(process.communicate(request), self._timeout_s)
            except TimeoutError:
                raise RefusedError(
                    f"The simulation did not finish within {self._timeout_s:g} s. Raise "
                    "planner.timeout, or run `downrange plan simulate`, which has no limit.",
                    code="too_large",
                ) from None
            finally:
                with suppress(ProcessLookupError):
                    process.kill()
                await process.wait()
        if process.returncode:
            raise RuntimeError(f"the simulation's process ended with status {process.returncode}")
        refusal, answer = pickle.loads(output)
        if refusal:
            raise RefusedError(refusal, code="invalid")
        result: T = answer
        return result


def _work() -> None:
    """If the service is killed meanwhile, end without a word: its log is this process's too."""
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    try:
        job, arguments, named = pickle.load(sys.stdin.buffer)
    except (EOFError, pickle.UnpicklingError):
        sys.exit(1)
    outcome: tuple[str | None, Any]
    try:
        outcome = None, job(*arguments, **named)
    except PlanError as error:
        outcome = error.listing(MOST_ERRORS), None
    except FormatError as error:
        outcome = str(error), None
    pickle.dump(outcome, sys.stdout.buffer)


if __name__ == "__main__":
    _work()
