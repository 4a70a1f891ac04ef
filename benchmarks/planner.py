"""Generated plans that fill and drain a recorder of four bins."""

import random
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import orjson

from benchmarks.harness import Stack, median, require, row
from downrange_formats.plans import answers

ORBIT_S = 6000
PER_ORBIT = 10


def generated_plan(activities: int, seed: int = 1) -> bytes:
    """An Aerie export. No two rates are alike, so that no event falls on a round number."""
    rng, entries = random.Random(seed), list[dict[str, Any]]()

    def add(kind: str, t: float, anchor: int | None = None, /, **arguments: Any) -> int:
        s, ms = divmod(round(t * 1000), 1000)
        entries.append(
            {
                "id": len(entries) + 1,
                "type": kind,
                "name": kind,
                "start_offset": f"{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}.{ms:03}",
                "anchor_id": anchor,
                "anchored_to_start": anchor is None,
                "arguments": arguments,
                "metadata": {},
            }
        )
        return len(entries)

    def some(low: int, high: int) -> dict[str, Any]:
        return {"present": True, "value": rng.randrange(low, high)}

    for orbit in range(activities // PER_ORBIT):
        t = orbit * ORBIT_S
        add("ChangeDataGenerationRate", t, bin=orbit % 4, rate=rng.randrange(20_000))
        for index in range(4):
            second = {"rate": some(10**5, 10**6)} if index % 2 else {"duration": some(10**8, 10**9)}
            start = t + rng.uniform(0, 2000)
            add("GenerateData", start, bin=index, volume=some(10**8, 5 * 10**8), **second)
        add("SetPlaybackDataRate", t + 3000, rate=rng.randrange(5 * 10**5, 2 * 10**6))
        last = add("PlaybackData", t + 4000, duration=some(5 * 10**8, 15 * 10**8))
        for index in (0, 1) if orbit % 2 else (2, 3):
            add("DeleteData", 60, last, bin=index, volume=2e9, limitToSentData=orbit % 8 > 1)
        if orbit % 5:
            add("ReprioritizeData", t + 3500, bin=3, newBin=1, volume=rng.randrange(10**8))
        else:
            add("SetMaxVolume", t + 3500, volume=rng.randrange(15 * 10**8, 25 * 10**8))
    plan = {
        "name": "generated",
        "start_time": "2031-01-01T00:00:00+00:00",
        "duration": f"{activities // PER_ORBIT * ORBIT_S // 3600 + 1}:00:00",
        "simulation_arguments": {"bins": 4, "initialMaxVolume": 2e9, "initialDatarate": 1e6},
        "activities": entries,
    }
    return orjson.dumps(plan, option=orjson.OPT_INDENT_2)


def write_plan(path: Path, activities: int) -> None:
    path.write_bytes(generated_plan(activities))


def measure(path: Path, activities: int) -> dict[str, float]:
    # The command needs no stack, and none is started.
    run = Stack(path.parent).run("plan", "simulate", path)
    total = run.answer["total"]
    require(len(run.answer["spans"]) == activities, "a span for each activity")
    require(total["refused"] > 0 and total["overwritten"] > 0, "the recorder fills")
    require(total["downlinked"] > total["generated"] / 2, "the recorder drains")
    gone = total["lost"] + total["overwritten_sent"] + total["deleted_sent"]
    require(abs(total["generated"] - gone - total["held"]) < 1, "bits are conserved")
    return {"command_s": run.seconds, "peak_mb": run.peak_mb}


def in_process(path: Path) -> dict[str, float]:
    source, started = answers.Source(path.read_bytes(), {}), time.perf_counter()
    answers.document(source.run())
    return {"library_s": time.perf_counter() - started}


def planner(arguments: Namespace) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory(prefix="downrange-plans-") as scratch:
        paths = {count: Path(scratch, f"{count}.json") for count in (10_000, 100_000)}
        runs = []
        for count, path in paths.items():
            write_plan(path, count)
            runs.append([measure(path, count) for _ in range(arguments.runs)])
        for own, path in zip(runs, paths.values(), strict=True):
            for each in own:
                each |= in_process(path)
    for label, key in (
        ("read, simulate and report, s", "library_s"),
        ("the whole command, s", "command_s"),
        ("the command's peak, MiB", "peak_mb"),
    ):
        yield row(f"10,000 activities: {label}", median(runs[0], key))
        yield row("  100,000", median(runs[1], key), median(runs[0], key), "10,000")


PARTS = {"planner": planner}
