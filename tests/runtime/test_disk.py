"""What stops, and what goes on, while a disk is nearly full. `make chaos` really fills one."""

import asyncio
import shutil

import pytest

from downrange import RefusedError, UnavailableError
from downrange_runtime.bus import outbox
from downrange_runtime.commands import Command, Done
from downrange_runtime.consumer import Consumer
from downrange_runtime.database import Database
from downrange_runtime.disk import Disk, Space
from downrange_runtime.environment import Environment
from downrange_runtime.errors import DiskFullError
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service
from downrange_runtime.settings import Settings
from downrange_runtime.topology import COMMANDS, PROBE, Message
from downrange_runtime.validation import Strict
from tests.catalog.conftest import until
from tests.runtime.conftest import consuming, holds
from tests.stacks import needs_containers, running_stack

MB, GB = 10**6, 10**9


@pytest.mark.parametrize(
    ("free", "total", "reserve", "size", "fits"),
    [
        (240 * MB, 700 * MB, None, 0, True),
        (230 * MB, 700 * MB, None, 0, False),
        (2 * GB, 1_000 * GB, None, 500 * MB, True),
        (2 * GB, 1_000 * GB, None, 501 * MB, False),
        (2 * GB, 1_000 * GB, 50 * GB, 0, False),
        (1, 1_000 * GB, 0, 0, True),
    ],
)
def test_the_reserve_suits_the_disk(free, total, reserve, size, fits):
    assert (Space.of("It", free, total, reserve).shortage(size) is None) == fits


@pytest.fixture
async def database(stack):
    async with Database(stack.connection("MONGO_URL"), "service-samples") as opened:
        yield opened


async def test_the_server_tells_of_its_disk(stack, database):
    if "mongodb" not in stack.pids():
        pytest.skip("only a native server's disk is known")
    space = await Disk(lambda: database, None).space()
    assert 0 < space.free < space.total == shutil.disk_usage(stack.home).total


async def test_work_that_is_larger_than_the_room_shows_in_health(database):
    disk = Disk(lambda: database, 0)
    await disk.check()
    with pytest.raises(DiskFullError, match=r"no room for 1\.0 PB more"):
        await disk.require_room(10**15)
    with pytest.raises(DiskFullError):
        await disk.check()
    await disk.require_room(1)


async def test_a_small_reserve_counts_what_the_database_has_yet_to_write(database):
    small, usual = Disk(lambda: database, 200 * MB), Disk(lambda: database, GB)
    for written, late in (100 * MB, 200 * MB), (GB, 550 * MB):
        for disk in small, usual:
            disk.count(written)
        assert [(await each.space()).late for each in (small, usual)] == [late, 0]


async def test_removing_much_waits_for_a_checkpoint(database):
    now_s = 0
    disk = Disk(lambda: database, None, lambda: now_s)
    await disk.pace_removal((await disk.space()).total)
    removing = asyncio.create_task(disk.pace_removal(1))
    assert not (await asyncio.wait([removing], timeout=0.05))[0]
    now_s += 71
    await removing


class Growing:
    """A real server whose disk can be made larger."""

    def __init__(self, database):
        self._database, self.added = database, 0

    async def disks(self):
        found = await self._database.disks()
        return [(name, free + self.added, total + self.added) for name, free, total in found]


async def test_a_backlog_stays_in_the_broker_until_there_is_room(bus, queue, ask, database, caplog):
    async def handler(messages):
        handled.extend((each.body, each.redelivered) for each in messages)
        return [{}]

    async def waits():
        return "is nearly full" in caplog.text and await holds(bus, queue.name, 1)

    server = Growing(database)
    handled, disk = [], Disk(lambda: server, 10**18)
    for body in b"1", b"2":
        await bus.publish(COMMANDS, Message(queue.name, body))
    async with consuming(Consumer(bus, queue, handler, disk=disk)):
        await until(waits)
        assert not handled
        server.added = 10**18
        await ask(b"3")
    assert handled == [(b"1", False), (b"2", False), (b"3", False)]


async def test_only_commands_that_grow_the_database_are_refused(stack, bus, queue):
    async def done(_):
        return {"done": True}

    urls = {name: stack.connection(name.upper()) for name in ("amqp_url", "mongo_url")}
    service = Service(queue.name, Environment(**urls), Settings(disk={"reserve": "900PB"}))
    service.database("samples")
    service.handle(Command(f"{queue.name}.add", Strict, Done, None, "", needs_room=True), done)
    service.handle(Command(f"{queue.name}.delete", Strict, Done, None, ""), done)
    requester, answering = Requester(bus), asyncio.create_task(service.answer_commands())
    async with service.closing:
        await until(lambda: bus.count_consumers(f"downrange.{queue.name}.requests"))
        with pytest.raises(RefusedError, match=r"MongoDB at .* is nearly full") as caught:
            await requester.command(f"{queue.name}.add")
        assert await requester.command(f"{queue.name}.delete") == {"done": True}
        health = await requester.command(f"{queue.name}.health")
        assert (
            (health["ok"], health["codes"])
            == (False, [caught.value.code])
            == (False, ["disk_full"])
        )
        answering.cancel()
        await asyncio.wait([answering])
    await requester.close()


async def test_readiness_takes_a_durable_queue_s_confirm(bus, station, monkeypatch, queue):
    for _ in range(3):
        await bus.prove(60)
    assert await holds(bus, PROBE.name, 1)

    refusing = {"x-max-length": 0, "x-overflow": "reject-publish"}
    broken = await station.channel.declare_queue(exclusive=True, arguments=refusing)
    monkeypatch.setattr("downrange_runtime.bus.PROBE", broken)
    await bus.ping()
    with pytest.raises(UnavailableError, match="did not take the message"):
        await bus.prove(60)


@pytest.mark.slow
async def test_a_stack_starts_within_its_reserve_and_refuses_uploads(tmp_path):
    if needs_containers():
        pytest.skip("only a native server's disk is known")
    # The broker's limit, at two thirds of this, is not reached.
    reserve = int(1.1 * shutil.disk_usage(tmp_path).free)
    (settings := tmp_path / "settings.yaml").write_text(f"disk: {{reserve: {reserve}}}")
    with running_stack(tmp_path / "home", "--config", settings) as stack:
        states = stack.json("status", "--check", status=1)["processes"]
        assert {each["name"] for each in states if each["ok"]} == {"rabbitmq", "gateway", "link"}
        assert all("is nearly full" in each["problem"] for each in states if not each["ok"])
        async with stack.client() as client:
            await client.store.mkdir("/empty")
            with pytest.raises(RefusedError) as caught:
                await client.store.write("/empty/file", b"data")
            assert caught.value.code == "disk_full"
            await client.store.rm("/empty")
    settings.write_text(f"disk: {{reserve: {10 * reserve}}}")
    assert "set a lower `disk.reserve`" in stack.run("up", "--config", settings, status=1).stderr


async def test_news_that_waits_is_bounded_and_stays_in_order(monkeypatch):
    async def publish(_, message):
        await unblocked.wait()
        sent.append(message.routing_key)

    async def is_sent():
        return waiting.is_empty

    monkeypatch.setattr(outbox, "MOST_BYTES", 25_000)
    sent, unblocked, waiting = [], asyncio.Event(), outbox.Outbox(publish)
    dropped = [waiting.add(key, Message(key, bytes(10_000))) for key in "abcd"]
    unblocked.set()
    await until(is_sent)
    assert (dropped, sent) == ([[], [], ["a"], ["b"]], ["c", "d"])
