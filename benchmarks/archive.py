"""The parameter archive: its size, its reads, and the memory that building and exporting take."""

import asyncio
import statistics
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlencode

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.parquet

from benchmarks.harness import (
    PEER,
    Stack,
    Workload,
    fresh_stack,
    make_workload,
    require,
    row,
    run_peer,
)

# So that no rebuild runs beside what is being timed.
ON_REQUEST = "archive: {backFiller: {automaticBackfilling: false}}"
TEN = ["COUNT_00", "VOLT_00", "CURR_00", "TEMP_00", "MODE_00", "FLAG_00"]
TEN += ["COUNT_01", "VOLT_01", "CURR_01", "TEMP_01"]
INTERVAL_MS = 2**23


def _timed(stack: Stack, what: str, repeats: int, **query: object) -> tuple[float, bytes]:
    """As the peer is timed: a new connection each time, after as many calls to warm up."""
    variables, timings = stack.run("env").answer, []
    path = f"/api/v1/vehicles/1/archive/{what}?{urlencode(query, doseq=True)}"
    for _ in range(2 * repeats):
        started = time.perf_counter()
        with closing(
            HTTPConnection(variables["DOWNRANGE_HTTP_URL"].removeprefix("http://"))
        ) as http:
            http.request(
                "GET", path, None, {"Authorization": f"Bearer {variables['DOWNRANGE_TOKEN']}"}
            )
            body = http.getresponse().read()
        timings.append(time.perf_counter() - started)
    return 1000 * statistics.median(timings[repeats:]), body


def _build_and_export(stack: Stack, samples: int, rows: int) -> dict[str, float]:
    rebuild = stack.run("archive", "rebuild", "--vehicle", 1, "--wait")
    intervals = stack.run("archive", "info", "--vehicle", 1).answer["intervals"]
    require(not any(each["stale"] for each in intervals), "every interval is fresh")
    require(sum(each["samples"] for each in intervals) == samples, "samples archived")
    export = stack.run("archive", "export", "--vehicle", 1, "-o", stack.home / "all.parquet")
    require(pa.parquet.read_metadata(stack.home / "all.parquet").num_rows == rows, "rows exported")
    return {
        "rebuild_s": rebuild.seconds,
        "bytes": sum(each["bytes"] for each in intervals),
        "backfiller_mb": stack.peak_mb("backfiller"),
        "export_mb": max(stack.peak_mb("gateway"), export.peak_mb),
    }


def measure(workload: Workload) -> dict[str, float]:
    with fresh_stack(ON_REQUEST) as stack:
        stored = stack.run(*workload.import_arguments).answer["stored"]
        found = _build_and_export(stack, stored, workload.packets)
        # The peer archives the time and the header too, and does not count them as samples.
        found["per_sample"] = found["bytes"] / (100 * workload.packets if PEER.exists() else stored)
        found["downsample_ms"], body = _timed(
            stack, "downsample", 51, channel=workload.channel, count=1000
        )
        counts = [each["count"] for each in orjson.loads(body)["samples"]]
        require((len(counts), sum(counts)) == (1000, workload.packets), "buckets")
        found["full_ms"], body = _timed(
            stack, "values", 7, channel=workload.channel, format="arrow"
        )
        require(len(pa.ipc.open_stream(body).read_all()) == workload.packets, "values")
        found["csv_ms"], body = _timed(
            stack, "values", 5, channel=TEN if PEER.exists() else [], format="csv"
        )
        require(body.count(b"\n") == workload.packets + 1, "lines")
        return found


def measure_fast_channel() -> dict[str, float]:
    """One whole interval of a channel at 1 kHz."""
    tick = np.arange(INTERVAL_MS)
    values = np.sin(tick / 50) + np.random.default_rng(0).normal(0, 0.01, len(tick))

    async def publish(stack: Stack) -> None:
        async with stack.client() as client:
            await client.publish(1, pa.table({"beg": tick * 1000, "x": values}), stream="dump")

    with fresh_stack(ON_REQUEST) as stack:
        asyncio.run(publish(stack))
        return _build_and_export(stack, len(tick), len(tick))


def day(_: Namespace) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory(prefix="downrange-workload-") as scratch:
        workload = make_workload(Path(scratch, "day"), 1)
        peer, ours = run_peer(workload) or {}, measure(workload)
    for label, key, peer_key, name in (
        ("Bytes a sample", "per_sample", "bytes_per_sample", "Yamcs"),
        ("Rebuild a day, s", "rebuild_s", "rebuild_s", "Yamcs"),
        ("1,000-point downsample as JSON, ms", "downsample_ms", "downsample_json_ms", "Yamcs"),
        ("One channel as Arrow, ms", "full_ms", "full_read_ms", "Yamcs, protobuf"),
        ("Ten channels as CSV, ms", "csv_ms", "csv_10_ms", "Yamcs"),
    ):
        yield row(label, ours[key], peer.get(peer_key), name)


def memory(_: Namespace) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory(prefix="downrange-workload-") as scratch:
        long = measure(make_workload(Path(scratch, "ten"), 10))
    for name, found in ("Ten days", long), ("An interval at 1 kHz", measure_fast_channel()):
        yield row(f"{name}: rebuild, s", found["rebuild_s"])
        yield row("  backfiller's peak, MiB", found["backfiller_mb"])
        yield row("  peak of the gateway or the command in an export, MiB", found["export_mb"])
    yield row("Ten days: 1,000-point downsample, ms", long["downsample_ms"])


PARTS = {"archive": day, "archive-memory": memory}
