"""Both Aerie exports, and the short form."""

import gzip
import json
from fractions import Fraction

import pytest

from downrange_buckets import PlanError
from downrange_buckets import plan as limits
from downrange_formats.errors import FormatError
from downrange_formats.plans import packing, units
from downrange_formats.plans.reading import read_plan
from tests.planner.plans import SHORT, aerie, flow, generate, run


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [
        (units.parse_interval, "1 day, 2:00:00", 93_600),
        (units.parse_interval, "-1 day, 18:00:00", -21_600),
        (units.parse_interval, "-1 days -02:00:00", -93_600),
        (units.parse_interval, "-00:00:00.250", -0.25),
        (units.parse_interval, "2 days", 172_800),
        (units.parse_interval, "100:00:00.1", Fraction(3_600_001, 10)),
        (units.parse_seconds, "1d 2h30m", 95_400),
        (units.parse_seconds, "-1.5 hours", -5400),
        (units.parse_seconds, "1:30:00", 5400),
        (units.parse_volume, "6 Gb", 6 * 10**9),
        (units.parse_volume, "1.5KiB", 12_288),
        (units.parse_volume, "1e10", 10**10),
        (units.parse_rate, "2 Mbps", 2 * 10**6),
        (units.parse_rate, "1 kB/s", 8000),
        (units.parse_rate, "1 Mb/d", Fraction(10**6, 86_400)),
    ],
)
def test_units(parse, text, value):
    assert parse(text) == value


@pytest.mark.parametrize(
    ("parse", "text"),
    [
        *((units.parse_volume, each) for each in ("6 gb", "2 Mbps", "1,5 Gb", "nan", "1e999")),
        *((units.parse_rate, each) for each in ("2 Mb", "2 Mb/x")),
        *((units.parse_seconds, each) for each in ("600", "1:30", "3 h 5", "")),
        (units.parse_interval, "1 mon"),
    ],
)
def test_what_is_unclear_is_refused(parse, text):
    with pytest.raises(FormatError):
        parse(text)


def test_the_short_form():
    found = run(SHORT, 86_400)
    assert found["at"][0]["onboard"] == [691.2e6, 0, 4.8e9]
    assert found["spans"]["5"] == [31_500, 31_500]
    assert found["not_run"] == {"7": "it is switched off"}
    assert [each["name"] for each in found["bins"]] == ["housekeeping", "events", "survey"]


def test_yaml_misreads_nothing():
    found = run(
        "start: 2031-03-01\nend: 2031-03-02\nbins: [no, {name: on, initial: 1 kb}]\nactivities:\n"
        "- &a {id: 010, at: 1:00:00, type: GenerateData, bin: no, rate: 1e3, duration: 2s}\n"
        "- {<<: *a, id: 4, at: '2031-03-01T12:00:00Z'}\n"
        "- {after: end, at: -1h, type: move, bin: no, to: on, volume: 1 kb}\n",
        86_400,
    )
    assert found["spans"] == {"10": [3600, 3602], "4": [43_200, 43_202], "5": [82_800, 82_800]}
    assert found["at"][0]["onboard"] == [3000, 2000]


@pytest.mark.parametrize("text", [SHORT, aerie(flow(0, rate=3)).decode()], ids=["yaml", "json"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252", "gzip"])
def test_a_file_reads_however_it_was_saved(text, encoding):
    text = text.replace("Survey day", "Journée").replace("test", "Journée")
    saved = text.replace("\n", "\r\n")
    data = gzip.compress(saved.encode()) if encoding == "gzip" else saved.encode(encoding)
    assert run(data, 50) == run(text, 50)


def test_what_editors_and_scripts_leave_behind():
    assert run(SHORT.replace("duration: ", "duration:\N{NO-BREAK SPACE}")) == run(SHORT)
    assert run(aerie(flow(1, id=7.0, bin=1.0)))["spans"] == {"7": [1, 1]}
    with pytest.raises(PlanError, match=r"line 1: .* save the file as UTF-8$"):
        run(SHORT.replace("Survey day", "Обзорный день").encode("cp1251"))


def test_options_beat_the_file_and_the_file_beats_the_defaults():
    export = json.loads(aerie(max_volume=5, data_rate=6, bins=3))
    plan = read_plan(json.dumps(export).encode(), max_volume=0)
    assert (len(plan.bins), plan.max_volume, plan.data_rate) == (3, 0, 6)
    del export["simulation_arguments"], export["duration"]
    plan = read_plan(json.dumps(export | {"end_time": "2031-03-01T02:00:00+01:00"}).encode())
    assert (len(plan.bins), plan.max_volume, plan.data_rate, plan.duration) == (2, 1e10, 1e4, 3600)


@pytest.mark.parametrize("absent", [None, {"present": False, "value": 7}])
def test_an_absent_option(absent):
    plan = aerie(generate(0, rate={"present": True, "value": 2}, volume=absent, duration=10))
    assert run(plan)["total"]["generated"] == 20


def test_all_errors_of_a_short_plan_come_at_once():
    wrong = SHORT.replace("data_rate: 2", "datarate: 2").replace("6 Gb", "6 Gbps")
    wrong = wrong.replace("bin: events, rate", "bin: science, rate").replace("20h", "8h 5m")
    with pytest.raises(PlanError) as caught:
        run(wrong)
    assert [each.id for each in caught.value.problems] == [None, 2, 3, 6]
    assert "did you mean data_rate" in str(caught.value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("[1]", "not a plan"),
        ("{}", "needs `activities`"),
        ('{"start_time": "2031-03-01", "activities": []}', "`end_time` or a `duration`"),
        ('{"start_time": "2031-03-01",\n "activities": [', "line 2"),
        (aerie(seconds=0).decode(), "must end after it starts"),
        ("a: b: c", "line 1"),
        ("duration: 1h\nactivities: [{at: 0, type: playback, volume: all}]", "only a delete"),
        ("duration: 1h\nduration: 2h", "stands twice"),
        ("duration: 1h\nbins: [a, a]\nactivities: []", "two bins"),
        ("duration: 1h\nbins: 10001\nactivities: []", "10,000"),
        ("bins: " + "[" * 100_000, "nesting"),
        ("bins: " + "[" * 200 + "]" * 200, "limit of 64"),
        ("bins: " + "[{name: a, bins: " * 65 + "[]" + "}]" * 65, "64"),
        (
            "a0: &a0 [x, x]\n"
            + "".join(
                f"a{n + 1}: &a{n + 1} [{{bins: *a{n}}}, {{bins: *a{n}}}]\n" for n in range(40)
            )
            + "bins: *a40",
            "more than 10,000 bins",
        ),
    ],
    ids=lambda each: each[:20],
)
def test_a_wrong_file_is_refused(text, cause):
    with pytest.raises(PlanError) as caught:
        run(text)
    assert cause in str(caught.value)


def test_past_a_limit_nothing_is_parsed(monkeypatch):
    unparsable = b'{"activities": [' + b'"start_offset"' * (limits.MAX_ACTIVITIES + 1)
    with pytest.raises(PlanError, match="the limit is 2,000,000"):
        read_plan(unparsable)
    monkeypatch.setattr(packing, "MAX_PLAN_BYTES", 1000)
    with pytest.raises(PlanError, match="which is the limit"):
        read_plan(gzip.compress(b" " * 1001))
