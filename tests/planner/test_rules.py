"""The rules of the bucket model, and the places where Aerie's Java model departs from them."""

import json
import os
from pathlib import Path

import pytest

from downrange_buckets import PlanError
from tests.planner.plans import aerie, capacity, delete, flow, generate, link, move, playback, run

RECORDED = (
    "anchors capacity-cut delete duration-goal overwrite reprioritize sample-plan volume-goal"
)
HELD = generate(0, volume=1000, duration=1)


@pytest.mark.parametrize("name", RECORDED.split())
def test_a_plan_recorded_from_aerie_matches(name):
    default = Path(__file__).parents[3] / "shared" / "data"
    folder = Path(os.environ.get("DOWNRANGE_TEST_DATA", default)) / "plans"
    if not folder.is_dir():
        pytest.skip("no recorded Aerie plans: set DOWNRANGE_TEST_DATA to the folder that has them")
    expected = json.loads((folder / f"{name}.expected.json").read_text())
    config = expected["config"]
    found = run(
        (folder / f"{name}.json").read_bytes(),
        *(each["t"] for each in expected["at"]),
        bins=config["bins"],
        max_volume=config["initialMaxVolume"],
        data_rate=config["initialDatarate"],
    )
    for ours, theirs in zip(found["at"], expected["at"], strict=True):
        for side in "onboard", "ground":
            assert ours[side] == pytest.approx(theirs[side], abs=1, rel=0)
    for identity, span in expected["spans"].items():
        assert found["spans"][identity] == pytest.approx(span, abs=0.001)


def case(name, activities, t, onboard=None, ground=None, spans=None, **settings):
    return pytest.param(aerie(*activities, **settings), t, onboard, ground, spans or {}, id=name)


DEPARTURES = [
    case(
        "deleted-data-is-not-played-back",
        [HELD, delete(2, volume=600, limitToSentData=False), playback(5, duration=50)],
        100,
        ground=[400, 0],
    ),
    case("rate-0-stops-a-standing-rate", [flow(0, rate=10), flow(50, rate=0)], 100, [500, 0]),
    case(
        "a-standing-rate-adds-to-generation",
        [generate(0, rate=100, duration=20), flow(10, rate=10)],
        30,
        [2200, 0],
    ),
    case(
        "a-move-always-fits",
        [generate(0, volume=800, duration=1), move(5, bin=0, newBin=1, volume=500)],
        10,
        [300, 500],
        max_volume=1000,
    ),
    case("rate-and-volume", [generate(0, rate=100, volume=250)], 9, [250, 0], None, {1: [0, 2.5]}),
    case("volume-over-2.5-s", [generate(0, volume=250, duration=2.5)], 9, [250, 0]),
    case("playback-of-2.5-s", [HELD, playback(5, duration=2.5)], 9, None, [250, 0], {2: [5, 7.5]}),
    case("delete-is-instant", [HELD, delete(5, volume=600, limitToSentData=False)], 5.5, [400, 0]),
    case("move-is-instant", [HELD, move(5, volume=600)], 5.5, [400, 600], None, {2: [5, 5]}),
    case("volume-left-out", [generate(0, rate=100, duration=10)], 50, [1000, 0]),
    case("duration-left-out", [generate(0, rate=100, volume=1000)], 50, [1000, 0]),
    case("rate-0-lasts", [generate(0, rate=0, duration=20)], 50, [0, 0], None, {1: [0, 20]}),
    case(
        "playbacks-back-to-back",
        [HELD, playback(20, duration=5), playback(25, duration=3)],
        50,
        ground=[800, 0],
        spans={2: [20, 25], 3: [25, 28]},
    ),
    case("the-higher-id-wins", [flow(0, rate=7, id=9), flow(0, rate=3, id=4)], 10, [70, 0]),
]
RULES = [
    case(
        "a-full-store-overwrites-unsent-data-first",
        [
            generate(0, bin=1, volume=1000, duration=1),
            playback(1, duration=4),
            generate(10, volume=500, duration=5),
            playback(20, duration=50),
        ],
        99,
        [500, 500],
        [500, 500],
        max_volume=1000,
    ),
    case(
        "a-cut-takes-sent-data-first",
        [HELD, playback(1, duration=4), capacity(9, volume=600), playback(20, duration=50)],
        99,
        [600, 0],
        [1000, 0],
    ),
    case(
        "refused-inflow-is-never-played-back",
        [flow(0, rate=50), playback(0, duration=100)],
        100,
        [1000, 0],
        [1000, 0],
        max_volume=1000,
    ),
    case(
        "a-caught-up-bin-passes-the-spare-on",
        [flow(0, rate=30), generate(0, bin=1, rate=900, duration=1), playback(0, duration=10)],
        10,
        ground=[300, 700],
    ),
    case(
        "a-drain-keeps-no-debt",
        [HELD, flow(1, rate=-100), flow(50, rate=1), generate(60, rate=-5, duration=1)],
        60,
        [10, 0],
    ),
    case(
        "a-move-onto-itself-sends-again",
        [HELD, playback(1, duration=50), move(20, bin=0, newBin=0, volume=300)],
        99,
        [1000, 0],
        [1300, 0],
    ),
    case("all-three-options", [generate(0, rate=10, volume=50, duration=9)], 9, spans={1: [0, 5]}),
    case(
        "a-rate-change-acts-in-mid-pass",
        [HELD, playback(1, volume=500), link(2, rate=200)],
        9,
        spans={2: [1, 4]},
    ),
    case(
        "no-goal-overlaps-nothing",
        [playback(0, volume=5), playback(1), playback(2, volume=0), playback(3, duration=0)],
        9,
        spans={1: [0, None], 2: [1, 1], 3: [2, 2], 4: [3, 3]},
    ),
    case(
        "a-released-activity-joins-those-waiting",
        [generate(0, rate=0, duration=5), flow(5, rate=1, id=7), flow(0, rate=2, after=1, id=3)],
        15,
        [10, 0],
    ),
    case(
        "the-last-instant-counts",
        [generate(0, volume=7, duration=100), move(100, volume=3)],
        100,
        [4, 3],
        spans={1: [0, 100]},
    ),
]


@pytest.mark.parametrize(("plan", "t", "onboard", "ground", "spans"), DEPARTURES + RULES)
def test_the_right_value(plan, t, onboard, ground, spans):
    found = run(plan, t)
    assert onboard in (None, found["at"][0]["onboard"])
    assert ground in (None, found["at"][0]["ground"])
    assert {identity: found["spans"][str(identity)] for identity in spans} == spans


@pytest.mark.parametrize(
    ("activities", "cause"),
    [
        ([HELD, delete(5, volume=-300)], "volume is negative"),
        ([HELD, playback(5, volume=200, duration=5)], "both a volume goal and a duration goal"),
        ([playback(0, duration=50), playback(5, duration=1)], "playback 1, which began at 0 s"),
        ([playback(0, volume=50), playback(5, duration=1)], "still open"),
        ([HELD, generate(5, rate=1)], "two of rate, volume and duration"),
        ([HELD, generate(5, rate=-1, volume=5)], "negative rate"),
        ([HELD, generate(5, rate=0, volume=5)], "never end"),
        ([HELD, generate(5, rate=1, duration=-5)], "duration is negative"),
        ([HELD, capacity(5, volume=-1)], "negative"),
        ([HELD, link(5, rate=-1)], "negative"),
        ([HELD, flow(5, rate=1e300)], "out of range"),
        ([HELD, flow(5, rte=1)], "did you mean rate"),
        ([HELD, flow(5, rate="fast")], "not a number"),
        ([HELD, flow(5, bin=-1)], "no bin -1"),
        ([HELD, move(5, newBin=2)], "no bin 2"),
        ([HELD, flow(5) | {"type": "GenerateDta"}], "did you mean GenerateData"),
        ([flow(0, id=2), flow(5, id=2)], "same id"),
        ([generate(0, rate=1, duration=6), flow(-1, after=1)], "before the end of activity 1"),
    ],
)
def test_an_error_names_its_activity(activities, cause):
    with pytest.raises(PlanError) as caught:
        run(aerie(*activities))
    [problem] = caught.value.problems
    assert (problem.id, problem.t) == (2, 5)
    assert cause in problem.cause


def test_all_errors_come_at_once():
    plan = aerie(
        playback(0, duration=10),
        playback(5, duration=15),
        playback(15, duration=10),
        flow(1, along=5),
        flow(1, along=4),
        flow(1, along=99),
        flow(2, after=1),
        flow(-3, along=7),
        delete(3, bin=7, volume=-1),
        flow(0) | {"start_offset": "soon"},
    )
    with pytest.raises(PlanError) as caught:
        run(plan)
    assert [(each.id, each.t) for each in caught.value.problems] == [
        *((2, 5), (3, 15), (4, None), (5, None), (6, None)),
        *((8, 9), (9, 3), (9, 3), (10, None)),
    ]
    assert "activity 9 (DeleteData) at 3 s: the volume is negative" in str(caught.value)


def test_a_wrong_setting_hides_no_other_error():
    with pytest.raises(PlanError) as caught:
        run(aerie(link(5, rate=-1), max_volume=-1))
    assert list(map(str, caught.value.problems)) == [
        "the capacity is negative (-1)",
        "activity 1 (SetPlaybackDataRate) at 5 s: the rate is negative (-1)",
    ]


def test_what_does_not_run_has_no_span():
    found = run(
        aerie(
            flow(-5),
            flow(6, along=1),
            flow(101),
            playback(0, volume=10**9),
            flow(0, after=4),
            generate(0, rate=1) | {"enabled": False},
            flow(3, along=6),
            flow(3, after=6),
            flow(9) | {"metadata": {"enabled": False}},
            flow(9),
        ),
        off=[10],
    )
    assert found["spans"] == {"2": [1, 1], "4": [0, None], "7": [3, 3]}
    assert sorted(map(int, found["not_run"])) == [1, 3, 5, 6, 8, 9, 10]


@pytest.mark.parametrize("start", [0, 0.1, 315_000_000.7])
def test_rounding_decides_no_overlap(start):
    # Three thirds of a second, and a link of 0.3 that carries flows of 0.1 and 0.2.
    def plan(gap):
        return aerie(
            generate(start, volume=1, duration=0.1),
            playback(start + 1, volume=0.1),
            playback(0, after=2, volume=0.1),
            playback(0, after=3, volume=0.1),
            playback(start + 2 + gap, duration=1),
            seconds=start + 9,
            data_rate=0.3,
        )

    assert run(plan(0))["spans"]["4"][1] == start + 2
    with pytest.raises(PlanError, match="still open"):
        run(plan(-1e-6))


def test_rounding_loses_nothing_and_ends_a_goal():
    thirds = [generate(0, bin=n % 2, volume=1000, duration=d) for n, d in enumerate((3, 7, 11))]
    found = run(aerie(*thirds, playback(0, volume=3000), max_volume=3000, data_rate=700))
    assert (found["losses"], found["spans"]["4"], found["total"]["peak"]) == ([], [0, 11], 3000)


def test_a_long_chain_of_anchors():
    chain = [flow(0.001, along=n + 1) for n in range(1, 5000)]
    assert run(aerie(*chain, flow(0)))["spans"]["1"] == [4.999, 4.999]
