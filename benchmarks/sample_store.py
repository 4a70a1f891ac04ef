"""Importing packets, fetching a day, and keeping up with live channels."""

import asyncio
import random
import statistics
import time
from typing import Any

from benchmarks.harness import DAY, Stack, Workload, fresh_stack, require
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
