"""A read that uses what an earlier one has kept is the one that is worked out anew."""

import math

import numpy as np
import pytest

from downrange import Replace
from downrange_telemetry.archive.decoding import Numbers
from downrange_telemetry.archive.intervals import Archive
from downrange_telemetry.archive.reader import Chunk
from downrange_telemetry.archive.views import Downsample
from downrange_telemetry.recent import Recent
from downrange_telemetry.windows import Windows
from tests.archive.rig import INTERVAL, Rig, S, steady


async def means(rig, begin=0, end=3 * INTERVAL):
    """From kept numbers and from kept samples, which must agree with the sample store."""
    results = []
    for chunks in (
        rig.chunks(["x"], begin, end, as_numbers=True),
        rig.chunks(["x"], begin, end),
        (
            Chunk(each)
            async for _, each in Windows(rig.database, rig.vehicle, ["x"], 99).read(begin, end)
        ),
    ):
        buckets = Downsample(begin, end, 3)
        async for chunk in chunks:
            buckets.add(chunk)
        results.append(buckets.result())
    assert results[0] == results[1] == results[2]
    return [each["val"] for each in results[0]]


async def test_no_change_is_hidden(stack, vehicle):
    async with Rig(stack, vehicle) as rig:
        await rig.write({"x": steady([1, 2], step=INTERVAL), "y": steady([0], 2 * INTERVAL)})
        await rig.rebuild()
        assert await means(rig, INTERVAL, 2 * INTERVAL) == [2]
        assert await means(rig) == await means(rig) == [1, 2]
        for samples, replace, expected in (
            (steady([3], S), None, [2, 2]),
            (steady([5.5], 2 * INTERVAL), None, [2, 2, 5.5]),
            (steady([7], S), Replace(begin=0, end=2 * S), [7, 2, 5.5]),
            (steady([math.nan], 5 * S), None, [7, 2, 5.5]),
        ):
            await rig.write({"x": samples}, replace)
            assert await means(rig) == expected
            await rig.rebuild()
            assert await means(rig) == await means(rig) == expected
        assert rig.corruptions == []


async def test_a_generation_that_comes_again_after_a_restore_is_read_anew(stack, vehicle):
    async with Rig(stack, vehicle) as rig:
        for value in 1, 2:
            for name in "manifests", "times", "columns":
                await rig.db[name].delete_many({"veh": vehicle})
            await rig.write({"x": steady([value])}, Replace(begin=0, end=S))
            await rig.rebuild()
            assert await means(rig) == [value]


async def test_what_is_at_hand_is_not_read_unless_its_manifest_has_no_stamp(
    stack, vehicle, monkeypatch
):
    async with Rig(stack, vehicle) as rig:
        aggregate, asked = rig.db["columns"].aggregate, []

        def noted(pipeline, **options):
            indexes = pipeline[0]["$match"]["idx"]
            asked.append(list(range(indexes["$gte"], indexes["$lte"] + 1)))
            return aggregate(pipeline, **options)

        monkeypatch.setattr(rig.db["columns"], "aggregate", noted)
        await rig.write({"x": steady([1, 2], step=INTERVAL)})
        await rig.rebuild()
        await rig.db["manifests"].update_one({"veh": vehicle, "idx": 1}, {"$unset": {"stamp": 1}})
        assert await means(rig) == await means(rig) == [1, 2]
    assert asked == [[0, 1], [0, 1], [1], [0, 1]]


async def test_intervals_are_looked_up_again_only_after_a_change(rig, monkeypatch):
    async def lookups():
        asked.clear()
        assert await rig.read("x") == expected
        return len(asked)

    await rig.write({"x": (expected := steady([1, 2], step=INTERVAL))})
    intervals, asked = Archive.intervals, []
    monkeypatch.setattr(Archive, "intervals", lambda *a, **k: asked.append(a) or intervals(*a, **k))
    assert [await lookups(), await lookups()] == [1, 1]
    await rig.rebuild()
    assert [await lookups(), await lookups()] == [1, 0]
    # As the first release writes it.
    await rig.database["channels"].update_many({"veh": rig.vehicle}, {"$unset": {"stamp": 1}})
    assert [await lookups(), await lookups()] == [1, 1]


@pytest.mark.parametrize("change", ["rebuild", "purge"])
async def test_segments_that_went_since_the_lookup_are_no_loss(rig, monkeypatch, change):
    await rig.write({"x": steady([1, 2]), "y": (expected := steady([3, 4]))})
    await rig.rebuild()
    await rig.read("x")
    if change == "purge":
        await rig.builder.purge(rig.vehicle)
    else:
        await rig.rebuild()
        monkeypatch.setattr("downrange_telemetry.archive.reader.Windows", None)
    assert await rig.read("y") == expected
    assert rig.corruptions == []


def test_numbers_are_joined_in_lots_and_in_order():
    parts = [Numbers(each, each % 7) for each in np.array_split(np.arange(500_000), 11)]
    lots = list(Numbers.in_lots(parts))
    assert 1 < len(lots) < len(parts)
    assert all(map(np.array_equal, Numbers.join(lots), Numbers.join(parts)))


def test_what_was_used_longest_ago_makes_room():
    recent = Recent(40_000)
    recent.put("first", 1, 16_000)
    recent.put("second", 2, 16_000)
    recent.get("first")
    recent.put("third", 3, 16_000)
    assert list(map(recent.get, ["first", "second", "third"])) == [1, None, 3]
