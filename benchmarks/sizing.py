"""`make sizing`: what a sample costs here, and what a fleet would need at that cost."""

import argparse
import asyncio
import math
import os
import platform
import random
import re
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from benchmarks.harness import DAY, Stack, fresh_stack, make_workload, require
from benchmarks.meter import Cost, Meter
from downrange import Sample

S = 10**6
CHANNELS = 100
FLEETS = 1, 10, 100, 1_000
PROCESSES = "ingest", "mongodb", "rabbitmq", "backfiller"
# What a replica or a server should be planned at, to leave room for catching up.
UTILIZATION = 0.6
CORES_A_SHARD = 16


async def _publish_live(stack: Stack, vehicle: int, messages: int, seconds_each: int) -> int:
    """Each message waits for the one before, so each is a commit: the dearest case."""
    chance, start, stored = random.Random(1), int(time.time()) - messages * seconds_each, 0
    async with stack.client() as client:
        for first in range(start, start + messages * seconds_each, seconds_each):
            times = range(first * S, (first + seconds_each) * S, S)
            samples: Any = {
                f"sensor/{number}_V": [Sample(t, round(chance.gauss(28, 1), 3)) for t in times]
                for number in range(CHANNELS)
            }
            stored += (await client.publish(vehicle, samples)).stored
    require(stored == messages * seconds_each * CHANNELS, "samples stored")
    return stored


def measure(messages: int) -> tuple[dict[str, Cost], dict[str, float]]:
    """The cost of each way of arriving, and the bytes of a sample on disk."""
    with tempfile.TemporaryDirectory() as scratch, fresh_stack() as stack:
        day, meter = make_workload(Path(scratch, "day"), 1), Meter(stack)
        empty = {name: stack.disk_bytes(name) for name in ("samples", "archive")}
        dump = meter.cost([1], lambda: int(stack.run(*day.import_arguments).answer["stored"]))
        channels = stack.run("telemetry", "channels", "--vehicle", 1).answer["channels"]
        count = sum(each["samples"] for each in channels)
        disk = {name: (stack.disk_bytes(name) - size) / count for name, size in empty.items()}
        return {
            "Live, each second": meter.cost(
                [2], lambda: asyncio.run(_publish_live(stack, 2, messages, 1))
            ),
            "Live, each 10 s": meter.cost(
                [3], lambda: asyncio.run(_publish_live(stack, 3, messages, 10))
            ),
            "In dumps": dump,
        }, disk


def measured_table(costs: dict[str, Cost]) -> str:
    header = "Measured, for a sample", *(f"{name}, µs" for name in PROCESSES), "oplog, bytes"
    rows = (
        [
            name,
            *(_figure(cost.cpu_s[each] * S / cost.samples) for each in PROCESSES),
            _figure(cost.oplog_bytes / cost.samples),
        ]
        for name, cost in costs.items()
    )
    return _table(header, rows)


def fleet_table(costs: dict[str, Cost], disk: dict[str, float]) -> str:
    def line(label: str, of: Callable[[int], float]) -> list[str]:
        return [label, *(_figure(of(vehicles * CHANNELS)) for vehicles in FLEETS)]

    def lines(name: str, cost: Cost) -> Iterable[list[str]]:
        def cores(process: str, rate: int) -> float:
            return rate * cost.cpu_s[process] / cost.samples / UTILIZATION

        yield line(f"**{name}:** ingest replicas", lambda rate: math.ceil(cores("ingest", rate)))
        yield line("backfiller replicas", lambda rate: math.ceil(cores("backfiller", rate)) or 1)
        yield line("RabbitMQ cores", lambda rate: math.ceil(cores("rabbitmq", rate)) or 1)
        yield line("MongoDB cores", lambda rate: math.ceil(cores("mongodb", rate)))
        yield line(
            f"shards of {CORES_A_SHARD} cores",
            lambda rate: math.ceil(cores("mongodb", rate) / CORES_A_SHARD),
        )
        yield line(
            "oplog, GB an hour", lambda rate: rate * cost.oplog_bytes / cost.samples * 3600 / 1e9
        )

    rows = [
        line("Samples a second", lambda rate: rate),
        line("Disk of a member, GB a day", lambda rate: rate * DAY * sum(disk.values()) / 1e9),
        *(each for name, cost in costs.items() for each in lines(name, cost)),
    ]
    return _table(("Calculated, for vehicles", *(f"{each:,}" for each in FLEETS)), rows)


def _figure(number: float) -> str:
    return f"{number:,.0f}" if number >= 10 else f"{float(f'{number:.2g}'):g}"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = header, ["---", *["--:"] * (len(header) - 1)], *rows
    return "\n".join(f"| {' | '.join(each)} |" for each in lines)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sizing", description=__doc__)
    parser.add_argument("--messages", type=int, default=200, help="for each live figure")
    parser.add_argument("--into", type=Path, help="a page with two lines <!-- sizing --> to fill")
    options, load = parser.parse_args(), os.getloadavg()[0]
    costs, disk = measure(options.messages)
    note = (
        f"Measured on {platform.machine()} with {os.cpu_count()} cores, at a load of {load:.1f} "
        "before the run."
    )
    print(text := "\n\n".join([measured_table(costs), note, fleet_table(costs, disk)]))
    if options.into:
        between = re.compile(r"(?<=<!-- sizing -->\n).*(?=<!-- sizing -->)", re.DOTALL)
        page, found = between.subn(lambda _: f"\n{text}\n\n", options.into.read_text())
        require(found == 1, f"{options.into} has no place for the tables")
        options.into.write_text(page)


if __name__ == "__main__":
    main()
