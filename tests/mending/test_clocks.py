"""Bad timestamps spoil neither their neighbours nor what comes after them."""

import random

import pytest

from downrange_ingest.rules.ends import infer_ends
from downrange_telemetry.channels import Channel
from downrange_telemetry.clocks import mistaken_unit
from downrange_telemetry.latest import read_latest
from downrange_telemetry.neighbours import Neighbours
from tests.archive.rig import S
from tests.ingest.store import samples_of
from tests.mending.rig import T0

DAY, BEGIN, YEAR_2106 = 86_400 * S, T0 * S, (2**32 - 1) * S


def endless(times):
    return [(time, None, 1.0) for time in times]


@pytest.mark.parametrize("stream", ["dump", "realtime"])
async def test_samples_at_random_dates_hide_no_means(bench, stream):
    rng = random.Random(0)
    await bench.write({"a": endless(range(BEGIN, BEGIN + 3_600 * S, S))}, stream=stream)
    means = await bench.fetch("a", BEGIN, BEGIN + 3_600 * S, 60 * S)
    assert len(means) == 60
    for reach in YEAR_2106, 30 * DAY:
        times = [BEGIN + rng.randrange(-min(reach, BEGIN), reach) for _ in range(8)]
        await bench.write({"a": endless(times)}, stream=stream)
    assert await bench.fetch("a", BEGIN, BEGIN + 3_600 * S, 60 * S) == means
    assert max(end - beg for beg, end, _ in await bench.fetch("a")) <= 10 * S


async def test_an_inferred_end_stops_at_the_next_stored_sample(bench):
    await bench.write({"a": endless(range(BEGIN, BEGIN + 60 * S, S))})
    await bench.write({"a": endless(BEGIN + (600 * n + 1) * S // 2 for n in range(-6, 3))})
    found = await bench.fetch("a")
    assert (BEGIN - 599 * S // 2, BEGIN, 1) in found
    assert (BEGIN + S // 2, BEGIN + S, 1) in found


@pytest.mark.parametrize(
    ("days", "lengths"),
    [
        pytest.param([0, 31, 59, 90, 120, 151], [31, 28, 31, 30, 31, 31], id="monthly"),
        pytest.param([0, 365, 730, 1096], [365, 365, 366, 365], id="yearly"),
        pytest.param([0, 4_000, 8_000, 12_000], [1 / 86_400] * 4, id="absurd"),
    ],
)
def test_long_steps_count_if_they_are_a_period(days, lengths):
    ended, _ = infer_ends(samples_of({"a": endless(each * DAY for each in days)}), Channel)
    assert ((ended.end - ended.beg) / DAY).tolist() == lengths


@pytest.mark.parametrize("stream", ["dump", "realtime"])
async def test_a_sample_far_in_the_future_is_kept_and_not_believed(bench, stream):
    async def latest():
        async with Neighbours.open(bench.database, bench.vehicle, ["a"]) as store:
            return (await read_latest(store, ["a"], bench.now)).samples.beg.tolist()

    for time in BEGIN, BEGIN + S, YEAR_2106:
        await bench.write({"a": endless([time])}, stream=stream)
    listed = (await bench.channels())["a"]
    assert (listed["samples"], listed["end"], await latest()) == (3, BEGIN + 2 * S, [BEGIN + S])
    for time in range(BEGIN + 10 * S, last := BEGIN + 70 * S, 10 * S):
        await bench.write({"a": endless([time])}, stream=stream)
    assert await bench.fetch("a", last - S, last) == [(last - 10 * S, last, 1)]
    assert await latest() == [last - 10 * S]
    await bench.delete("a", begin=YEAR_2106)
    assert (await bench.reader.channel(bench.vehicle, "a")).end == last


@pytest.mark.parametrize(
    ("time", "unit"), [(T0, "seconds"), (T0 * 1_000, "milliseconds"), (BEGIN, None), (10_250, None)]
)
def test_a_date_in_another_unit_is_recognized(time, unit):
    assert mistaken_unit(time, time + 1, BEGIN) == unit
