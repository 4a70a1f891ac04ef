"""Limits: how soon they raise an alarm, what they cost, and reading the current values."""

import asyncio
import random
import statistics
import time
from argparse import Namespace
from collections.abc import Awaitable, Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import orjson

from benchmarks.archive import ON_REQUEST
from benchmarks.harness import (
    Stack,
    Workload,
    day_in_turns,
    fresh_stack,
    median,
    require,
    row,
)
from downrange import Client, Sample
from downrange_formats.xtce import DecodeOptions, Decoder

T = TypeVar("T")
S = 10**6
TIMED, CHANNELS, WIDE_CHANNELS = 300, 100, 10_000
WARM_UP_S, READS = 10, 20


def _run(stack: Stack, work: Callable[[Client], Awaitable[T]]) -> T:
    async def connected() -> T:
        async with stack.client() as client:
            return await work(client)

    return asyncio.run(connected())


async def _limit(client: Client, vehicle: int, names: list[str], bound: float) -> None:
    """Each channel gets limits of its own, so that none share a row of the table."""
    limits = [
        {
            "channel": name,
            "ranges": {
                "warning": {"low": -bound - number, "high": bound + number},
                "critical": {"low": -2 * bound - number, "high": 2 * bound + number},
            },
        }
        for number, name in enumerate(names)
    ]
    await client.limits.set_many(vehicle, limits)


async def _delays(client: Client) -> list[float]:
    """Ten messages a second, each of which has a violation in another channel."""
    names, delays = [f"sensor/{number}" for number in range(TIMED)], []
    await _limit(client, 1, names, 1)
    async with client.events("alarm.raised") as events:
        await client.publish(1, {name: [Sample(time.time_ns() // 1000, 0.0)] for name in names})
        for name in names:
            await asyncio.sleep(0.1 - time.time() % 0.1)
            now, started = time.time_ns() // 1000, time.perf_counter()
            samples = {each: [Sample(now, 0.0)] for each in names[:CHANNELS]}
            sending = asyncio.create_task(client.publish(1, samples | {name: [Sample(now, 1e6)]}))
            event = await asyncio.wait_for(anext(events), 30)
            delays.append(time.perf_counter() - started)
            require(event.data["channel"] == name, "the alarm is of the violation")
            await sending
    return delays


def delay(_: Namespace) -> Iterator[list[str]]:
    with fresh_stack() as stack:
        delays = 1000 * np.array(_run(stack, _delays))
    yield row("From publishing a violation to alarm.raised, median, ms", float(np.median(delays)))
    yield row("  99% within, ms", float(np.quantile(delays, 0.99, method="higher")), at_most=250)


def _wide(seconds: int, *, with_limits: bool) -> dict[str, float]:
    names = [f"sensor/{number}_V" for number in range(WIDE_CHANNELS)]
    found: dict[str, float] = {}

    async def send(client: Client, count: int, value: float | None = None) -> None:
        started = int(time.time()) + 1
        for due in range(started, started + count):
            samples = {name: [Sample(due * S, value or random.random())] for name in names}
            await asyncio.sleep(due - time.time())
            await client.publish(1, samples)

    def read_ms() -> float:
        started = time.perf_counter()
        body = stack.call("/vehicles/1/latest")
        elapsed_s, channels = time.perf_counter() - started, orjson.loads(body)["channels"]
        levels = [each["level"] for each in channels]
        require(levels == ["normal" if with_limits else None] * WIDE_CHANNELS, "the levels")
        return 1000 * elapsed_s

    async def fly(client: Client) -> None:
        if with_limits:
            await _limit(client, 1, names, 1)
        await send(client, WARM_UP_S)
        started, before = time.monotonic(), stack.cpu_s()
        await send(client, seconds)
        after, elapsed_s = stack.cpu_s(), time.monotonic() - started
        found.update({name: (after[name] - before[name]) / elapsed_s for name in after})
        found["all"] = sum(found.values())
        if with_limits:
            sending, reads = asyncio.create_task(send(client, READS)), []
            while not sending.done():
                reads.append(await asyncio.to_thread(read_ms))
                await asyncio.sleep(0.7)
            await client.settle(1)
            found["live_ms"] = statistics.median(reads)
            found["rows_ms"] = statistics.median(read_ms() for _ in range(READS))
            found["peak_mb"] = stack.peak_mb("alarms")
            require(not (await client.alarms.list(1)).alarms, "nothing violates")
            async with client.events("alarm.raised") as events:
                await send(client, 1, 1e6)
                started = time.monotonic()
                raised = {(await anext(events)).data["channel"] for _ in names}
                found["storm_s"] = time.monotonic() - started
            require(raised == set(names), "every channel has its alarm")

    with fresh_stack() as stack:
        _run(stack, fly)
    return found


def wide(arguments: Namespace) -> Iterator[list[str]]:
    bare, limited = (_wide(arguments.seconds, with_limits=each) for each in (False, True))
    yield row("10,000 channels at 1 Hz with limits, cores", limited["all"], bare["all"], "without")
    yield row("  more than without", limited["all"] - bare["all"], at_most=0.2)
    yield row("  the alarms service", limited["alarms"], bare["alarms"], "without")
    yield row("  its peak, MiB", limited["peak_mb"])
    yield row("Their current values while they arrive, median, ms", limited["live_ms"], at_most=200)
    yield row("  once they are settled, ms", limited["rows_ms"], at_most=200)
    yield row("All violate at once: until the last alarm.raised, s", limited["storm_s"])


def _import(day: Workload, with_limits: bool) -> dict[str, Any]:
    names = Decoder((day.folder / "hk.xml").read_bytes(), DecodeOptions()).channels
    states = [name for name in names if name.startswith("MODE")]

    async def limit(client: Client) -> None:
        await _limit(client, 1, [name for name in names if name not in states], 1e17)
        await client.limits.set_many(1, [{"channel": n, "states": {"?": "watch"}} for n in states])
        # One that is always violated shows that the whole day was checked.
        await client.limits.set(1, day.channel, warning=(1e9, None))

    with fresh_stack(ON_REQUEST) as stack:
        if with_limits:
            _run(stack, limit)
        before, started = stack.cpu_s(), time.perf_counter()
        import_s = stack.run(*day.import_arguments).seconds
        while not (listed := orjson.loads(stack.call("/vehicles/1/alarms")))["checked"]:
            pass
        checked_s, after = time.perf_counter() - started, stack.cpu_s()
        spans = [
            (e["end"] - e["beg"]) // S for e in listed["alarms"] if e["channel"] == day.channel
        ]
        require(not with_limits or spans == [day.packets], "one alarm covers the day")
        used = {"alarms_s": after["alarms"] - before["alarms"], "peak_mb": stack.peak_mb("alarms")}
        return {"import_s": import_s, "checked_s": checked_s} | used


def importing(arguments: Namespace) -> Iterator[list[str]]:
    bare, limited = day_in_turns(arguments.runs, _import)
    for label, key, goal in (
        ("Import a day with limits on all channels, s", "import_s", None),
        ("  until all is checked, s", "checked_s", 1.2),
        ("  the alarms service's CPU, s", "alarms_s", None),
        ("  its peak, MiB", "peak_mb", None),
    ):
        yield row(label, median(limited, key), median(bare, key), "without", ratio_at_most=goal)


PARTS = {"alarm-delay": delay, "limits-live": wide, "limits-import": importing}
