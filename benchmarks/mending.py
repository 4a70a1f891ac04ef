"""A day with its rows retired: its disk beside Yamcs's, its reads, and reprocessing it."""

import re
import statistics
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from benchmarks.archive import ON_REQUEST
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

_CLEAN_UP_S = 65
RESOLUTIONS = "0s", "1s", "10s", "1m", "1h"
_RETIRING = f"{ON_REQUEST}\nretention: {{rows: 0s}}"


def _fetch(stack: Stack, channel: str, resolution: str) -> tuple[float, pa.Table]:
    path = f"/vehicles/1/samples?channel={channel}&min_duration={resolution}&format=arrow"
    timings = []
    for _ in range(15):
        started = time.perf_counter()
        body = stack.call(path)
        timings.append(time.perf_counter() - started)
    return 1000 * statistics.median(timings), pa.ipc.open_stream(body).read_all()


def _bytes_at_rest(stack: Stack) -> int:
    """MongoDB frees deleted rows a part at a time, so this waits until that has ended."""
    sizes: list[int] = []
    while len(sizes) < 5 or sizes[-1] < 0.99 * sizes[-3]:
        time.sleep(_CLEAN_UP_S)
        sizes.append(stack.disk_bytes("samples") + stack.disk_bytes("archive"))
    return sizes[-1]


def _reprocess(stack: Stack, workload: Workload, types: str, gain: int) -> tuple[float, int]:
    """With a calibration for the peer's types of these names. Gives seconds and samples."""
    term = f'<xtce:Term coefficient="{gain}" exponent="1"/>'
    calibrator = f"<xtce:PolynomialCalibrator>{term}</xtce:PolynomialCalibrator>"
    text = re.sub(
        rf'(ParameterType name="(?:{types})"[^>]*>\s*<(xtce:\w+DataEncoding)[^>]*)/>',
        rf"\1><xtce:DefaultCalibrator>{calibrator}</xtce:DefaultCalibrator></\2>",
        (workload.folder / "hk.xml").read_text(),
    )
    (corrected := stack.home / "corrected.xml").write_text(text)
    stack.run("telemetry", "register", corrected, "--vehicle", 1)
    run = stack.run("telemetry", "reprocess", "--wait", "--vehicle", 1)
    require(run.answer["removed"] == run.answer["added"] > 0, "the samples that changed")
    return run.seconds, run.answer["added"]


def mending(_: Namespace) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory(prefix="downrange-workload-") as scratch:
        workload = make_workload(Path(scratch, "day"), 1)
        with fresh_stack(_RETIRING) as stack:
            imported = stack.run(*workload.import_arguments)
            before = [_fetch(stack, workload.channel, each) for each in RESOLUTIONS]
            retiring = stack.run("retention", "apply", "--wait")
            require(retiring.answer["jobs"][0]["retired"] > 0, "rows were retired")
            yield row("Retire a day's rows, s", retiring.seconds, imported.seconds, "import")
            disk = _bytes_at_rest(stack)
            for resolution, (from_rows, old) in zip(RESOLUTIONS, before, strict=True):
                milliseconds, new = _fetch(stack, workload.channel, resolution)
                require(
                    new["beg"] == old["beg"] and np.allclose(new["val"], old["val"], 1e-12, 0),
                    "fetch",
                )
                yield row(
                    f"Fetch a day at {resolution}, ms",
                    milliseconds,
                    from_rows,
                    "rows",
                    ratio_at_most=1,
                )
            for types, gain in [("VOLT", 2), ("VOLT|CURR|TEMP|COUNT", 3)] * PEER.exists():
                seconds, count = _reprocess(stack, workload, types, gain)
                label = (
                    f"Reprocess, {count / imported.answer['stored']:.0%} of the samples change, s"
                )
                yield row(label, seconds, imported.seconds, "import", ratio_at_most=1.5)
        theirs = None
        if peer := run_peer(workload):
            theirs = (
                peer["bytes_per_sample"] * peer["samples"]
                + (workload.folder / "hk.ccsds").stat().st_size
            )
        yield row(
            "All on disk, MB", disk / 1e6, theirs and theirs / 1e6, "Yamcs", ratio_at_most=0.7
        )


PARTS = {"mending": mending}
