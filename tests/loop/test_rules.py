import random
from dataclasses import replace
from math import inf

import pytest

from downrange_buckets.forecast import forecast
from downrange_catalog.passes.allowance import Allowance
from downrange_catalog.passes.ledger import Ledger
from downrange_formats.errors import FormatError
from downrange_formats.fprime.channels import record_frames
from downrange_formats.fprime.dictionary import ProductRecord
from downrange_formats.plans import answers
from downrange_formats.plans.packing import unpacked
from downrange_planner.script import Script
from downrange_planner.script import playback as event
from tests.loop.conftest import plan, playback

PLAY = {
    "started": 0,
    "vehicle": 1,
    "name": "day",
    "revision": 1,
    "_id": "p",
    "speed": 10,
    "start": 0,
}


def source(*activities, **settings):
    return answers.Source(plan(*activities, **settings), {})


def told(given, pending):
    script = Script(unpacked(answers.cues(given, pending)))
    shown = (at for at in range(len(script)) if script[at]["kind"] != "shared")
    return [event(PLAY, script.told(at)) for at in shown]


def generate(at, bin, size):
    return {"at": at, "type": "generate", "bin": bin, "volume": 8 * size, "duration": "1s"}


def test_the_allowance_follows_the_plan_and_stops_at_its_next_event():
    flow = [{"at": at, "type": "flow", "rate": rate} for at, rate in ((0, 800), ("10s", 1_600))]
    started, finished = told(source(*flow, playback(0, duration="20s")), [])
    allowance = Allowance.of(started, 100, 3_000)
    assert [allowance.at(t) for t in (0, 100, 100.5, 101, 101.5, 1e9)] == [
        0, 0, 500, 1_000, 2_000, 3_000
    ]  # fmt: skip
    assert allowance.grant(0, 600, 100.25) == (0, pytest.approx(0.35))
    assert allowance.grant(0, 5_000, 101.25) == (1_500, 0)
    assert allowance.grant(2_999, 600, 103) == (1, 0)
    assert allowance.grant(3_000, 600, 103) == (0, inf)
    held = replace(allowance, hold=(100.5, 120))
    assert (held.at(119), held.grant(500, 600, 119), held.at(120)) == (500, (0, 1), 3_000)
    assert Allowance.of(finished, 100, 0).grant(0, 9_000, 0) == (3_000, 0)


def test_a_pass_gets_back_only_what_it_paid_for():
    ledger = Ledger(bin_from={10: 1})
    ledger.charge("a", 9, 30)
    ledger.charge("a", 10, 50)
    assert (ledger.refund("a", 60), ledger.bins) == (60, {0: 20, 1: 0})
    assert (ledger.refund("a", 60), ledger.refund("b", 60)) == (20, 0)


def test_new_data_delays_only_the_bins_below_it():
    given = source(
        generate(0, 1, 500), playback("10s", duration="1s"), playback("20s", duration="1s"), bins=3
    )
    found = forecast(given.run_from([800, 800, 12_000]), [0, 1, 2, 2], [100, 100, 700, 800])
    assert found["t"] == pytest.approx([10.1, 10.2, 20.4, None])
    assert found["pass"] == [2, 2, 3, None]
    assert found["earliest"] == pytest.approx([10.1, 10.2, 10.9, 20.7])
    assert [(each["bytes"], each["products"]) for each in found["passes"]] == [(1000, 2), (1000, 1)]


def test_a_plan_without_passes_or_products_has_a_forecast():
    assert forecast(source(generate(0, 0, 1)).run(), [1], [10])["t"] == [None]
    assert forecast(source(playback(0, duration="1s")).run(), [], [])["passes"][0]["bytes"] == 0


def test_passes_that_would_overlap_with_less_on_board_run_as_submitted():
    goals = playback(0, volume=800), playback("1m", volume=800)
    given = answers.Source(plan(*goals), {"pending": [1_600]})
    assert len(given.run_from([80]).passes) == 2


@pytest.mark.parametrize("seed", range(40))
def test_the_forecast_is_what_a_downlink_does_with_the_played_volumes(seed):
    rng = random.Random(seed)
    queue = sorted((rng.randrange(4), rng.randint(1, 400)) for _ in range(rng.randint(1, 12)))
    activities = [playback(f"{10 * n}s", duration=f"{rng.randint(1, 999)}ms") for n in range(4)]
    activities += [
        {"at": f"{rng.randint(0, 31_000)}ms", "type": "data_rate", "rate": rng.randint(1, 9_000)},
        {"at": "15s", "type": "move", "bin": 2, "to": 0, "volume": rng.randint(1, 900)},
    ]
    given = source(*activities, bins=3, max_volume=rng.choice([9_000, 10**6]))
    pending = [8 * sum(size for own, size in queue if own == at) for at in range(4)]
    allowed = [Allowance.of(each, 0, 0).planned for each in told(given, pending) if each.reason]
    sent, expected = 0, []
    for _, size in queue:
        sent += size
        expected.append(next((n + 1 for n in range(4) if sum(allowed[: n + 1]) >= sent), None))
    found = forecast(given.run_from(pending), *zip(*queue, strict=True))
    assert found["pass"] == expected
    assert [each["bytes"] for each in found["passes"]] == allowed


def test_each_value_of_a_product_has_a_time_of_its_own():
    records = [
        ProductRecord(1, "a", [[1, 1], [1, 2**64 - 1]]),
        ProductRecord(2, "s", [{"on": True, "v": [0.5, 0.5]}, {"on": True, "v": [0.5, 1.0]}]),
        ProductRecord(3, "none", []),
        ProductRecord(4, "text", "x"),
        ProductRecord(4, "text", "x"),
    ]
    frames = record_frames(records, 100, 1, {"s": 10, "s.on": 20})
    found = {
        name: list(zip(*(frame[key].to_pylist() for key in ("beg", "end", name)), strict=True))
        for frame in frames
        for name in frame.column_names[2:]
    }
    assert found == {
        "a": [(100, 101, 1), (101, 102, 1), (102, 103, 1), (103, 104, 2**64 - 1)],
        "s.on": [(100, 120, True), (120, 140, True)],
        "s.v": [(100, 110, 0.5), (110, 120, 0.5), (120, 130, 0.5), (130, 140, 1.0)],
        "text": [(100, 101, "x"), (101, 102, "x")],
    }


@pytest.mark.parametrize(
    ("records", "time", "cause"),
    [
        ([ProductRecord(1, "_a", 1)], 0, "reserved"),
        ([ProductRecord(1, "a", 1)], 2**53, "epoch"),
        ([ProductRecord(1, "a", 1), ProductRecord(2, "a", "one")], 0, "several types"),
    ],
)
def test_records_that_cannot_be_telemetry_say_why(records, time, cause):
    with pytest.raises(FormatError, match=cause):
        record_frames(records, time, 1, {})
