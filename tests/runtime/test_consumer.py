"""The consumer loop and the database, on the real servers."""

import asyncio
import subprocess
import sys
import uuid
from contextlib import asynccontextmanager

import pytest

from downrange import DownrangeError, UnavailableError
from downrange_runtime.bus import Bus
from downrange_runtime.consumer import Consumer
from downrange_runtime.database import Database
from downrange_runtime.requests import Requester
from downrange_runtime.topology import COMMANDS, Message, Queue


@pytest.fixture
async def bus(stack):
    async with Bus(stack.connection("AMQP_URL")) as opened:
        yield opened


@pytest.fixture
async def queue(bus):
    name = f"test-{uuid.uuid4().hex}"
    await bus.declare(declared := Queue(name, COMMANDS, (name,)))
    return declared


@pytest.fixture
async def ask(bus, queue):
    requester = Requester(bus)
    yield lambda body: requester.request(COMMANDS, Message(queue.name, body), "test", timeout_s=60)
    await requester.close()


@asynccontextmanager
async def consuming(consumer):
    running = asyncio.create_task(consumer.run())
    yield running
    running.cancel()
    await asyncio.wait([running])


async def test_a_message_that_crashes_its_handler_alone_is_a_dead_letter(bus, queue, ask, station):
    seen = []

    async def handler(messages):
        seen.append([each.body for each in messages])
        return [{"quotient": 6 // int(each.body)} for each in messages]

    for body in b"1", b"0", b"2":
        await bus.publish(COMMANDS, Message(queue.name, body))
    async with consuming(Consumer(bus, queue, handler, batch=10, batch_bytes=100)):
        assert await ask(b"3") == {"quotient": 2}
    assert seen.count([b"0"]) == 3
    [letter] = await station.dead_letters()
    assert (letter.body, letter.headers["code"]) == (b"0", "handler_failed")
    assert "ZeroDivisionError" in letter.headers["reason"]


async def test_an_outage_uses_up_no_attempts(bus, queue, ask, station):
    flags = []

    async def handler(messages):
        flags.append(messages[0].redelivered)
        if len(flags) < 6:
            raise UnavailableError("away")
        return [{"done": True}]

    async with consuming(Consumer(bus, queue, handler)):
        assert await ask(b"") == {"done": True}
    assert flags == [False] + [True] * 5
    assert await station.dead_letters() == []


async def test_stopping_finishes_the_message_in_hand(bus, queue, ask):
    async def handler(_):
        running.cancel()
        await asyncio.sleep(0.1)
        return [{"done": True}]

    async with consuming(Consumer(bus, queue, handler)) as running:
        assert await ask(b"") == {"done": True}


@pytest.mark.parametrize(("size", "count", "gathers"), [(1, 1_000, True), (2**22, 20, False)])
async def test_small_messages_gather_and_large_ones_do_not(bus, queue, size, count, gathers):
    message, sizes, done = Message(queue.name, bytes(size)), [], asyncio.Event()
    await asyncio.gather(*(bus.publish(COMMANDS, message) for _ in range(count)))

    async def handler(messages):
        sizes.append(len(messages))
        await asyncio.sleep(0.1)
        if sum(sizes) == count:
            done.set()
        return [{}] * len(messages)

    async with consuming(Consumer(bus, queue, handler, batch=1_000, batch_bytes=2**30)):
        await asyncio.wait_for(done.wait(), 60)
    assert (max(sizes) > 8) == gathers


async def test_a_message_that_no_queue_takes_is_an_error(bus):
    with pytest.raises(UnavailableError, match="has no queue"):
        await bus.publish(COMMANDS, Message("nobody.listens", b""))


async def test_a_newer_format_is_refused(stack):
    async with Database(stack.connection("MONGO_URL"), "test-format") as database:
        await database.prepare(2, {})
        with pytest.raises(DownrangeError, match="has format 2"):
            await database.prepare(1, {})


HOLD_A_LOCK = """
import asyncio, sys
from downrange_runtime.database import Database

async def main():
    database = Database(sys.argv[1], "test-orphans")
    async def work(session):
        await database["c"].update_one({"_id": 1}, {"$inc": {"n": 100}}, session=session)
        print("locked", flush=True)
        await asyncio.sleep(600)
    await database.transaction(work)

asyncio.run(main())
"""


async def test_a_killed_process_loses_its_locks_and_a_living_one_keeps_them(stack):
    url = stack.connection("MONGO_URL")
    async with Database(url, "test-orphans") as database:
        await database["c"].insert_one({"_id": 1, "n": 0})
        attempts = 0

        async def work(session):
            nonlocal attempts
            attempts += 1
            if attempts == 8:
                holder.kill()
            await database["c"].update_one({"_id": 1}, {"$inc": {"n": 1}}, session=session)

        command = [sys.executable, "-c", HOLD_A_LOCK, url]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as holder:
            try:
                assert holder.stdout.readline() == b"locked\n"
                await database.transaction(work)
            finally:
                holder.kill()
        # At ten or more a second, the server's own limit would take some 600 attempts.
        assert 8 <= attempts < 40
        assert await database["c"].find_one() == {"_id": 1, "n": 1}
