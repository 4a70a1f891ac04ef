"""A home on the oldest servers keeps them until `servers upgrade`, and loses nothing by it."""

import asyncio
import hashlib

import aio_pika
import pytest
from pymongo import MongoClient

from downrange import DownrangeError, Sample
from downrange_cli.stack import briefly, mongodb, rabbitmq, servers
from downrange_cli.stack.home import Home
from downrange_runtime.bus import Bus
from downrange_runtime.topology import TELEMETRY, Message
from tests.stacks import Stack, eventually

QUEUES = {
    "plain": {},
    "quorum": {"x-queue-type": "quorum"},
    "one-reader": {"x-queue-type": "quorum", "x-single-active-consumer": True},
}
EARLY = b'{"channels": {"x": [{"beg": 1800000000000000, "val": 8}]}}'
BODIES = [str(number).encode() for number in range(300)] + [bytes(17 * 2**20)]


@pytest.fixture
def old(tmp_path):
    try:
        mongod, broker = (
            servers.find(servers.MONGODB, "6.0"),
            servers.find(servers.RABBITMQ, "3.10"),
        )
    except DownrangeError as error:
        pytest.skip(str(error))
    (home := Home(tmp_path / "an old home")).create()
    identity = home.claim_identity()
    programs = rabbitmq.programs(home, identity, server=broker)
    with briefly.running(mongodb.program(home, identity, mongod), *programs):
        asyncio.run(fill(rabbitmq.url(identity)))
    yield (stack := Stack(home.path))
    stack.run("down")


async def fill(url):
    async with await aio_pika.connect(url) as connection:
        channel = await connection.channel()
        exchange = await channel.declare_exchange("mine", "topic", durable=True)
        for name, arguments in QUEUES.items():
            queue = await channel.declare_queue(name, durable=True, arguments=arguments)
            await queue.bind(exchange, "a.*")
        for at, body in enumerate(BODIES):
            options = {"headers": {"at": at}, "message_id": "same", "user_id": "downrange"}
            await exchange.publish(aio_pika.Message(body, delivery_mode=2, **options), f"a.{at}")
        # Fetched, and never acknowledged.
        await (await channel.get_queue("quorum")).get()


async def read(url):
    async with await aio_pika.connect(url) as connection:
        channel = await connection.channel()
        exchange = await channel.get_exchange("mine")
        await exchange.publish(aio_pika.Message(b"elsewhere"), "b.new")
        await exchange.publish(aio_pika.Message(b"new"), "a.new")
        found = {name: [] for name in QUEUES}
        for name, messages in found.items():
            async with (await channel.get_queue(name)).iterator() as arriving:
                async for each in arriving:
                    await each.ack()
                    if each.body == b"new":
                        break
                    messages.append(each)
        return found


def publish_early(home):
    async def publish():
        async with Bus(rabbitmq.url(identity)) as bus:
            await bus.publish(TELEMETRY, Message("dump.1", EARLY))

    identity = home.claim_identity()
    with briefly.running(*rabbitmq.programs(home, identity)):
        asyncio.run(publish())


def digests(folder):
    files = (each for each in folder.rglob("*") if each.is_file())
    return {each.relative_to(folder): hashlib.sha256(each.read_bytes()).digest() for each in files}


def series(listing):
    return [each["version"].rpartition(".")[0] for each in listing["servers"]]


async def test_an_old_home_opens_and_is_upgraded_whole(old):
    assert series(old.json("servers", "install")) == ["6.0", "3.10"]
    assert "`downrange servers upgrade` moves it to 8.0" in old.run("up", "--detach").stderr
    old.run("telemetry", "import", "-", "--vehicle", 1, stdin="time,x\n2025-01-01T00:00:00Z,7\n")
    assert "Run `downrange down` first" in old.run("servers", "upgrade", status=1).stderr
    old.run("down")
    before = digests(old.home / "rabbitmq")

    # Killed once while both brokers run, and once between two series of MongoDB.
    for is_time in (
        lambda: (old.home / "upgrading/old/definitions.json").exists(),
        lambda: "WiredTiger 11.2" in (old.home / "mongodb/data/WiredTiger.turtle").read_text(),
    ):
        with old.start("servers", "upgrade") as upgrading:
            try:
                eventually(lambda: is_time() or upgrading.poll() is not None, 300)  # noqa: B023
                assert upgrading.poll() is None, upgrading.stderr.read()
            finally:
                upgrading.kill()
    assert series(old.json("servers", "upgrade")) == ["8.0", "4.2"]
    [kept] = old.home.glob("rabbitmq-3.10-*")
    assert digests(kept) == before

    # Before ingest has declared anything, a station's message finds its way.
    await asyncio.to_thread(publish_early, Home(old.home))
    assert "servers upgrade" not in old.run("up", "--detach").stderr
    async with old.client() as client:
        await client.publish(1, {"x": [Sample(1_900_000_000_000_000, 9)]}, stream="dump")
        assert [each.val for each in await client.fetch_samples(1, "x")] == [7, 8, 9]
    with MongoClient(old.connection("MONGO_URL")) as client:
        level = client.admin["system.version"].find_one({"_id": "featureCompatibilityVersion"})
    assert level["version"] == "8.0"
    found = await read(old.connection("AMQP_URL"))
    for messages in found.values():
        assert [each.body for each in messages] == BODIES
        for at, each in enumerate(messages):
            assert (each.exchange, each.routing_key) == ("mine", f"a.{at}")
            assert (each.headers["at"], each.message_id, each.user_id) == (at, "same", "downrange")
    assert [each.redelivered for each in found["quorum"][:2]] == [True, False]
