"""Downrange and Yamcs in turn, on the same packets: one day, and ten."""

import statistics
import subprocess
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import urlencode

import pyarrow as pa

from benchmarks import floor
from benchmarks.answers import Answers
from benchmarks.archive import ARCHIVE, ON_REQUEST, time_rebuild
from benchmarks.harness import (
    DOWNRANGE,
    PEER,
    Stack,
    Workload,
    fresh_stack,
    make_workload,
    median,
    peer_can_run,
    peer_module,
    require,
    row,
    run_peer,
)

Figures = dict[str, float]
POINTS = 1_000
FIRST_CALL = "  of a channel that we have not read before"
BARE_READ = "  fetching and decoding such a channel alone"
MB_IN_A_MIB = 2**20 / 10**6


def _once_each(
    stack: Stack, what: str, channels: Sequence[object], **query: object
) -> tuple[float, bytes]:
    """A call for each of the channels: the median in ms, and the last answer."""
    timings = []
    for channel in channels:
        path = f"{ARCHIVE}/{what}?{urlencode(query | {'channel': channel}, doseq=True)}"
        started = time.perf_counter()
        body = stack.call(path)
        timings.append(time.perf_counter() - started)
    return 1000 * statistics.median(timings), body


def _timed(
    stack: Stack, what: str, repeats: int, channel: object, **query: object
) -> tuple[float, bytes]:
    """As the peer is timed: after as many calls to warm up."""
    _once_each(stack, what, [channel] * repeats, **query)
    return _once_each(stack, what, [channel] * repeats, **query)


def _fill(stack: Stack, workload: Workload, answers: Answers, rebuilds: int) -> Figures:
    imported = stack.run(*workload.import_arguments)
    stored = imported.answer["stored"]
    first_s, size = time_rebuild(stack, stored)
    # Before a purge leaves old versions in the files.
    store, archive = stack.disk_bytes("samples"), stack.disk_bytes("archive")
    seconds = [first_s, *(time_rebuild(stack, stored)[0] for _ in range(rebuilds - 1))]
    # The peer archives the time and the header too, and does not count them as samples.
    samples = len(answers.channels) * workload.packets if PEER.exists() else stored
    peaks = stack.peaks_mb()
    return {
        "import_s": imported.seconds,
        "rebuild_s": statistics.median(seconds),
        "importer_mb": imported.peak_mb,
        "ingest_mb": peaks["ingest"],
        "backfiller_mb": peaks["backfiller"],
        "archive": size / samples,
        "archive_files": archive / samples,
        "store_files": store / samples,
        "disk": (store + archive) / samples,
        "packets": (workload.folder / "hk.ccsds").stat().st_size / samples,
    }


def _downsamples(stack: Stack, workload: Workload, answers: Answers) -> Figures:
    """Again and again, as the peer measures it; and once for each channel that is like it."""
    query, others = {"count": POINTS} | answers.span, answers.others_like(workload.channel)
    again_ms, body = _timed(stack, "downsample", 51, channel=workload.channel, **query)
    answers.check_downsample(body, workload.channel, POINTS)
    first_ms, body = _once_each(stack, "downsample", others, **query)
    answers.check_downsample(body, others[-1], POINTS)
    bare_ms = floor.read_ms(stack, others, len(answers.beg))
    return {"downsample_ms": again_ms, "first_ms": first_ms, "bare_ms": bare_ms}


def _check_everything(stack: Stack, answers: Answers, memory: list[float]) -> Figures:
    """Every value, off the clock. The peaks that follow include this export's."""
    path = stack.home / "all.arrow"
    stack.run("archive", "export", "--vehicle", 1, "-o", path)
    with pa.OSFile(str(path)) as exported:
        answers.check_arrow(exported, list(answers.channels))
    return {"all_mb": max(memory) * MB_IN_A_MIB, "peaks_mb": stack.services_peak_mb() * MB_IN_A_MIB}


def measure_day(workload: Workload, answers: Answers) -> Figures:
    """The numbers of rebuilds and of calls are the peer's."""
    with fresh_stack(ON_REQUEST) as stack, stack.watching_memory() as memory:
        found = _fill(stack, workload, answers, rebuilds=3)
        found |= _downsamples(stack, workload, answers)
        query, others = {"format": "arrow", **answers.span}, answers.others_like(workload.channel)
        found["full_ms"], body = _timed(stack, "values", 7, channel=workload.channel, **query)
        answers.check_arrow(body, [workload.channel])
        found["first_full_ms"], body = _once_each(stack, "values", others, **query)
        answers.check_arrow(body, others[-1:])
        found["csv_ms"], body = _timed(
            stack, "values", 5, channel=answers.csv_channels, format="csv", **answers.span
        )
        answers.check_csv(body)
        found |= _check_everything(stack, answers, memory)
        rows = floor.stored_rows(stack)
    return found | floor.insert_seconds(rows)


def _help_s() -> float:
    timings = []
    for _ in range(11):
        started = time.perf_counter()
        shown = subprocess.check_output([DOWNRANGE, "--help"])
        timings.append(time.perf_counter() - started)
    require(b"archive" in shown, "the help")
    return statistics.median(timings)


def _memory_rows(runs: list[Figures]) -> Iterator[list[str]]:
    yield row("Peak memory of all services together, MB", median(runs, "all_mb"), at_most=1_000)
    yield row("  if each had its own peak at the same time", median(runs, "peaks_mb"))


def day(arguments: Namespace) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory(prefix="downrange-workload-") as scratch:
        workload, ours, peer = make_workload(Path(scratch, "day"), 1), [], []
        answers = Answers.of(workload)
        for _ in range(arguments.runs):
            peer.append(run_peer(workload))
            ours.append(measure_day(workload, answers))
    for label, key, peer_key, goal in (
        ("Import until committed and readable, s", "import_s", "ingest_s", 1),
        ("  MongoDB alone, given the finished rows", "floor_s", "ingest_s", None),
        ("  and without transactions, two at a time", "unguarded_s", "ingest_s", None),
        ("Rebuild the archive, s", "rebuild_s", "rebuild_s", 1 / 1.5),
        ("1,000-point downsample as JSON, ms", "downsample_ms", "downsample_json_ms", 1 / 2),
        (FIRST_CALL, "first_ms", "downsample_json_ms", 1 / 2),
        (BARE_READ, "bare_ms", "downsample_json_ms", None),
        ("One channel, Arrow against protobuf, ms", "full_ms", "full_read_ms", 1 / 10),
        (FIRST_CALL, "first_full_ms", "full_read_ms", 1 / 10),
        ("Ten channels as CSV, ms", "csv_ms", "csv_10_ms", 1 / 5),
        ("Archive, bytes a sample", "archive", "bytes_per_sample", 0.8),
    ):
        yield row(label, median(ours, key), median(peer, peer_key), "Yamcs", ratio_at_most=goal)
    yield from _memory_rows(ours)
    yield row("downrange --help, s", _help_s(), at_most=0.3)
    theirs = median(peer, "bytes_per_sample")
    whole = theirs and theirs + ours[0]["packets"]
    yield row("All on disk, bytes a sample", median(ours, "disk"), whole, "Yamcs")
    yield row("  the archive's files", median(ours, "archive_files"), theirs, "Yamcs")
    yield row("  the sample store's", median(ours, "store_files"), ours[0]["packets"], "packets")


def _peer_ten_days(workload: Workload) -> Figures:
    """The peer's own steps, without the long reads that take most of its whole run."""
    peer, packets = peer_module(), (workload.folder / "hk.ccsds").read_bytes()
    with peer.private_yamcs(workload.folder / "hk.xml", workload.packets) as (yamcs, feed):
        found = {"import_s": yamcs.time_fill(lambda: feed.sendall(packets))}
        found["rebuild_s"] = yamcs.time_rebuild()
        yamcs.compacted_bytes()
        path = f"{peer.ARCHIVE}/parameters/SAT/{workload.channel}/samples"
        found["downsample_ms"] = yamcs.time_query(f"{path}?count={POINTS}&{yamcs.span}", 51)
    return found


def ten_days(_: Namespace) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory(prefix="downrange-workload-") as scratch:
        short, long = (make_workload(Path(scratch, str(days)), days) for days in (1, 10))
        peer = _peer_ten_days(long) if peer_can_run() else {}
        answers = Answers.of(long)
        with fresh_stack(ON_REQUEST) as stack, stack.watching_memory() as memory:
            ten = _fill(stack, long, answers, rebuilds=1)
            ten |= _downsamples(stack, long, answers)
            ten |= _check_everything(stack, answers, memory)
        with fresh_stack(ON_REQUEST) as stack:
            one = _fill(stack, short, Answers.of(short), rebuilds=3)
    for label, key, goal in (
        ("Import, s", "import_s", 11),
        ("Rebuild, s", "rebuild_s", 11),
        ("The command's peak, MiB", "importer_mb", 1.2),
        ("Ingest's peak, MiB", "ingest_mb", 1.2),
        ("The backfiller's peak, MiB", "backfiller_mb", 1.2),
    ):
        yield row(label, ten[key], one[key], "one day", ratio_at_most=goal)
    yield from _memory_rows([ten])
    downsample = ten["downsample_ms"], peer.get("downsample_ms")
    yield row("1,000-point downsample as JSON, ms", *downsample, "Yamcs", ratio_at_most=1 / 10)
    yield row(FIRST_CALL, ten["first_ms"], downsample[1], "Yamcs", ratio_at_most=1 / 10)
    yield row(BARE_READ, ten["bare_ms"], downsample[1], "Yamcs")
    for label, key in ("Import, s", "import_s"), ("Rebuild, s", "rebuild_s"):
        if peer:
            yield row(label, ten[key], peer[key], "Yamcs")


PARTS = {"day": day, "ten-days": ten_days}
