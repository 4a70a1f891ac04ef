"""A backup of a large store, while a hundred channels arrive at 1 Hz."""

import asyncio
import random
import subprocess

import numpy as np
import pyarrow as pa
import pytest

from tests.stacks import DOWNRANGE, running_stack

S, HOURS = 10**6, 4 * 3_600
NAMES = [f"channel{number}" for number in range(100)]


def table(seconds):
    columns = {name: seconds * 1.5 + number for number, name in enumerate(NAMES)}
    return pa.table({"beg": seconds * S, "end": (seconds + 1) * S} | columns)


class Live:
    def __init__(self, client):
        self.client, self.seconds = client, HOURS

    async def run(self):
        while True:
            second = table(np.array([self.seconds]))
            await asyncio.gather(self.client.publish(1, second), asyncio.sleep(1))
            self.seconds += 1


async def back_up_slowly(stack, live, publishing, path):
    """A pipe holds the copy up until five more seconds are stored, on any machine."""
    process = await asyncio.create_subprocess_exec(
        DOWNRANGE, "backup", "-", env=stack.variables, stdout=subprocess.PIPE
    )
    first = await process.stdout.readexactly(1_000)
    until = live.seconds + 5
    while live.seconds < until:
        assert not publishing.done(), publishing.result()
        await asyncio.sleep(0.1)
    path.write_bytes(first + await process.stdout.read())
    assert await process.wait() == 0
    return until


async def test_a_backup_follows_a_hundred_live_channels(tmp_path):
    path, content = tmp_path / "backup", random.Random(1).randbytes(100 * 2**20)
    with running_stack(tmp_path / "home") as stack:
        async with stack.client() as client:
            await client.publish(1, table(np.arange(HOURS)), stream="dump")
            await client.store.write("/large", content)
            run = await client.runs.add(1, "test", begin=0, end=S, notes="kept")
            formula = await client.derived.set(1, "twice", f'2 * "{NAMES[0]}"')
            live = Live(client)
            publishing = asyncio.create_task(live.run())
            try:
                confirmed = await back_up_slowly(stack, live, publishing, path)
            finally:
                publishing.cancel()
        stack.run("down")
        stack.run("restore", path, "--overwrite")
        stack.run("up", "--detach")
        async with stack.client() as client:
            restored = await client.archive.values(1, NAMES)
            assert len(restored) >= confirmed
            expected = table(np.arange(len(restored)))
            assert all(restored[name].equals(expected[name]) for name in NAMES)
            means = await client.fetch(1, NAMES[-1], min_duration=86_400 * S)
            assert means["val"].to_pylist() == pytest.approx([np.mean(expected[NAMES[-1]])])
            assert await client.runs.list(1) == [run]
            assert await client.derived.list(1) == [formula]
            assert len(await client.fetch(1, "twice")) == len(restored[NAMES[0]])
            assert await client.store.read("/large") == content
