"""Running a server for one job, with no supervisor and no service beside it."""

import asyncio
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from downrange_cli.stack import health
from downrange_cli.stack.processes import Program, stop


@contextmanager
def running(*programs: Program) -> Iterator[None]:
    """Call it with the home locked. If we are killed, the next `up` or `down` cleans up."""
    with ExitStack() as closing:
        for each in programs:
            each.start()
            assert each.pid
            closing.callback(each.has_exited)
            closing.callback(stop, [each.pid], grace_s=120)
            asyncio.run(health.until_ready(each))
        yield
