"""`make bench`. To run a part: `make bench ARGS="day --runs 1"`."""

import argparse
import os
import platform
import statistics
import tempfile
from pathlib import Path
from typing import Any

from benchmarks import sample_store
from benchmarks.harness import make_workload, run_peer
from downrange_cli.output import print_table

PARTS = ("day", "ten-days", "live")


def median(runs: list[Any], key: str) -> float | None:
    return statistics.median(each[key] for each in runs) if runs and all(runs) else None


def row(label: str, ours: float | None, beside: float | None = None, name: str = "") -> list[str]:
    assert ours is not None
    compared = [f"{beside:.2f} ({name})", f"{ours / beside:.2f}"] if beside else ["", ""]
    return [label, f"{ours:.2f}", *compared]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; default all")
    parser.add_argument("--runs", type=int, default=3, help="of the day; the median counts")
    parser.add_argument("--channels", type=int, default=2_000, help="live channels")
    parser.add_argument("--seconds", type=int, default=120, help="of live data")
    arguments = parser.parse_args()
    parts = set(arguments.parts or PARTS)
    if parts - set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")

    rows = []
    with tempfile.TemporaryDirectory(prefix="downrange-workload-") as scratch:
        ours, peer = [], []
        if parts & {"day", "ten-days"}:
            day = make_workload(Path(scratch, "day"), 1)
            for _ in range(arguments.runs):
                peer.append(run_peer(day))
                ours.append(sample_store.measure_import(day))
            for label, key, peer_key in (
                ("Import a day, s", "import_s", "ingest_s"),
                ("A day at about 1,000 points, ms", "fetch_ms", "downsample_json_ms"),
            ):
                rows.append(row(label, median(ours, key), median(peer, peer_key), "Yamcs"))
        if "ten-days" in parts:
            long = sample_store.measure_import(make_workload(Path(scratch, "ten"), 10))
            for label, key in (
                ("Import ten days, s", "import_s"),
                ("  importer's peak, MiB", "importer_mb"),
                ("  ingest's peak, MiB", "ingest_mb"),
            ):
                rows.append(row(label, long[key], median(ours, key), "one day"))
    if "live" in parts:
        live = sample_store.measure_live(arguments.channels, arguments.seconds)
        rows += [
            row(f"{arguments.channels:,} live channels: median delay, s", live["median_s"]),
            row("  worst delay, s", live["worst_s"]),
            row(
                "  mean of the last third, s", live["last_third_s"], live["first_third_s"], "first"
            ),
            row("  ingest's peak, MiB", live["ingest_mb"]),
        ]
    print(f"\n{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print_table(("figure", "Downrange", "beside", "ratio"), rows)


if __name__ == "__main__":
    main()
