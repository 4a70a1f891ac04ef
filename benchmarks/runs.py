"""A run's figures for all channels: from the rows, and from the archive's summaries."""

import asyncio
import statistics
import time
from argparse import Namespace
from collections.abc import Iterator

import numpy as np
import orjson
import pyarrow as pa

from benchmarks.archive import ON_REQUEST, time_rebuild
from benchmarks.harness import Stack, fresh_stack, require, row

S = 10**6


def _measure(name: str, channels: int, seconds: int, repeats: int) -> Iterator[list[str]]:
    rng, beg = np.random.default_rng(0), np.arange(seconds) * S
    values = {f"c{number}": rng.random(seconds) for number in range(channels)}

    async def publish(stack: Stack) -> None:
        async with stack.client() as client:
            await client.publish(1, pa.table({"beg": beg, "end": beg + S} | values), stream="dump")
            # Both edges cut through the archive's segments.
            await client.runs.add(1, "test", begin=7 * S, end=(seconds - 7) * S)

    def timed(stack: Stack) -> float:
        started = time.perf_counter()
        found = orjson.loads(stack.call("/vehicles/1/runs/test/stats"))["channels"]
        took = time.perf_counter() - started
        means = [values[each["name"]][7:-7].mean() for each in found]
        require(len(found) == channels, "every channel")
        require(np.allclose([each["mean"] for each in found], means, rtol=1e-12, atol=0), "means")
        return took

    with fresh_stack(ON_REQUEST) as stack:
        asyncio.run(publish(stack))
        yield row(f"{name}: from rows, s", statistics.median(timed(stack) for _ in range(repeats)))
        time_rebuild(stack, channels * seconds)
        yield row("  from the archive, s", statistics.median(timed(stack) for _ in range(repeats)))


def figures(arguments: Namespace) -> Iterator[list[str]]:
    yield from _measure("A day of 100 channels", 100, 86_400, arguments.runs)
    yield from _measure("5 minutes of 3,000 channels", 3_000, 300, arguments.runs)


PARTS = {"run-stats": figures}
