"""`make cluster`: kill the primary, a queue's leader and a replica under load, and time it."""

import argparse
import asyncio
import logging
import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

from downrange import Sample, UnavailableError
from downrange_cli.output import print_table
from downrange_ingest.sharing.lanes import LANE_COUNT, Lane
from tests.chaos.checks import checking
from tests.chaos.load import DUMPING, LIVE, Load
from tests.cluster.cluster import NODES, running_cluster

GOAL_S = 30
KINDS = "live", "dump", "downlink", "store"
QUEUE = Lane.of(LIVE).live.name
began = time.monotonic()


def say(text):
    print(f"{time.monotonic() - began:5.0f} s  {text}", file=sys.stderr)


async def commit_a_sample(client, vehicle):
    """The load's live stations wait only for the broker. This goes by their lane to the disk."""
    while True:
        try:
            sample = Sample(time.time_ns() // 1000, 1.0)
            return await client.publish(vehicle + LANE_COUNT, {"probe": [sample]})
        except UnavailableError:
            await asyncio.sleep(0.2)


async def time_to_resume(load):
    """For each kind of work, the seconds until something has succeeded that cannot be older."""
    killed = time.monotonic()

    async def timed(*steps):
        async with asyncio.timeout(4 * GOAL_S):
            await asyncio.gather(*steps)
        return time.monotonic() - killed

    # An answer that was on its way at the kill says nothing of the time after it.
    await asyncio.sleep(0.5)
    commits = timed(*(commit_a_sample(load.client, each) for each in (LIVE, DUMPING)))
    return await asyncio.gather(commits, *(timed(load.resumed(kind)) for kind in KINDS))


async def wait_for_the_split(cluster, load):
    async with asyncio.timeout(240):
        while True:
            await time_to_resume(load)
            lanes = [Lane.of(each).live.name for each in (LIVE, DUMPING)]
            first, second = [await cluster.readers_of(each) for each in lanes]
            if len(first) == len(second) == 1 and first[0] is not second[0]:
                return


async def victims(cluster):
    yield "MongoDB's primary", await cluster.primary()
    queues = await cluster.queues()
    assert all(len(each["members"]) == NODES for each in queues.values()), queues
    yield "the leader of a live queue", cluster.brokers[queues[QUEUE]["leader"]]
    while len(readers := await cluster.readers_of(QUEUE)) != 1:
        await asyncio.sleep(0.5)
    yield "the ingest replica that reads it", readers[0]


async def run(folder, seed):
    timings = {}
    async with running_cluster(folder) as cluster:
        say("the cluster is up")
        async with Load(cluster, seed).running() as load:
            await wait_for_the_split(cluster, load)
            async for name, victim in victims(cluster):
                say(f"killing {name}")
                await cluster.kill(victim)
                timings[name] = await time_to_resume(load)
                say(f"all work resumed after {max(timings[name]):.1f} s")
                await cluster.revive(victim)
                await time_to_resume(load)
        say("checking")
        async with checking(load) as checks:
            findings = await checks.at_rest()
        findings += [
            f"{name} ended" for name, each in cluster.services.items() if each.has_exited()
        ]

    rows = ([name, *(f"{each:.1f}" for each in seconds)] for name, seconds in timings.items())
    print_table(("seconds to resume after killing", "commit", "confirm", *KINDS[1:]), rows)
    print(f"\n{load.counts['messages']:,} messages and {len(load.products):,} products; samples:")
    print(", ".join(f"{count:,} {name}" for name, count in checks.figures.items()))
    print(f"{os.cpu_count()} cores, at a load of {os.getloadavg()[1]:.1f}")
    slow = [name for name, seconds in timings.items() if max(seconds) > GOAL_S]
    return findings + [f"work took over {GOAL_S} s to resume after killing {each}" for each in slow]


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.cluster", description=__doc__)
    parser.add_argument("--seed", type=int, default=1, help="of the load")
    seed = parser.parse_args().seed
    logging.disable()
    folder = Path(tempfile.mkdtemp(prefix="downrange-cluster-"))
    say(f"The logs are under {folder}, and stay if a check fails.")
    if findings := asyncio.run(run(folder, seed)):
        sys.exit("\n".join(["FAILED", *findings]))
    shutil.rmtree(folder)
    print("All checks hold.")


if __name__ == "__main__":
    main()
