"""A formula over a day of two channels, beside pandas and beside reading a stored channel."""

import asyncio
import statistics
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from benchmarks.harness import Stack, fresh_stack, require, row
from downrange_telemetry.derived.evaluation import evaluate
from downrange_telemetry.derived.syntax import parse
from downrange_telemetry.samples import Samples

S, SECONDS = 10**6, 86_400
START = 1_772_323_200 * S
_TURNS = 15


def _ms(work: Callable[[], Any]) -> float:
    times = []
    for _ in range(_TURNS):
        started = time.perf_counter()
        work()
        times.append(1000 * (time.perf_counter() - started))
    return statistics.median(times)


def _channels(lag_us: int) -> dict[str, Samples]:
    rng, beg = np.random.default_rng(0), START + np.arange(SECONDS) * S
    return {
        name: Samples.of([name], [SECONDS], own, own + S, rng.normal(mean, 1, SECONDS).tolist())
        for name, own, mean in (("bus_V", beg, 28), ("bus_A", beg + lag_us, 2))
    }


def _evaluating(lag_us: int) -> tuple[float, float]:
    channels, node = _channels(lag_us), parse("bus_V * bus_A")
    series = {name: pd.Series(each.values(), each.beg) for name, each in channels.items()}

    def peer() -> Any:
        held = pd.concat(series, axis=1, sort=True).ffill().dropna()
        return held["bus_V"] * held["bus_A"]

    require(evaluate("p", node, channels).values() == peer().tolist(), "pandas agrees")
    return _ms(lambda: evaluate("p", node, channels)), _ms(peer)


async def _store(stack: Stack) -> None:
    async with stack.client() as client:
        for name, each in _channels(S // 2).items():
            table = pa.table({"beg": each.beg, "end": each.end, name: each.values()})
            await client.publish(1, table, stream="dump")
        await client.derived.set(1, "power_W", "bus_V * bus_A")


def derived(_: Namespace) -> Iterator[list[str]]:
    for label, lag_us in ("the same times", 0), ("times half a second apart", S // 2):
        yield row(f"Evaluate a day, {label}, ms", *_evaluating(lag_us), "pandas", at_most=50)
    with fresh_stack("archive: {backFiller: {automaticBackfilling: false}}") as stack:
        asyncio.run(_store(stack))

        def fetch(name: str) -> pa.Table:
            body = stack.call(f"/vehicles/1/samples?channel={name}&format=arrow")
            return pa.ipc.open_stream(body).read_all()

        for where in "rows", "the archive":
            require(len(fetch("power_W")) == 2 * SECONDS - 1, "every sample is there")
            ours, both = (
                _ms(lambda: fetch("power_W")),
                _ms(lambda: (fetch("bus_V"), fetch("bus_A"))),
            )
            yield row(f"Fetch the second as Arrow, from {where}, ms", ours, both, "both sources")
            stack.run("archive", "rebuild", "--vehicle", 1, "--wait")


PARTS = {"derived": derived}
