"""A downsample that uses numbers from an earlier one is the one that is worked out anew."""

import math

import numpy as np
from bson import ObjectId

from downrange import Replace
from downrange_telemetry.archive.decoding import Numbers
from downrange_telemetry.archive.reader import ArchiveReader
from downrange_telemetry.archive.recent import Key, Recent
from downrange_telemetry.archive.views import Downsample
from tests.archive.rig import INTERVAL, Rig, S, steady


async def means(rig, begin=0, end=3 * INTERVAL):
    """By the fast path, which must agree with the plain one."""
    results = []
    for as_numbers in True, False:
        buckets = Downsample(begin, end, 3)
        async for chunk in rig.chunks(["x"], begin, end, as_numbers=as_numbers):
            buckets.add(chunk)
        results.append(buckets.result())
    assert results[0] == results[1]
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
    find, asked = ArchiveReader._find, []

    async def noted(self, vehicle, names, piece, with_data):
        asked.append(list(piece.intervals))
        return await find(self, vehicle, names, piece, with_data)

    monkeypatch.setattr(ArchiveReader, "_find", noted)
    async with Rig(stack, vehicle) as rig:
        await rig.write({"x": steady([1, 2], step=INTERVAL)})
        await rig.rebuild()
        await rig.db["manifests"].update_one({"veh": vehicle, "idx": 1}, {"$unset": {"stamp": 1}})
        assert await means(rig) == await means(rig) == [1, 2]
    assert asked[::2] == [[0, 1], [1]]


def test_what_was_used_longest_ago_makes_room():
    recent, numbers = Recent(40_000), Numbers(np.arange(1_000), np.zeros(1_000))
    first, second, third = (Key(ObjectId(), 1, 0, "x") for _ in range(3))
    recent.put(first, numbers)
    recent.put(second, numbers)
    recent.get(first)
    recent.put(third, numbers)
    assert [bool(recent.get(each)) for each in (first, second, third)] == [True, False, True]
