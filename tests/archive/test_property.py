"""The archive gives what the sample store holds, whatever came late, was replaced or was killed."""

import asyncio
import math
import random
from contextlib import suppress

import pytest

from downrange import Replace
from downrange_backfiller import builder
from downrange_telemetry.archive import views
from tests.archive.rig import INTERVAL, Rig, S
from tests.seeds import seeds

NAMES = "a", "b", "state"
VALUES = [0, 1, 0.1, -2.5, 2**64 - 1, True, "on", b"\0", {"k": [1, None]}, math.nan]
SETTINGS = {
    "maxSegmentSize": 5,
    "derived": [{"name": "top", "source": "a", "function": "mean", "window": "45s"}],
}


class Killed(BaseException):
    pass


async def kill_a_rebuild(rig, rng, monkeypatch):
    """Stop it dead after some of its writes, with no chance to clean up."""
    budget, encode = rng.randint(0, 2), builder.segments.encode

    def dying(*arguments):
        nonlocal budget
        if (budget := budget - 1) < 0:
            raise Killed
        return encode(*arguments)

    async def never(*_):
        raise Killed

    with monkeypatch.context() as patch, suppress(Killed):
        patch.setattr(builder.segments, "encode", dying)
        patch.setattr(builder.Builder, "remove", never)
        await rig.rebuild()


def plain_mean(samples):
    numbers = [s for s in samples if type(s[2]) in (int, float) and math.isfinite(s[2])]
    windows = [[v for b, _, v in numbers if beg - 45 * S < b <= beg] for beg, _, _ in numbers]
    return [sum(each) / len(each) for each in windows]


async def check(rig, rng, time):
    for name in NAMES:
        stored, whole = await rig.fetch(name), await rig.read(name)
        assert sorted(map(repr, whole)) == sorted(map(repr, stored))
        assert [each[0] for each in whole] == [each[0] for each in stored]
        begin, end = sorted([time(), time()])
        backwards = await rig.read(name, begin, end, descending=True)
        assert repr(backwards[::-1]) == repr([each for each in whole if begin <= each[0] < end])
    means = [each[2] for each in await rig.read("top")]
    assert means == pytest.approx(plain_mean(await rig.fetch("a")))
    assert rig.corruptions == []
    return [repr(await rig.read(name)) for name in (*NAMES, "top")]


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(3))
async def test_the_archive_equals_the_sample_store(stack, vehicle, monkeypatch, seed):
    rng = random.Random(seed)

    def time():
        return rng.randint(-1, 1) * INTERVAL + rng.randint(-6, 6) * 10 * S

    def sample(name, beg):
        length = rng.choice([0, 10 * S, 10 * S, 40_000 * S])
        return beg, beg + length, rng.choice(["x", "y"] if name == "state" else VALUES)

    async with Rig(stack, vehicle, weight=rng.choice([40, 10_000]), **SETTINGS) as rig:
        await rig.write({"_schema": [(0, 1, {"channelName": "state", "merge": True})]})
        rig.now, live = 10**16, -70 * S
        for step in range(12):
            begs, replace, stream = [time() for _ in range(8)], None, "dump"
            if rng.random() < 0.5:
                begs, stream = (
                    [(live := live + rng.randint(0, 2) * 5 * S) for _ in begs],
                    "realtime",
                )
            elif rng.random() < 0.5:
                begin, end = sorted([time(), time()])
                replace = Replace(begin=begin, end=end + 1)
            channels = {n: [sample(n, b) for b in begs if rng.random() < 0.8] for n in NAMES}
            await rig.write(channels, replace, stream)
            if rng.random() < 0.3:
                await kill_a_rebuild(rig, rng, monkeypatch)
                rig.restart(**SETTINGS)
            await rig.at(rig.now + rng.choice([1, 1, 70]) * S)
            if step % 4 == 3:
                before = await check(rig, rng, time)

        await asyncio.gather(rig.rebuild(), rig.rebuild())
        assert await rig.stale() == {}
        assert await check(rig, rng, time) == before
        live_parts = {
            (i.index, part.id) for i in await rig.intervals() for part in i.manifest.parts
        }
        assert {(d["idx"], d["part"]) for d in await rig.documents("columns")} == live_parts


@pytest.mark.parametrize("count", [1, 2, 7, 1_000])
async def test_a_downsample_from_summaries_equals_the_plain_one(stack, vehicle, count):
    rng = random.Random(count)
    begs = sorted(rng.sample(range(-2 * INTERVAL, 3 * INTERVAL, S), 200))
    samples = [
        (beg, beg + S, "ERR" if i == 50 else rng.randint(-9, 99)) for i, beg in enumerate(begs)
    ]
    begin, end = begs[3], begs[-1] + 1
    async with Rig(stack, vehicle) as rig:
        await rig.write({"x": samples[:-1]})
        await rig.rebuild()
        await rig.write({"x": samples[-1:]})
        buckets, summaries = views.Downsample(begin, end, count), 0
        async for chunk in rig.chunks(["x"], begin, end, summarize=buckets.fits):
            buckets.add(chunk)
            summaries += len(chunk.summaries)
    assert (summaries > 0) == (count <= 2)
    expected = []
    for i in range(count):
        low, high = (begin + (end - begin) * each // count for each in (i, i + 1))
        if held := [value for beg, _, value in samples if low <= beg < high]:
            numbers = [value for value in held if value != "ERR"]
            figures = (
                (sum(numbers) / len(numbers), min(numbers), max(numbers))
                if numbers
                else ("ERR", None, None)
            )
            expected.append((low, high, *figures, len(held)))
    assert [tuple(each.values()) for each in buckets.result()] == expected
