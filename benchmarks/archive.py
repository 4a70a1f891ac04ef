"""The parameter archive at its extremes: one very fast channel, and thousands of live ones."""

import asyncio
import time
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.parquet

from benchmarks.harness import Stack, fresh_stack, require, row

# So that no rebuild runs beside what is being timed.
ON_REQUEST = "archive: {backFiller: {automaticBackfilling: false}}"
ARCHIVE = "/vehicles/1/archive"
INTERVAL_MS = 2**23
LIVE_CHANNELS, LIVE_SECONDS, SECONDS_IN_A_COMMIT = 3_000, 300, 5


def time_rebuild(stack: Stack, samples: int) -> tuple[float, int]:
    """Seconds and bytes. As the peer is timed: purged first, and asked every 50 ms."""
    stack.call(ARCHIVE, "DELETE")
    started = time.perf_counter()
    job = orjson.loads(stack.call(f"{ARCHIVE}/rebuild", "POST"))
    while job["state"] in ("queued", "running"):
        time.sleep(0.05)
        job = orjson.loads(stack.call(f"/archive/jobs/{job['job']}"))
    seconds = time.perf_counter() - started
    intervals = orjson.loads(stack.call(f"{ARCHIVE}/info"))["intervals"]
    require(not any(each["stale"] for each in intervals), "every interval is fresh")
    require(sum(each["samples"] for each in intervals) == samples, "samples archived")
    return seconds, sum(each["bytes"] for each in intervals)


def _measure(name: str, table: Any, rows_in_a_commit: int) -> Iterator[list[str]]:
    async def publish(stack: Stack) -> None:
        async with stack.client() as client:
            for start in range(0, len(table), rows_in_a_commit):
                await client.publish(1, table[start : start + rows_in_a_commit], stream="dump")

    with fresh_stack(ON_REQUEST) as stack:
        asyncio.run(publish(stack))
        seconds, _ = time_rebuild(stack, len(table) * (table.num_columns - 2))
        path = stack.home / "all.parquet"
        export = stack.run("archive", "export", "--vehicle", 1, "-o", path)
        exported = pa.parquet.read_table(path).select(table.column_names)
        require(exported.columns == table.columns, "the export")
        yield row(f"{name}: rebuild, s", seconds)
        yield row("  backfiller's peak, MiB", stack.peak_mb("backfiller"))
        peak_mb = max(stack.peak_mb("gateway"), export.peak_mb)
        yield row("  peak of the gateway or the command in an export, MiB", peak_mb)


def extremes(_: Namespace) -> Iterator[list[str]]:
    rng, tick = np.random.default_rng(0), np.arange(INTERVAL_MS)
    wave = np.sin(tick / 50) + rng.normal(0, 0.01, len(tick))
    fast = pa.table({"beg": tick * 1000, "end": (tick + 1) * 1000, "x": wave})
    yield from _measure("An interval at 1 kHz", fast, len(fast))

    beg = np.arange(LIVE_SECONDS) * 10**6
    channels = {f"c{number}": rng.random(len(beg)) for number in range(LIVE_CHANNELS)}
    wide = pa.table({"beg": beg, "end": beg + 10**6} | channels)
    name = f"{LIVE_SECONDS} s of {LIVE_CHANNELS:,} channels in short rows"
    yield from _measure(name, wide, SECONDS_IN_A_COMMIT)


PARTS = {"archive-memory": extremes}
