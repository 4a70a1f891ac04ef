"""Live samples go to the head, and no answer shows whether they are still there."""

import asyncio
import random

import pytest

from downrange import Replace, Sample
from downrange_ingest.storage import settling
from downrange_telemetry import layout
from downrange_telemetry.channels import Directory
from downrange_telemetry.windows import Windows
from tests.ingest.reference import DURATIONS, Reference, S
from tests.ingest.store import Store
from tests.ingest.test_store_property import NAMES, VALUES, assert_same
from tests.seeds import seeds

HEAD_US = 100 * S
FAR = 4_000_000_000 * S


def open_store(stack, vehicle, **options):
    return Store(stack, vehicle, **{"name": "test-head", "head_us": HEAD_US} | options)


@pytest.fixture
async def store(stack, vehicle):
    async with open_store(stack, vehicle) as opened:
        yield opened
        await opened.settle()


async def live(store, seconds, names="x"):
    for t in seconds:
        await store.write({name: [(t * S, (t + 1) * S, t)] for name in names}, stream="realtime")


async def real_values(store, name="x"):
    return [row["val"] for row in (await store.rows(name)).get("real_500000", [])]


def flight(rng, with_ends):
    """Mostly live data, between late, repeated, dumped and replacing data and a broken clock."""
    unit, now, sent = rng.choice([700, 90_000, S, 7 * S, 4_000 * S]), 1_700_000_000 * S, []

    def some(times):
        def sample(name, beg):
            end = beg + unit * rng.choice([0, 1, 1, 1, 30]) if with_ends else None
            return beg, end, rng.choice([1, 2] if name == "state" else VALUES)

        names = rng.sample(NAMES, rng.randint(1, 3))
        return {name: [sample(name, beg) for beg in times] for name in names}

    for _ in range(24):
        what = rng.choices(
            ["live", "late", "again", "dump", "replace", "jump"], [12, 2, 2, 2, 1, 1]
        )
        earlier = sorted(now - unit * rng.randint(0, 12) for _ in range(3))
        match what[0]:
            case "late":
                sent.append((some(earlier), None, "realtime"))
            case "again" if sent:
                sent.append((*rng.choice(sent)[:2], rng.choice(["realtime", "dump"])))
            case "dump":
                sent.append((some([*earlier, now + unit]), None, "dump"))
            case "replace":
                sent.append((some(earlier[:1]), Replace(begin=earlier[0], end=now + 1), "realtime"))
            case "jump":
                sent.append((some([now + unit * rng.choice([3, 10**6])]), None, "realtime"))
            case _:
                times = [
                    now := now + unit * rng.choice([0, 1, 1, 1]) for _ in range(rng.randint(1, 3))
                ]
                sent.append((some(times), None, "realtime"))
    return sent


async def by_windows(store, names):
    found = {name: [] for name in names}
    async for _, part in Windows(store.database, store.vehicle, names, 7).read(-FAR, 2 * FAR):
        for chn, *sample in zip(
            part.chn, part.beg.tolist(), part.end.tolist(), part.values(), strict=True
        ):
            found[part.names[chn]].append(tuple(sample))
    return found


async def disturb(rng, store):
    """Settle all of the head, or some of its channels, or none."""
    if (chance := rng.random()) < 0.1:
        await store.settle()
    elif chance < 0.25 and (
        newest := await store.database["vehicles"].find_one({"veh": store.vehicle})
    ):
        await store.writer.settler.settle_some(store.vehicle, newest["revision"])


@pytest.mark.parametrize("seed", seeds(4))
async def test_every_answer_equals_the_reference_whenever_it_is_settled(stack, vehicle, seed):
    rng, reference = random.Random(seed), Reference(merged={"state"})
    # Two replicas, each of which settles one channel in a transaction.
    options = {"max_rows": 300} | ({"weight": 12} if seed % 2 else {})
    async with (
        open_store(stack, vehicle, **options) as a,
        open_store(stack, vehicle, **options) as b,
    ):
        await a.write({"_schema": [(0, 1, {"channelName": "state", "merge": True})]})
        most_commits = 0
        for channels, replace, stream in flight(rng, with_ends=True):
            store = rng.choices([a, b], [4, 1])[0]
            stored, _ = await store.write(channels, replace, stream)
            assert stored == reference.write(channels, replace)
            most_commits = max(most_commits, await a.head())
            await disturb(rng, rng.choice([a, b]))
            name, duration = rng.choice(NAMES), rng.choice([0, *DURATIONS])
            found = await a.fetch(name, min_duration=duration)
            assert_same(found, reference.fetch(name, None, None, duration))
        assert most_commits > 1
        for _ in "in the head", "in rows":
            counts = {each["name"]: each["samples"] async for each in a.reader.channels(vehicle)}
            for name, windowed in (await by_windows(a, NAMES)).items():
                assert counts.get(name, 0) == len(reference.channels[name])
                assert_same(windowed, reference.channels[name])
                for duration in 0, *DURATIONS[::2]:
                    found = await a.fetch(name, min_duration=duration)
                    assert_same(found, reference.fetch(name, None, None, duration))
            await b.settle()
        assert await a.head() == 0


@pytest.mark.parametrize("seed", seeds(2))
async def test_ends_receipts_and_events_are_those_without_a_head(stack, new_vehicle, seed):
    async def run(head_us):
        rng, vehicle, said = random.Random(seed), new_vehicle(), []
        sent = flight(rng, with_ends=False)
        async with (
            open_store(stack, vehicle, head_us=head_us) as a,
            open_store(stack, vehicle, head_us=head_us) as b,
        ):
            b.events = a.events
            for message in sent:
                said.append(await rng.choice([a, b]).write(*message))
                await disturb(rng, a)
            said += [each.model_dump(exclude={"vehicle"}) for each in a.events]
            said += [each async for each in a.reader.channels(vehicle)]
            said += [await a.fetch(name) for name in [*NAMES, "_schema"]]
            await a.settle()
        return repr(said)

    assert await run(HEAD_US) == await run(0)


async def test_a_live_commit_writes_no_row_and_no_page_and_settling_makes_whole_rows(store):
    await live(store, [47])
    pages = await store.database["channels"].find({"veh": store.vehicle}).to_list(None)
    await live(store, range(48, 52))
    assert await store.database["channels"].find({"veh": store.vehicle}).to_list(None) == pages
    assert (await store.head(), await store.rows("x")) == (5, {})

    store.now = HEAD_US - 1
    assert not await store.writer.settler.step()
    store.now = HEAD_US
    assert await store.writer.settler.step()
    assert (await store.head(), await real_values(store)) == (0, [[47, 48, 49], [50, 51]])
    assert len(store.events) == 5

    await live(store, [52, 53])
    assert await store.settle() == 2
    await store.merge()
    assert await real_values(store) == [[47, 48, 49], [50, 51, 52, 53]]


async def test_another_replica_settles_a_head_that_its_writer_has_left(stack, store):
    await live(store, [1])
    async with open_store(stack, store.vehicle) as other:
        other.now = HEAD_US
        assert not await other.writer.settler.step()
        other.now += settling.OTHERS_WAIT_US
        assert await other.writer.settler.step()
    await live(store, [2])
    assert [val for _, _, val in await store.fetch("x")] == [1, 2]


async def test_a_channel_whose_clock_jumped_comes_back_to_the_head(store):
    await live(store, [1, FAR // S])
    await store.settle()
    await live(store, [2, 3, 4, 5])
    assert await store.head() == 3
    assert await store.write({"x": [(FAR, FAR + S, FAR // S)]}, stream="realtime") == (0, 1)


async def test_a_head_that_is_not_settled_in_time_holds_its_writer_up(store, monkeypatch):
    monkeypatch.setattr(settling, "FULL_COMMITS", 2)
    sizes = []
    for t in range(5):
        await live(store, [t])
        sizes.append(await store.head())
    assert sizes == [1, 2, 3, 0, 1]
    await live(store, [5])
    assert await store.writer.settler.step()


async def test_settling_that_dies_halfway_loses_and_doubles_nothing(stack, vehicle, monkeypatch):
    async def die(*_):
        raise ZeroDivisionError

    async with open_store(stack, vehicle, max_rows=300) as store:
        await live(store, range(3), names="xyz")
        with monkeypatch.context() as patched, pytest.raises(ZeroDivisionError):
            patched.setattr(Directory, "drop_head", die)
            await store.settle()
        assert sum([bool(await store.rows(name)) for name in "xyz"]) == 2
        await live(store, [3], names="xyz")
        for _ in "in the head", "in rows":
            for name in "xyz":
                assert [val for _, _, val in await store.fetch(name)] == [0, 1, 2, 3]
                assert await store.fetch(name, min_duration=10 * S) == [(0, 10 * S, 1.5, 0, 3)]
            await store.settle()


async def test_a_reader_beside_writing_and_settling_sees_each_sample_once(store):
    written = 0

    async def write():
        nonlocal written
        for t in range(40):
            await live(store, [t])
            written += 1
            if t % 3 == 2:
                await store.settle()

    writing = asyncio.create_task(write())
    while not writing.done():
        least = written
        for found in await store.fetch("x"), (await by_windows(store, ["x"]))["x"]:
            assert [val for _, _, val in found] == list(range(max(least, len(found))))
    await writing


async def test_the_settle_command_puts_live_samples_into_the_collections(stack, client, vehicle):
    await client.publish(vehicle, {"x": [Sample(0, 7, S)]}, stream="realtime")
    async with Store(stack, vehicle, name=f"service-{layout.DATABASE}") as store:
        assert await real_values(store) == []
        assert stack.json("telemetry", "settle", "--vehicle", vehicle) == {"settled": 1}
        assert await real_values(store) == [[7]]
    assert await client.fetch_samples(vehicle, "x") == [(0, 7, S)]
