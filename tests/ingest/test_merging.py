"""Merging a bucket's short rows changes no answer, whatever happens beside it."""

import asyncio
import random
from collections import Counter

import pytest

from downrange import Replace
from downrange_ingest.storage import merging, real
from downrange_telemetry import layout
from tests.ingest.reference import Reference, S
from tests.ingest.store import Store
from tests.ingest.test_store_property import NAMES, assert_same, history

SECONDS = "real_500000"


@pytest.fixture
async def store(stack, vehicle):
    """In a database where no other test leaves marks."""
    async with open_store(stack, vehicle) as opened:
        yield opened
        await opened.database["unmerged"].delete_many({})


def open_store(stack, vehicle, **limits):
    return Store(stack, vehicle, name="test-merging", **limits)


async def write_live(store, seconds, names="x"):
    for t in seconds:
        await store.write({name: [(t * S, (t + 1) * S, t)] for name in names})


async def values(store, name="x"):
    return [row["val"] for row in (await store.rows(name))[SECONDS]]


async def test_a_bucket_becomes_one_row_once_it_is_quiet_and_nothing_is_announced(store):
    await write_live(store, [47, 48, 49])
    store.now = merging.QUIET_US - 1
    await write_live(store, [50, 51])
    assert not await store.writer.merger.step()
    intervals = await store.database["intervals"].find({"veh": store.vehicle}).to_list(None)

    store.now += 1
    assert await store.writer.merger.step()
    assert not await store.writer.merger.step()
    merged, *short = (await store.rows("x"))[SECONDS]
    assert merged == {"veh": store.vehicle, "chn": "x", "buk": 0} | {
        "beg": [47 * S, S, S],
        "end": [48 * S, S, S],
        "val": [47, 48, 49],
    }
    assert [row["val"] for row in short] == [[50], [51]]
    assert len(store.events) == 5
    assert await store.database["intervals"].find({"veh": store.vehicle}).to_list(None) == intervals


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100, 104))
async def test_merging_changes_no_answer_and_leaves_one_row_in_a_bucket(stack, vehicle, seed):
    sent, _ = history(random.Random(seed))
    reference = Reference()
    async with open_store(stack, vehicle, max_rows=30_000 if seed % 2 else 200) as store:

        async def answers():
            return repr([await store.fetch(n, min_duration=d) for n in NAMES for d in (0, 10 * S)])

        async def most_rows_in_a_bucket():
            rows = [(await store.rows(name)).items() for name in NAMES]
            places = Counter(
                (collection, row["chn"], row["buk"])
                for each in rows
                for collection, found in each
                for row in (found if collection in layout.REAL[:-1] else ())
            )
            return max(places.values())

        for channels, replace in sent:
            await store.write(channels, replace)
            reference.write(channels, replace)
        before = await answers()
        assert await most_rows_in_a_bucket() > 1
        await store.merge()
        assert await most_rows_in_a_bucket() == 1
        # As text, so that the types of values and the order of samples that tie are held too.
        assert await answers() == before
        for name in NAMES:
            assert_same(await store.fetch(name), reference.fetch(name, None, None, 0))


async def test_mergers_beside_a_writer_and_a_reader_neither_lose_nor_double_a_sample(stack, store):
    expected = [(t * S, (t + 1) * S, t) for t in range(45, 57)]

    async def write():
        await write_live(store, range(45, 57))
        await store.write({"x": [(46 * S, 47 * S, 46)]}, Replace(begin=46 * S, end=47 * S))

    async def merge():
        async with open_store(stack, store.vehicle, max_rows=4) as replica:
            while not writing.done():
                await replica.merge()
                await asyncio.sleep(0.02)

    async def read():
        while not writing.done():
            found = await store.fetch("x")
            assert found == expected[: len(found)]

    writing = asyncio.create_task(write())
    await asyncio.gather(writing, merge(), merge(), read())
    store.now = 10**18
    await store.merge()
    assert await store.fetch("x") == expected
    assert await values(store) == [[*range(45, 50)], [*range(50, 57)]]


async def test_a_merge_that_dies_halfway_loses_nothing_and_is_taken_up_again(store, monkeypatch):
    async def die(*_):
        raise RuntimeError("between the delete and the insert")

    await write_live(store, range(3))
    with monkeypatch.context() as patch:
        patch.setattr(real, "insert", die)
        with pytest.raises(RuntimeError, match="between"):
            await store.merge()
    assert await values(store) == [[0], [1], [2]]
    assert not await store.writer.merger.step()
    store.now += merging.POSTPONED_US
    assert await store.writer.merger.step()
    assert await values(store) == [[0, 1, 2]]


async def test_a_write_during_a_merge_keeps_the_bucket_marked(store, monkeypatch):
    marks = store.database["unmerged"]
    postpone = marks.update_many

    async def then_a_write(*arguments):
        taken = await postpone(*arguments)
        await write_live(store, [2])
        return taken

    await write_live(store, range(2))
    monkeypatch.setattr(marks, "update_many", then_a_write)
    await store.merge()
    [mark] = await store.database["unmerged"].find({"veh": store.vehicle}).to_list(None)
    assert (mark["buk"], mark["due"]) == (0, store.now + merging.QUIET_US)


async def test_a_bucket_of_large_values_is_left_as_it_is(store):
    for t in range(3):
        await store.write({"x": [(t * S, (t + 1) * S, bytes([t]) * 2**20)]})
    await store.merge()
    assert list(map(len, await values(store))) == [1, 1, 1]
    assert not await store.database["unmerged"].find_one({"veh": store.vehicle})


async def test_a_store_of_the_first_release_is_written_to_merged_and_converted(stack, vehicle):
    """Its collections have no options, and its buckets no marks."""
    async with Store(stack, vehicle, name="test-first-release") as store:
        await store.database.command({"drop": SECONDS})
        await store.database.prepare(layout.FORMAT_VERSION, layout.COLLECTIONS)
        await store.database.prepare(layout.FORMAT_VERSION, layout.COLLECTIONS, layout.OPTIONS)
        assert await store.database[SECONDS].options() == {}
        assert "zstd" in str(await store.database["real_0"].options())

        await write_live(store, [48, 49, 50, 51], "xy")
        await store.database["unmerged"].delete_many({})
        await store.database["vehicles"].update_many({}, {"$unset": {"marked": 1}})
        await store.merge()
        await store.merge()
        assert await values(store) == await values(store, "y") == [[48, 49], [50, 51]]
        await store.write({"x": []}, Replace(begin=49 * S, end=51 * S))
        assert await values(store) == [[48], [51]]

        # The commands that docs/upgrading.md gives for converting a collection.
        database, before = store.database, await store.rows("y")
        await database.command({"create": "converting"} | layout.OPTIONS[SECONDS])
        await database[SECONDS].aggregate([{"$out": "converting"}]).to_list(None)
        await database["converting"].rename(SECONDS, dropTarget=True)
        await database.prepare(layout.FORMAT_VERSION, layout.COLLECTIONS, layout.OPTIONS)
        assert await database[SECONDS].options() == layout.OPTIONS[SECONDS]
        assert "veh_1_chn_1_buk_1" in await database[SECONDS].index_information()
        assert await store.rows("y") == before
