"""Importing packets, fetching a day, and keeping up with live channels."""

import asyncio
import random
import statistics
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.harness import (
    DAY,
    Stack,
    Workload,
    fresh_stack,
    make_workload,
    median,
    require,
    row,
    run_peer,
)
from downrange import Client, Sample

S = 10**6


def measure_import(workload: Workload) -> dict[str, float]:
    with fresh_stack() as stack:
        run = stack.run(*workload.import_arguments)
        channels = stack.run("telemetry", "channels", "--vehicle", 1).answer["channels"]
        require({each["samples"] for each in channels} == {workload.packets}, "samples a channel")
        require(run.answer["stored"] == workload.packets * len(channels), "samples stored")
        return {
            "import_s": run.seconds,
            "importer_mb": run.peak_mb,
            "ingest_mb": stack.peak_mb("ingest"),
            "fetch_ms": asyncio.run(_fetch_a_day(stack, workload.channel, channels[0]["beg"])),
        }


async def _fetch_a_day(stack: Stack, channel: str, begin: int) -> float:
    query = {"channel": channel, "begin": begin, "end": begin + DAY * S}
    query |= {"min_duration": DAY * S // 1000, "min_max": True}
    timings = []
    async with stack.client() as client:
        answer = await client.gateway.json("/vehicles/1/samples", query)
        require(len(answer["samples"]) == 1440, "a sample a minute")
        for _ in range(102):
            started = time.perf_counter()
            await client.gateway.read("/vehicles/1/samples", query)
            timings.append(time.perf_counter() - started)
    return 1000 * statistics.median(timings[51:])


def measure_live(channels: int, seconds: int) -> dict[str, float]:
    with fresh_stack() as stack:
        delays = asyncio.run(_publish_live(stack, channels, seconds))
        third = seconds // 3
        return {
            "median_s": statistics.median(delays),
            "worst_s": max(delays),
            "first_third_s": statistics.mean(delays[:third]),
            "last_third_s": statistics.mean(delays[-third:]),
            "ingest_mb": stack.peak_mb("ingest"),
        }


async def _publish_live(stack: Stack, channels: int, seconds: int) -> list[float]:
    """One JSON message a second, on the clock, whether or not the last one is stored."""
    names = [f"sensor/{number}_V" for number in range(channels)]

    async def tick(client: Client, second: int) -> float:
        due = started + second
        await asyncio.sleep(due - time.time())
        samples: Any = {name: [Sample(round(due) * S, random.random())] for name in names}
        receipt = await client.publish(1, samples)
        require(receipt.stored == channels, "samples stored")
        found = await client.fetch(1, random.choice(names), begin=round(due) * S)
        require(round(due) * S in found["beg"].to_pylist(), "the sample is readable")
        return time.time() - due

    async with stack.client() as client:
        started = time.time() + 1
        return await asyncio.gather(*(tick(client, second) for second in range(seconds)))


def importing(arguments: Namespace) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory(prefix="downrange-workload-") as scratch:
        day, ours, peer = make_workload(Path(scratch, "day"), 1), [], []
        for _ in range(arguments.runs):
            peer.append(run_peer(day))
            ours.append(measure_import(day))
        long = measure_import(make_workload(Path(scratch, "ten"), 10))
    for label, key, peer_key in (
        ("Import a day, s", "import_s", "ingest_s"),
        ("A day at about 1,000 points, ms", "fetch_ms", "downsample_json_ms"),
    ):
        yield row(label, median(ours, key), median(peer, peer_key), "Yamcs")
    for label, key in (
        ("Import ten days, s", "import_s"),
        ("  importer's peak, MiB", "importer_mb"),
        ("  ingest's peak, MiB", "ingest_mb"),
    ):
        yield row(label, long[key], median(ours, key), "one day")


def live(arguments: Namespace) -> Iterator[list[str]]:
    found = measure_live(arguments.channels, arguments.seconds)
    yield row(f"{arguments.channels:,} channels: median delay, s", found["median_s"])
    yield row("  worst delay, s", found["worst_s"])
    yield row("  mean of the last third, s", found["last_third_s"], found["first_third_s"], "first")
    yield row("  ingest's peak, MiB", found["ingest_mb"])


PARTS = {"import": importing, "live": live}
