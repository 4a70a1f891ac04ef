"""Plans as people write them: repeats, contacts, freed data and missed passes."""

import json
import random

import pytest

from downrange_buckets.passes import describe
from downrange_buckets.plan import PlanError, Present
from downrange_buckets.report import report
from downrange_buckets.simulation import simulate
from downrange_buckets.sizing import size
from downrange_formats.errors import FormatError
from downrange_formats.plans.contacts import read_contacts, with_contacts
from downrange_formats.plans.reading import read_plan

HEAD = "start: 2031-03-01T00:00:00Z\nduration: 1d\ndata_rate: 10\n"
FLOW = "{at: 0, type: flow, rate: 1}"
H = 3_600


def text(*activities, head=HEAD):
    return f"{head}activities: [{', '.join(activities)}]".encode()


def run(data, **options):
    return report(simulate(read_plan(data, **options)))


def spans(found):
    return [(each["beg"], each["end"]) for each in found["passes"]]


@pytest.mark.parametrize(
    ("repeat", "hours"),
    [
        ("every: 8h", [1, 9, 17]),
        ("every: 8h, count: 2", [1, 9]),
        ("every: 8h, until: 17h", [1, 9]),
        ("every: 8h, until: 2031-03-01T17:00:01Z", [1, 9, 17]),
    ],
)
def test_a_repeat_takes_its_followers_along(repeat, hours):
    passes = f"{{at: 1h, type: playback, end: 2031-03-01T02:00:00Z, name: up, {repeat}}}"
    found = run(text(FLOW, passes, "{after: up, type: delete, volume: all}"))
    assert spans(found) == [(n * H, (n + 1) * H) for n in hours]
    assert found["total"]["deleted_sent"] == pytest.approx((hours[-1] + 1) * H)
    assert run(text(FLOW, passes), off=["up"])["passes"] == []


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("duration: 1s, count: 2", "needs `every`"),
        ("duration: 1s, every: 0", "needs `every`"),
        ("duration: 1s, every: 1h, count: 2, until: 5h", "both `until` and `count`"),
        ("duration: 1s, every: 1h, until: 1m", "never run"),
        ("duration: 1us, every: 1ms", "the limit is 2,000,000"),
        ("end: 30m", "not after its start"),
        ("end: 2h, duration: 1h", "both an `end` and a `duration`"),
        ("duration: 1h, rate: -1", "negative"),
    ],
)
def test_a_wrong_repeat_or_end_is_one_error(keys, cause):
    with pytest.raises(PlanError, match=cause) as caught:
        run(text(f"{{at: 1h, type: playback, {keys}}}"))
    assert len(caught.value.problems) == 1


@pytest.mark.parametrize(
    "table",
    [
        "start,end,station,rate\n2031-03-01T01:00:00Z,2031-03-01T01:10:00Z,Troll,1.5 kbps",
        "# Passes\r\nStation;AOS (UTC);LOS (UTC);Rate (kbps)\r\n"
        "Troll;2031-03-01 01:00;2031-03-01 01:10;1,5\r\n\r\n",
        '"Access","Start Time (UTCG)","Stop Time (UTCG)","Site","rate_mbps"\n'
        "1,1 Mar 2031 01:00:00.000,1 Mar 2031 01:10:00.000,Troll,0.0015",
        "begin\tstop\tground_station\tdata rate\n"
        "2031-060T01:00:00\t2031-03-01T02:10+01:00\tTroll\t1500",
    ],
)
def test_contacts_as_they_are_given(table):
    start = 1_930_093_200 * 10**6
    assert read_contacts(table) == [(start, start + 600 * 10**6, "Troll", 1_500)]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("from,to\n", "columns start and end"),
        ("start,end\n01/02/2031 10:00,01/02/2031 11:00", "line 2.*not a time"),
        ("start,end\n2031-03-02,2031-03-01", "does not end after"),
        ("start (CET),end (CET)\n2031-03-01,2031-03-02", "give UTC"),
    ],
)
def test_wrong_contacts(table, cause):
    with pytest.raises(FormatError, match=cause):
        read_contacts(table)


def test_contacts_share_one_link_and_have_their_own_rates(tmp_path):
    rows = ("01", "03", "A", 2), ("02", "04", "B", ""), ("02", "03", "C", 5)
    lines = [f"2031-03-01T{a}:00Z,2031-03-01T{b}:00Z,{at},{rate}" for a, b, at, rate in rows]
    (tmp_path / "up.csv").write_text("\n".join(["start,end,station,rate", *lines]), "utf-16")
    plan = text(
        FLOW, "{after: contact, type: delete, volume: all}", head=f"{HEAD}contacts: up.csv\n"
    )
    with pytest.raises(PlanError, match="did not come with the plan"):
        run(plan)
    found = run(whole := with_contacts(plan, None, tmp_path))
    assert spans(found) == [(H, 3 * H), (3 * H, 4 * H)]
    assert [(e["station"], e["capacity"]) for e in found["passes"]] == [("A", 4 * H), ("B", 10 * H)]
    assert "it lies within an earlier contact" in found["not_run"].values()
    assert [each["station"] for each in run(whole, off=["A"])["passes"]] == ["B"]


def test_sizing_says_what_freeing_would_save_and_which_passes_are_worst():
    hours = 2, 4, 10, 13, 22
    data = text(FLOW, *(f"{{at: {n}h, type: playback, duration: 2h, name: h{n}}}" for n in hours))
    kept = size(read_plan(data), "recorder")
    assert (kept["value"], kept["if_freed"]) == (24 * H, 7 * H)
    for miss, needed, worst in (1, 10, ["h13"]), (2, 16, ["h10", "h13"]), (9, 24, None):
        found = size(read_plan(data, free_sent=True), "recorder", miss=miss)
        assert (found["value"], found["if_freed"]) == (needed * H, None)
        assert [each["name"] for each in found["worst"]] == (worst or [f"h{n}" for n in hours])


@pytest.mark.parametrize("seed", range(20))
def test_freeing_conserves_bits_and_keeps_within_the_recorder(seed):
    chance = random.Random(seed)
    flows = [
        f"{{at: {chance.randrange(24)}h, type: flow, bin: {chance.randrange(3)}, "
        f"rate: {chance.randrange(-2, 12)}}}"
        for _ in range(8)
    ]
    passes = "{at: 1h, type: playback, duration: 3h, every: 5h}"
    found = run(text(*flows, passes), bins=3, max_volume=20_000, free_sent=True)
    assert found["total"]["peak"] <= 20_000.001
    for each in found["bins"]:
        assert each["held"] == each["unsent"]
        assert each["deleted_sent"] == each["downlinked"]
        assert each["generated"] == pytest.approx(each["downlinked"] + each["lost"] + each["held"])


@pytest.mark.parametrize(
    ("present", "bits"),
    [
        (Present(5 * H), 4 * H),
        (Present(5 * H, [7]), H + 7),
        (Present(5 * H, [7], 4 * H), 2 * H + 7),
    ],
)
def test_a_run_goes_on_from_what_is_really_pending(present, bits):
    plan = read_plan(text(FLOW, "{at: 1h, type: playback, duration: 1h, every: 4h, count: 2}"))
    [later] = simulate(plan, present=present).passes
    assert describe(later, 2)["volume"] == pytest.approx(bits)


def test_other_subsystems_make_one_error_or_do_not_run():
    activities = [
        {"id": n, "type": f"Slew{n % 5}", "start_offset": "1:00:00"} for n in range(1, 241)
    ]
    own = {"id": 0, "type": "GenerateData", "start_offset": "1:00:00"}
    activities.append(own | {"arguments": {"volume": 1_000, "duration": 10**6}})
    data = json.dumps({"start_time": "2031-03-01", "duration": "9:00:00", "activities": activities})
    with pytest.raises(PlanError, match=r"1 error:\s+240 activities .* --skip-unknown"):
        run(data.encode())
    found = run(data.encode(), skip_unknown=True)
    assert (found["total"]["generated"], len(found["not_run"])) == (1_000, 240)
