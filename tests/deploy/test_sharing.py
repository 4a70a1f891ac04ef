"""Ingest replicas dividing the vehicles, in a virtual host of their own."""

import asyncio
import signal
from collections import defaultdict
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager

import pytest

from downrange import Client
from downrange_cli.demo import mission
from downrange_ingest.sharing import roster
from downrange_ingest.sharing.lanes import INTAKE, LANES, QUEUES, Lane, share
from downrange_ingest.sharing.replica import TICK_S, Replica
from downrange_runtime.bus import Bus
from downrange_runtime.consumer import Consumer
from downrange_runtime.topology import TELEMETRY, Message
from tests.deploy.released import declare_telemetry
from tests.stacks import Stack, eventually

STREAMS = "realtime", "dump"


@pytest.mark.parametrize("replicas", [1, 2, 3, 7, 40])
@pytest.mark.parametrize("lanes", [0, 1, 4, 31])
def test_every_lane_is_dealt_once_and_evenly(replicas, lanes):
    names = [f"{each:02}" for each in range(replicas)]
    shares = [share(name, set(names) - {name}, set(LANES[:lanes])) for name in names]
    assert sorted(lane for each in shares for lane in each) == [INTAKE, *LANES[:lanes]]
    assert INTAKE in shares[0]
    sizes = [len(each - {INTAKE}) for each in shares]
    assert max(sizes) - min(sizes) <= 1


async def until(check):
    async with asyncio.timeout(90):
        while not check():
            await asyncio.sleep(0.02)


@pytest.fixture(scope="module")
def url(stack):
    if "rabbitmq" not in stack.pids():
        pytest.skip("RabbitMQ runs in a container")
    stack.rabbitmqctl("add_vhost", "sharing")
    stack.rabbitmqctl("set_permissions", "--vhost", "sharing", "downrange", ".*", ".*", ".*")
    yield stack.connection("AMQP_URL") + "sharing"
    stack.rabbitmqctl("delete_vhost", "sharing")


class Fleet:
    """Replicas whose handlers only note who handled what, and a station that counts upwards."""

    def __init__(self, url, bus):
        self.url, self.bus = url, bus
        self.sent, self.handled = defaultdict(int), defaultdict(list)
        self.reader, self.busy, self.overlaps = {}, set(), []
        self.intake_open = asyncio.Event()
        self.intake_open.set()

    @asynccontextmanager
    async def replica(self, name):
        def consumers(lane):
            async def handle(messages):
                keys = {each.routing_key for each in messages}
                self.overlaps += keys & self.busy
                self.busy |= keys
                await (self.intake_open.wait() if lane == INTAKE else asyncio.sleep(0.01))
                for each in messages:
                    self.handled[each.routing_key].append(int(each.body))
                    self.reader[each.routing_key] = name, lane
                self.busy -= keys
                return [{}] * len(messages)

            return tuple(Consumer(bus, each, handle, 5, 2**20) for each in (lane.live, lane.dump))

        async with Bus(self.url) as bus:
            await bus.declare(QUEUES)
            running = asyncio.create_task(Replica(bus, STREAMS, consumers).run())
            try:
                yield
            finally:
                running.cancel()
                await asyncio.wait([running])
            assert running.cancelled(), running.exception()

    async def send(self, *keys):
        for key in keys:
            await self.bus.publish(TELEMETRY, Message(key, b"%d" % self.sent[key]))
            self.sent[key] += 1

    async def send_until(self, keys, check):
        async with asyncio.timeout(90):
            await self.send(*keys)
            while not check():
                await asyncio.sleep(0.02)
                await self.send(*keys)

    async def check(self):
        await until(lambda: all(len(self.handled[key]) >= n for key, n in self.sent.items()))
        assert self.handled == {key: list(range(count)) for key, count in self.sent.items()}
        assert self.overlaps == []


@pytest.fixture
async def fleet(url, monkeypatch):
    monkeypatch.setattr(roster, "BEAT_S", 0.2)
    async with Bus(url) as bus:
        yield Fleet(url, bus)


async def test_one_replica_drains_the_released_queues_and_makes_no_lane(fleet):
    await declare_telemetry(fleet.url)
    keys = "realtime.1", "dump.1", "other.1", "realtime.1.x", "realtime.x", ""
    await fleet.send(*keys * 3)
    async with fleet.replica("a"):
        await fleet.send(*keys)
        await fleet.check()
    assert set(fleet.reader.values()) == {("a", INTAKE)}
    assert await fleet.bus.count_consumers(Lane.of(1).live.name) is None


async def test_vehicles_stay_in_order_and_with_one_replica_as_replicas_come_and_go(fleet):
    keys = [f"{stream}.{vehicle}" for vehicle in (1, 2, 3) for stream in STREAMS]

    def settled_on(*names):
        readers = [fleet.reader.get(key, ("", INTAKE)) for key in keys]
        moved = all(lane != INTAKE for _, lane in readers) and readers[::2] == readers[1::2]
        return moved and {name for name, _ in readers} == set(names)

    async with AsyncExitStack() as later:
        async with fleet.replica("a"):
            await later.enter_async_context(fleet.replica("b"))
            await fleet.send_until(keys, lambda: settled_on("a", "b"))
            async with fleet.replica("c"):
                await fleet.send_until(keys, lambda: settled_on("a", "b", "c"))
        await fleet.send_until(keys, lambda: settled_on("b"))
        await fleet.send("other.1", "realtime.1.x")
        await fleet.check()
    # With nobody left to tell of the lanes, the next replica finds them in the broker.
    await fleet.send(*keys)
    async with fleet.replica("d"):
        await fleet.check()


async def test_a_lane_waits_for_what_the_intake_still_has_of_its_vehicle(fleet):
    lane = Lane.of(10)
    async with fleet.replica("a"), fleet.replica("b"):
        # Once another vehicle has moved, the two know of each other.
        await fleet.send_until(["dump.9"], lambda: Lane.of(9) in fleet.reader.get("dump.9", ()))
        fleet.intake_open.clear()
        async with asyncio.timeout(90):
            while not await fleet.bus.count_consumers(lane.dump.name):
                await fleet.send("dump.10")
                await asyncio.sleep(0.02)
        await fleet.send("dump.10")
        await asyncio.sleep(0.3)
        assert fleet.handled["dump.10"] == []
        fleet.intake_open.set()
        await fleet.check()
    assert fleet.reader["dump.10"][1] == lane


async def test_a_replica_that_stops_as_it_gives_up_a_lane_finishes_its_batch(fleet, monkeypatch):
    fleet.intake_open.clear()
    async with fleet.replica("a"):
        await fleet.send("other.1")
        await until(lambda: fleet.busy)
        monkeypatch.setattr(roster, "share", lambda *_: set())
        await asyncio.sleep(2 * TICK_S)
        asyncio.get_running_loop().call_later(TICK_S, fleet.intake_open.set)
    assert fleet.handled == {"other.1": [0]}


async def test_two_replicas_report_no_false_gap_and_one_takes_over_from_the_killed(
    url, stack, client, new_vehicle, tmp_path
):
    vehicles, packets, sent = [new_vehicle(), new_vehicle()], mission.packets(5_000), 0
    elsewhere = Stack(tmp_path, **stack.json("env") | {"DOWNRANGE_AMQP_URL": url})

    async def send(rounds):
        nonlocal sent
        for _ in range(rounds):
            body = packets[sent : sent + 1].tobytes()
            await asyncio.gather(*(station.publish_packets(each, body) for each in vehicles))
            sent += 1

    with ExitStack() as closing:
        replicas = [closing.enter_context(elsewhere.start("serve", "ingest")) for _ in range(2)]
        for each in replicas:
            closing.callback(each.kill)
        for each in replicas:
            eventually(lambda each=each: '"service_ready"' in each.stderr.readline())
        async with Client(amqp_url=url, timeout_s=120) as station:
            for each in vehicles:
                await station.register_xtce(each, mission.xtce())
            for each in vehicles:
                while not await station.bus.count_consumers(Lane.of(each).live.name):
                    await send(1)
            await send(10)
            replicas[0].send_signal(signal.SIGKILL)
            await send(3)
    for each in vehicles:
        assert {channel["samples"] for channel in await client.channels(each)} == {sent}
        assert await client.fetch_samples(each, "_notification") == []
