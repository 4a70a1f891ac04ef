"""A whole home that a release wrote, with messages still in its broker, opens with today's code."""

import asyncio
import json
import shutil
import signal
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

from downrange import RefusedError, Sample
from downrange_cli.stack import servers
from downrange_runtime.errors import DownrangeError
from tests.amqp import station_at
from tests.released import mission, program
from tests.released.answers import corrected, differences, with_derived_listed
from tests.released.mission import FOLDER, START, VEHICLE, S
from tests.released.release import SETTINGS
from tests.stacks import Stack, eventually

# It has its channel before the answers are taken, so that what waits for it changes none of them.
QUEUED = 77
STREAMS = "realtime", "dump"
SUBSCRIBER = "plotter"
HEARD = [Sample(n, float(n), n + 1) for n in range(5)]
WAITING = [Sample(n, float(n), n + 1) for n in range(5, 45)]
BAD = [b"{", b"\xff\x00 no JSON", b'{"channels": 1}']

SUBSCRIBE = f"""
import asyncio
from downrange import Client

async def main():
    async with Client() as client, client.subscribe({QUEUED}, queue="{SUBSCRIBER}"):
        pass

asyncio.run(main())
"""


def as_message(sample):
    return {"channels": {"x": [sample._asdict()]}}


async def send_what_stays_in_the_broker(stack):
    async with station_at(stack) as station:
        for each in HEARD:
            assert (await station.ask(f"realtime.{QUEUED}", as_message(each)))["stored"] == 1
        for each in BAD:
            assert "error" in await station.ask(f"dump.{QUEUED}", each, headers={"from": "north"})


async def send_what_waits(stack):
    async with station_at(stack) as station:
        for index, each in enumerate(WAITING):
            await station.send(f"{STREAMS[index % 2]}.{QUEUED}", as_message(each))


def dead_letters(stack):
    listed = stack.json("dead-letters", "list")["dead_letters"]
    return [stack.json("dead-letters", "show", each["id"]) for each in listed]


def stop_ingest(stack):
    """The supervisor would start it again. `down` cleans up after one that was killed."""
    supervisor = json.loads((stack.home / "processes.json").read_text())["supervisor"]["pid"]
    ingest = psutil.Process(stack.pids()["ingest"])
    psutil.Process(supervisor).send_signal(signal.SIGKILL)
    ingest.terminate()
    eventually(lambda: has_ended(ingest))


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture(scope="module", params=["6.0", "7.0"])
def written(request, code, tmp_path_factory):
    folder, series = tmp_path_factory.mktemp("written"), request.param
    try:
        servers.find(servers.MONGODB, series)
    except DownrangeError as error:
        pytest.skip(str(error))
    with code.running(folder / "home", series) as stack:
        code.run(stack, "write")
        subprocess.run([sys.executable, "-c", SUBSCRIBE], env=stack.variables, check=True)
        asyncio.run(send_what_stays_in_the_broker(stack))
        answers, letters = code.run(stack, "ask", "derived"), dead_letters(stack)
        assert len(letters) == len(BAD)
        stop_ingest(stack)
        asyncio.run(send_what_waits(stack))
    stack.home.rename(folder / "as-written")
    yield SimpleNamespace(folder=folder, series=series, answers=answers, letters=letters)
    shutil.rmtree(folder)


@pytest.fixture
def home(written):
    """Today's command, on a copy that lies where the release left it."""
    stack = Stack(written.folder / "home")
    subprocess.run(["cp", "-a", written.folder / "as-written", stack.home], check=True)
    yield stack
    stack.run("down")
    shutil.rmtree(stack.home)


async def check(home, written):
    home.run("up", "--detach", "--config", SETTINGS)
    async with home.client() as client:
        found = await program.run(client, home.home, "ask", "derived")
        released = {step: corrected(each) for step, each in written.answers.items()}
        released["ask"] = with_derived_listed(released["ask"])
        assert list(differences(released, found)) == []
        await check_the_brokers_messages(client)
        assert list(differences(written.letters, dead_letters(home))) == []
        await check_that_work_goes_on(client, home)


async def check_the_brokers_messages(client):
    everything = HEARD + WAITING
    stored = await program.until(
        lambda: client.fetch_samples(QUEUED, "x"), lambda found: len(found) >= len(everything)
    )
    assert stored == everything
    # The queue still has what it had, and is still bound. The last shows that nothing is doubled.
    await client.publish(QUEUED, {"x": [last := Sample(100, 100.0, 101)]})
    expected = [*HEARD, *WAITING[::2], last]
    async with asyncio.timeout(120), client.subscribe(QUEUED, queue=SUBSCRIBER) as live:
        heard = []
        while last not in heard:
            heard += (await anext(live)).channels["x"]
    assert heard == expected


async def check_that_work_goes_on(client, home):
    receipt = await client.publish(VEHICLE, mission.TABLE, stream="dump")
    assert (receipt.stored, receipt.duplicates) == (0, 29)
    receipt = await client.publish(VEHICLE, mission.REPLACEMENT, replace=mission.REPLACE)
    assert (receipt.stored, receipt.removed) == (0, 0)
    assert [each.val for each in await client.fetch_samples(VEHICLE, "replaced")] == [1, 20, 30, 4]
    await client.publish_packets(VEHICLE, mission.space_packets(8))
    assert (await client.fetch_samples(VEHICLE, "HEATER", begin=START + 8 * S))[-1].val == 80

    archived = await client.archive.values(VEHICLE, ["wave_V", "sparse"])
    assert (await client.archive.wait(await client.archive.rebuild(VEHICLE))).state == "done"
    assert await client.archive.values(VEHICLE, ["wave_V", "sparse"]) == archived

    ended = await client.catalog.start(VEHICLE, wait=True)
    assert ended["sent"] == ["partial.fdp", "pending.fdp"]
    assert ended["bytes"] < sum(len(mission.PRODUCTS[each]) for each in ended["sent"])
    rest = await program.Program(client, home.home).downlink(mission.FOREIGN_PACKETS[3:])
    assert rest["state"] == "stored"
    for name, content in (mission.PRODUCTS | {"foreign.fdp": mission.FOREIGN}).items():
        assert await client.store.read(f"/vehicles/{VEHICLE}/products/{name}") == content
    assert (await client.plans.submit(VEHICLE, "day", mission.FIRST_PLAN))["revision"] == 3

    with pytest.raises(RefusedError) as refusal:
        await client.store.write(f"{FOLDER}/limited/more", bytes(mission.QUOTA // 2 + 1))
    assert refusal.value.code == "quota_exceeded"
    await client.store.settle(timeout_s=120)
    assert (await client.store.validate()).discrepancies == []


def series_in(home):
    found = home.json("servers", "install")["servers"]
    return {each["name"]: ".".join(each["version"].split(".")[:2]) for each in found}


async def test_a_released_home_opens_whole_on_its_own_servers(home, written):
    await check(home, written)
    assert series_in(home)["mongodb"] == written.series


async def test_a_released_home_is_whole_after_its_servers_are_upgraded(home, written):
    home.run("servers", "upgrade")
    await check(home, written)
    assert series_in(home) == {
        each.name: each.series for each in (servers.MONGODB, servers.RABBITMQ)
    }
