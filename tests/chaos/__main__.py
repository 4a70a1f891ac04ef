"""The long run, `make chaos`: every fault at its real length, and then the figures."""

import argparse
import asyncio
import logging
import shutil
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from tests.chaos import full_disk
from tests.chaos.checks import checking
from tests.chaos.faults import Faults
from tests.chaos.load import Load
from tests.chaos.rig import BRISK, REAL, running_rig


def say_since(began, text):
    print(f"{time.monotonic() - began:5.0f} s  {text}", file=sys.stderr)


async def fill_the_disk(folder, seed, full_s):
    try:
        findings, figures = await full_disk.run(
            folder, seed, partial(say_since, time.monotonic()), full_s
        )
    except full_disk.CannotMount as reason:
        print(f"SKIPPED the full disk: {reason}")
        return []
    for name, figure in figures.items():
        print(f"{f'full disk: samples {name}':<34}{figure:>10,}")
    return findings


async def run(folder, pace, seed, seconds):
    say = partial(say_since, began := time.monotonic())
    async with running_rig(folder, pace) as rig:
        async with Load(rig.stack, seed).running() as load, rig.radio.flying(load.client):
            say("under load")
            faults = Faults(rig, load, seed)
            await faults.run(seconds, say)
        say("checking")
        async with checking(load, faults.bad_traces) as checks:
            checks.all += (partial(rig.radio.check, checks.client),)
            findings = [*await checks.at_rest(), *rig.findings()]
    counts = faults.counts
    figures = {
        "seed": seed,
        "seconds": round(time.monotonic() - began),
        "kills survived": 0 if findings else sum(counts[k] for k in counts if "kills of" in k),
        **{f"  {name}": counts[name] for name in sorted(counts)},
        "messages sent": load.counts["messages"],
        "plays": load.counts["plays"],
        "retirements, each with a reprocess or a delete": load.counts["retirements"],
        "products": len(load.products),
        "uploads, moves and deletes": load.steps["store"],
        "refusals at a quota": load.counts["quota_exceeded"],
        "longest wait for all work, s": round(max(faults.slowest_s.values())),
        **{f"samples {name}": count for name, count in checks.figures.items()},
        **{f"link: {name}": count for name, count in rig.radio.figures.items()},
        **{f"violations {name}": count for name, count in checks.violations.items()},
    }
    for name, figure in figures.items():
        print(f"{name:<34}{figure:>10,}")
    return findings


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.chaos", description=__doc__)
    parser.add_argument("--seed", type=int, default=1, help="of the faults' order and the load")
    parser.add_argument("--seconds", type=float, default=400, help="each fault comes once anyway")
    parser.add_argument("--brisk", action="store_true", help="short faults, as in the slow tests")
    parser.add_argument("--only", choices=["kills", "disk"], help="one of the run's two parts")
    options = parser.parse_args()
    logging.disable()
    folder = Path(tempfile.mkdtemp(prefix="downrange-chaos-"))
    print(f"The logs are under {folder}, and stay if a check fails.", file=sys.stderr)
    pace = BRISK if options.brisk else REAL
    findings = []
    if options.only != "disk":
        findings += asyncio.run(run(folder, pace, options.seed, options.seconds))
    if options.only != "kills":
        findings += asyncio.run(fill_the_disk(folder, options.seed, 5 if options.brisk else 60))
    if findings:
        sys.exit("\n".join(["FAILED", *findings]))
    shutil.rmtree(folder)
    print("All checks hold.")


if __name__ == "__main__":
    main()
