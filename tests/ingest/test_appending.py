"""A vehicle in steady flight commits without reading, and nothing shows that it did."""

import asyncio
import base64
import random
from collections import Counter

import pytest

from downrange.messages import CCSDS, RegisterXtce
from downrange_ingest.handler import TelemetryHandler
from downrange_ingest.storage import appending, shared_commits
from downrange_runtime.topology import Message
from downrange_telemetry import layout
from downrange_telemetry.channels import Directory
from downrange_telemetry.packet_log import PacketLog
from tests.formats import xtce_writer as xtce
from tests.ingest.reference import S
from tests.ingest.store import Store, batch_of
from tests.seeds import seeds


def open_store(stack, vehicle):
    return Store(stack, vehicle, name="test-appending", head_us=100 * S)


@pytest.fixture
async def store(stack, vehicle):
    async with open_store(stack, vehicle) as opened:
        yield opened


def count_commits(store, monkeypatch):
    """Of the kind that reads and of the kind that does not, as they are tried."""
    counts = Counter()
    for kind, name in ("reading", "transaction"), ("unread", "write_if_all_match"):

        async def counted(argument, kind=kind, call=getattr(store.database, name)):  # noqa: B008
            counts[kind] += 1
            return await call(argument)

        monkeypatch.setattr(store.database, name, counted)
    return counts


def flight(rng):
    """Mostly steady, across an interval's end, with every reason to leave the fast path."""
    unit, with_ends = rng.choice([700, S, 40 * S]), rng.random() < 0.3
    now = 200_000 * layout.INTERVAL_US - 40 * unit
    yield {"_schema": [(0, 1, {"channelName": "c", "period": 3 * unit})]}, {}
    for _ in range(45):
        steps = rng.choices([1, 2, 30, 0, -3], [40, 4, 2, 1, 1], k=rng.choice([1, 1, 1, 2, 7]))
        times = [now := now + unit * step for step in steps]

        def samples(usual, times=times):
            values = rng.choices([usual, -1, 2**60, 0.5, "x"], [150, 1, 1, 1, 1], k=len(times))
            ends = [t + unit * rng.choice([0, 1, 9]) if with_ends else None for t in times]
            return list(zip(times, ends, values, strict=True))

        names = rng.choices(["abc", "ab", "bd"], [8, 2, 1])[0]
        hints = {"a": b'{"units": "mV"}' if rng.random() < 0.04 else b'{"units": "V"}'}
        yield {name: samples("on" if name == "c" else 7) for name in names}, {"hints": hints}


@pytest.mark.parametrize("seed", seeds(4))
async def test_all_is_as_if_each_commit_had_read(stack, new_vehicle, seed, monkeypatch):
    async def run():
        async with open_store(stack, vehicle := new_vehicle()) as store:
            # The odd seeds take the way of MongoDB before 8.0.
            store.database.writes_across_collections &= seed % 2 == 0
            counts, said = count_commits(store, monkeypatch), []
            for number, (channels, options) in enumerate(flight(random.Random(seed))):
                said.append(await store.write(channels, stream="realtime", **options))
                said.append(await store.settle() if number == 25 else None)
            await (directory := Directory(store.database, vehicle)).load()
            said += [{**vars(each), "settled": 0} for _, each in sorted(directory.entries.items())]
            said += [each.model_dump(exclude={"vehicle"}) for each in store.events]
            said += [await store.fetch(name) for name in [*"abcd", "_schema"]]
            said += await store.database["intervals"].find({"veh": vehicle}, HIDDEN).to_list(None)
        return said, counts["unread"]

    fast, unread = await run()
    assert unread > 10
    monkeypatch.setattr(appending, "MOST_WEIGHT", 0)
    assert await run() == (fast, 0)


HIDDEN = {"_id": 0, "veh": 0}


async def send(store, vehicle, second):
    batch = batch_of({"x": [(second * S, None, second)]})
    [receipt] = await store.writer.write(vehicle, "realtime", [batch])
    return receipt.stored


@pytest.mark.parametrize("across_collections", [True, False])
async def test_vehicles_share_a_commit_and_one_that_another_replica_wrote_harms_none(
    stack, store, new_vehicle, monkeypatch, across_collections
):
    store.database.writes_across_collections &= across_collections
    fleet = [store.vehicle, *(new_vehicle() for _ in range(5))]
    await asyncio.gather(*(send(store, each, 0) for each in fleet))
    counts = count_commits(store, monkeypatch)
    assert await asyncio.gather(*(send(store, each, 1) for each in fleet)) == [1] * 6
    assert counts["unread"] <= 2 and not counts["reading"]

    async with open_store(stack, store.vehicle) as other:
        assert await send(other, store.vehicle, 2) == 1
    assert await asyncio.gather(*(send(store, each, 2) for each in fleet)) == [0] + [1] * 5
    assert counts["reading"] == 1
    for store.vehicle in fleet:
        assert [val for _, _, val in await store.fetch("x")] == [0, 1, 2]


class Packets:
    def __init__(self, store):
        self.store, writer = store, store.writer
        self.handler = TelemetryHandler(writer, writer.definitions, None, ["realtime", "dump"])

    async def register(self, name):
        document = xtce.document([xtce.integer(name)], xtce.housekeeping(name))
        request = RegisterXtce(vehicle=self.store.vehicle, xtce=base64.b64encode(document))
        await self.store.writer.definitions.register(request)

    async def send(self, *counts, stream="realtime"):
        for count in counts:
            body = xtce.packet(bytes([count]), count=count, time=100 + count)
            await self.handler([Message(f"{stream}.{self.store.vehicle}", body, CCSDS)])

    async def values(self, name):
        return [val for _, _, val in await self.store.fetch(name)]


@pytest.mark.parametrize("elsewhere", [True, False])
async def test_a_new_definition_holds_from_the_next_packet(stack, store, monkeypatch, elsewhere):
    ours = Packets(store)
    await ours.register("OLD")
    await ours.send(0, 1)
    counts = count_commits(store, monkeypatch)
    await ours.send(2, 3)
    assert counts == {"unread": 2}
    async with open_store(stack, store.vehicle) as other:
        await (Packets(other) if elsewhere else ours).register("NEW")
    await ours.send(4, 5)
    assert (await ours.values("OLD"), await ours.values("NEW")) == ([0, 1, 2, 3], [4, 5])


async def test_a_live_packet_that_is_in_the_log_already_is_not_logged_again(store):
    packets = Packets(store)
    await packets.register("N")
    await packets.send(0, 1, 2)
    await packets.send(5, stream="dump")
    await packets.send(3, 4, 5, 6, 6, 7)
    log = PacketLog(store.database, store.vehicle, None, 0, 10**15)
    logged = [raw[-1] async for part, _ in log.read() for raw in part.raw]
    assert logged == [0, 1, 2, 5, 3, 4, 6, 7]
    assert await packets.values("N") == list(range(8))


async def test_packets_that_come_apart_wait_for_one_commit(store, new_vehicle, monkeypatch):
    async def send_later(number, vehicle, count):
        await asyncio.sleep(0.02 * number)
        body = xtce.packet(b"\1", count=count, time=100 + count)
        await packets.handler([Message(f"realtime.{vehicle}", body, CCSDS)])

    packets, fleet = Packets(store), [new_vehicle() for _ in range(3)]
    for store.vehicle in fleet:
        await packets.register("N")
        await packets.send(0, 1)
    for name in "SENDING_S", "GATHER_S_PER_VEHICLE", "MOST_GATHER_S":
        monkeypatch.setattr(shared_commits, name, 600 if name == "SENDING_S" else 1)
    await asyncio.gather(*(send_later(*each, 2) for each in enumerate(fleet)))
    counts = count_commits(store, monkeypatch)
    await asyncio.gather(*(send_later(*each, 3) for each in enumerate(fleet)))
    assert counts == {"unread": 1}
