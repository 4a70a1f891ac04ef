"""As a user does it: back up a busy local stack, and restore it there."""

import asyncio
import itertools
import random

import numpy as np
import pyarrow as pa
import pytest

from tests.gateway.fuzzing import fuzz
from tests.stacks import Stack, running_stack

S, MINUTE = 10**6, 60


@pytest.fixture(scope="module")
def own_stack(tmp_path_factory):
    with running_stack(tmp_path_factory.mktemp("home")) as stack:
        yield stack


def content(number):
    """A file's bytes follow from its number. Every fifth has several chunks."""
    return random.Random(number).randbytes(1_000 + number if number % 5 else 5 * 2**20 + number)


class Load:
    def __init__(self, client):
        self.client, self.minutes, self.files, self.rebuilds = client, 0, 0, 0
        self.ending = False

    async def run(self):
        async def repeat(step):
            while not self.ending:
                await step()
                await asyncio.sleep(0.05)

        await asyncio.gather(*map(repeat, (self.publish, self.upload, self.rebuild)))

    async def publish(self):
        second = np.arange(MINUTE) + MINUTE * self.minutes
        table = {"beg": second * S, "end": (second + 1) * S, "up": second, "down": -second}
        await self.client.publish(1, pa.table(table))
        self.minutes += 1

    async def upload(self):
        # Seven names, so that files are replaced and their old bytes swept.
        await self.client.store.write(f"/team/{self.files % 7}", content(self.files))
        self.files += 1

    async def rebuild(self):
        await self.client.archive.wait(await self.client.archive.rebuild(1))
        self.rebuilds += 1


async def back_up_under_load(stack, path):
    async with stack.client() as client:
        await client.store.set_quota("/team", "1GB")
        load = Load(client)
        running = asyncio.create_task(load.run())
        while min(load.minutes, load.files) < 7 or load.rebuilds < 2:
            assert not running.done(), running.result()
            await asyncio.sleep(0.05)
        before = load.minutes, load.files
        await asyncio.to_thread(stack.run, "backup", path)
        assert (load.minutes, load.files) > before, "nothing was written during the backup"
        load.ending = True
        await running
        await client.store.write("/after", b"the backup")
        return before


async def check_agreement(client, minutes, files):
    real = (await client.fetch(1, "up"))["val"].to_pylist()
    assert real == list(range(len(real)))
    assert len(real) >= minutes * MINUTE and len(real) % MINUTE == 0
    assert (await client.fetch(1, "down"))["val"].to_pylist() == [-each for each in real]
    for seconds in 10, MINUTE:
        means = (await client.fetch(1, "up", min_duration=seconds * S))["val"].to_pylist()
        assert means == pytest.approx(np.reshape(real, (-1, seconds)).mean(axis=1).tolist())
    assert (await client.archive.values(1, ["up"]))["up"].to_pylist() == real
    assert any(each["samples"] for each in (await client.archive.info(1))["intervals"])

    stored = [await client.store.read(f"/team/{name}") for name in range(7)]
    numbers = sorted(
        len(each) % 2**20 if len(each) > 2**20 else len(each) - 1000 for each in stored
    )
    assert sorted(stored) == sorted(map(content, numbers))
    assert numbers[-1] >= files - 1
    assert all(b == a + 1 for a, b in itertools.pairwise(numbers))
    await client.store.settle()
    assert (await client.store.validate()).discrepancies == []
    root = await client.gateway.json("/nodes/")
    assert [each["name"] for each in root["children"]] == ["team"]
    assert root["size"] == sum(map(len, stored))


async def test_a_backup_made_under_load_restores_to_data_that_agrees(own_stack, tmp_path):
    stack, path, cut = own_stack, tmp_path / "a backup", tmp_path / "cut"
    token = stack.json("tokens", "create", "ann", "--role", "admin")["token"]
    before = await back_up_under_load(stack, path)
    assert path.stat().st_mode & 0o077 == 0
    assert "--overwrite" in stack.run("backup", path, status=1).stderr
    assert "downrange down" in stack.run("restore", path, "--overwrite", status=1).stderr
    stack.run("down")

    cut.write_bytes(path.read_bytes()[:-1_000])
    assert "cut short" in stack.run("restore", cut, "--overwrite", status=1).stderr
    refusal = stack.run("restore", path, status=1).stderr
    assert (
        "There is data in service-alarms, service-archive, service-gateway, service-samples"
        in refusal
    )
    assert stack.json("restore", path, "--overwrite")["formats"].keys() > {"samples", "files"}
    stack.run("up", "--detach")
    async with stack.client() as client:
        await check_agreement(client, *before)
    [entry] = stack.json("audit", "list", "--contains", "/tokens", DOWNRANGE_TOKEN=token)["entries"]
    assert entry["details"] == {"name": "ann", "role": "admin"}


def test_no_generated_request_fails_or_passes_without_a_token(own_stack):
    """It is here because it deletes and changes at random, and a stack is slow to start."""
    done = fuzz(own_stack, examples=3, phases="fuzzing", seed=1, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_backup_of_nothing_leaves_no_file(tmp_path):
    said = Stack(tmp_path / "home").run("backup", tmp_path / "backup", status=1).stderr
    assert "no local stack" in said
    assert list(tmp_path.iterdir()) == []
