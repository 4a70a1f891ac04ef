"""A run's figures, against plain Python, wherever its samples lie."""

import math
import random
from fractions import Fraction

import pytest

from downrange import RefusedError, Sample
from downrange.run_messages import Run
from downrange_telemetry.stats import stats_of
from tests.archive.rig import INTERVAL, S, steady
from tests.derived.rig import Formulas
from tests.mending.rig import T0

BEGIN = T0 * S
EDGE = -(-BEGIN // INTERVAL) * INTERVAL


def channels():
    """Five minutes across the edge of an interval."""
    chance = random.Random(1)
    odd = [math.nan, math.inf, "off", True, 3, 2.5, -math.inf]
    values = {
        "floats": [chance.uniform(-9, 9) for _ in range(300)],
        "ints": [chance.randrange(-99, 99) for _ in range(300)],
        "huge": [2**64 - 1 - chance.randrange(999) for _ in range(300)],
        "wide": [chance.choice([-1, 1]) * (2**60 + n) for n in range(299)] + [0.5],
        "overflowing": [chance.uniform(1, 1.7) * 1e308 for _ in range(300)],
        "holes": [math.nan if n % 70 == 0 else float(n) for n in range(300)],
        "odd": [chance.choice(odd) for _ in range(300)],
        "text": [chance.choice("ab") for _ in range(300)],
    }
    instants = [(BEGIN + n * S, BEGIN + n * S, n) for n in range(300)]
    slow = [(BEGIN - S, BEGIN + 999 * S, 7)]
    return {k: steady(v, BEGIN) for k, v in values.items()} | {"instants": instants, "slow": slow}


def stats(bench, begin, end, **options):
    run = Run(vehicle=bench.vehicle, name="test", begin=begin, end=end, zero=begin, notes="")
    return stats_of(bench.archived, run, **options)


def plainly(samples, begin, end, overlap):
    own = [v for b, e, v in samples if begin <= b < end or (overlap and b < begin < e)]
    numbers = [each for each in own if type(each) in (int, float) and math.isfinite(each)]
    mean = float(sum(map(Fraction, numbers)) / len(numbers)) if numbers else None
    size = max(map(abs, numbers), default=0)
    return {
        "count": len(own),
        "numbers": len(numbers),
        "min": min(numbers, default=None),
        "max": max(numbers, default=None),
        "mean": pytest.approx(mean, abs=size * 1e-14),
        "exact": True,
    }


async def test_the_figures_are_exact_in_rows_in_the_archive_and_once_retired(bench):
    await bench.write(data := channels())
    spans = [(BEGIN - 9 * S, BEGIN + 999 * S), (BEGIN + 5 * S, BEGIN + 290 * S)]
    spans += [(BEGIN + 5 * S + 1, EDGE + 50 * S + 1), (BEGIN + 7 * S, BEGIN + 7 * S + 1), (0, 1)]

    async def check():
        for span in spans:
            for overlap in False, True:
                found = await stats(bench, *span, overlap=overlap)
                by_name = {each.pop("name"): each for each in found["channels"]}
                for name, samples in data.items():
                    expected = plainly(samples, *span, overlap) | {"units": None}
                    assert by_name[name] == expected, (name, span, overlap)
                assert type(by_name["ints"]["min"]) in (int, type(None))

    await check()
    await bench.rebuild()
    await check()
    assert (await bench.retain(rows=0)).retired
    await check()
    await bench.write({"ints": (late := [(BEGIN + 6 * S + 7, BEGIN + 6 * S + 8, 1_000)])})
    data["ints"] += late
    await check()


async def test_live_samples_count_at_once_and_a_misspelt_channel_is_refused(client, vehicle):
    await client.runs.add(vehicle, "now", begin=BEGIN, end=BEGIN + 60 * S)
    assert (await client.runs.stats(vehicle, "now"))["channels"] == []
    for n in range(3):
        await client.publish(vehicle, {"volts": [Sample(BEGIN + n * S, n)]})
        [found] = (await client.runs.stats(vehicle, "now", "volts"))["channels"]
        assert (found["count"], found["max"], found["mean"]) == (n + 1, n, n / 2)
    with pytest.raises(RefusedError, match="nearest known one is 'volts'"):
        await client.runs.stats(vehicle, "now", "volts", "vots")


async def test_a_formula_counts_like_any_channel(client, vehicle):
    samples = [Sample(BEGIN + n * S, n, BEGIN + (n + 1) * S) for n in range(10)]
    await client.publish(vehicle, {"volts": samples}, stream="dump")
    await client.derived.set(vehicle, "twice", "2 * volts", units="V")
    await client.runs.add(vehicle, "part", begin=BEGIN + 2 * S, end=BEGIN + 5 * S)
    for _ in "rows", "archive":
        found = (await client.runs.stats(vehicle, "part"))["channels"]
        figures = [[each[k] for k in ("name", "count", "min", "max", "mean")] for each in found]
        assert figures == [["twice", 3, 4, 8, 6], ["volts", 3, 2, 4, 3]]
        assert found[0]["units"] == "V"
        await client.archive.wait(await client.archive.rebuild(vehicle))


async def test_where_only_means_are_left_a_formula_has_no_figures(bench):
    await bench.write({"a": [*steady(range(60), BEGIN), (BEGIN + 60 * S, BEGIN + 120 * S, 7)]})
    await Formulas(bench).set("twice", "2 * a")
    await bench.retain(rows=0, samples=0)
    found = await stats(bench, BEGIN, BEGIN + 120 * S)
    assert [(each["name"], each["max"]) for each in found["channels"]] == [
        ("a", 59),
        ("twice", None),
    ]
    assert "has no means there" in found["warnings"][1]


async def test_where_only_means_are_left_the_answer_says_so(bench):
    await bench.write({"a": steady(range(120), BEGIN), "text": steady("ab" * 60, BEGIN)})
    await bench.retain(rows=0, samples=0)
    found = await stats(bench, BEGIN, BEGIN + 120 * S)
    assert "Retention has removed samples" in found["warnings"][0]
    by_name = {each["name"]: each for each in found["channels"]}
    assert {(each["count"], each["exact"]) for each in by_name.values()} == {(None, False)}
    assert [by_name["a"][key] for key in ("min", "max", "mean")] == [0, 119, 59.5]
