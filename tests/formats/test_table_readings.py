"""Tables as loggers and other tools write them: the right samples, or a word about the doubt."""

import io
import json
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from downrange_formats import text
from downrange_formats.errors import FormatError
from downrange_formats.formulas import guard_value, unguard_values
from downrange_formats.preview import SampleTally, Table
from downrange_formats.tables import TableOptions, batches, detect_format
from downrange_formats.times import parse_time
from tests.formats.test_tables import batches_of, parquet, samples_in

CASES = Path(__file__).parent / "cases"
S, HOUR = 10**6, 3600 * 10**6
NOON, A, B = parse_time("2026-03-01T12:00Z"), "2026-03-01T12:00:00Z", "2026-03-01T12:00:01Z"
DAY = {"epoch": "2026-03-01"}
BERLIN = {"timezone": "Europe/Berlin"}


def case(name):
    return (CASES / name).read_bytes()


def understand(data, **options):
    """Each channel's times and values in the file's order, and the preview."""
    data = data.encode() if isinstance(data, str) else data
    table = Table(io.BytesIO(data), detect_format("", data), TableOptions(**options))
    found = {}
    for batch in table.read():
        for name, beg, _, value in samples_in(batch):
            found.setdefault(name, []).append((beg, value))
    return found, table.preview()


def values(data, **options):
    found = understand(data, **options)[0]
    return {
        name: [value for _, value in sorted(own, key=lambda s: s[0])] for name, own in found.items()
    }


def times(data, **options):
    return [beg for beg, _ in next(iter(understand(data, **options)[0].values()))]


def warnings(data, **options):
    return " ".join(understand(data, **options)[1]["warnings"])


@pytest.fixture(params=[1, 250_000], ids=["row by row", "at once"])
def _any_batches(request, monkeypatch):
    monkeypatch.setattr(batches, "BATCH_SAMPLES", request.param)


def test_the_preview_says_what_was_understood():
    _, preview = understand("Time (ms),v,mode\n,[V],\n500,1.5,A!\n1500,2,\n", epoch=A)
    assert preview["time"].items() >= {"field": "Time (ms)", "unit": "ms", "zone": "UTC"}.items()
    assert parse_time(preview["time"]["epoch"]) == NOON
    assert (preview["beg"], preview["end"]) == (NOON + S // 2, NOON + 3 * S // 2)
    assert preview["channels"] == [
        {"name": "v", "type": "float", "units": "V", "samples": 2},
        {"name": "mode", "type": "text", "units": None, "samples": 1},
    ]
    assert preview["warnings"] == []


@pytest.mark.parametrize(
    ("data", "said", "settled_by"),
    [
        (case("csv-elapsed-lands-in-1970/one.csv"), "lie in 1970.*--epoch", DAY),
        (
            case("csv-boot-clock-read-as-unix/boot.csv"),
            "1989.*--time-unit",
            DAY | {"time_unit": "us"},
        ),
        ("time,x\n1600000000,1\n1600004000,2\n", "from the boot", {"time_unit": "s"}),
        (
            case("csv-boot-clock-read-as-unix/since1904.csv"),
            "1904.* 2026-01-01.*--epoch",
            {"time_unit": "s", "epoch": "1904-01-01"},
        ),
        ("time_ms,x\n1772366400,1\n", "says ms.* in s.*--time-unit", {"time_unit": "s"}),
        ('{"time_s": 5, "x": 1}', "lie in 1970", DAY),
        (f"time,x\n{A},71F\n{B},72F\n", "--loose-numbers", {"loose_numbers": True}),
        (f"time,x\n{A},(3.5)\n{B},2\n", "--loose-numbers", {"text": ["x"]}),
        (f"time,x\n{A},950 mV\n{B},1.02 V\n", "different units", {"text": ["x"]}),
        (f"time,rail_id,x\n{A},1,28\n{A},2,5\n", "one instant.*--series", {"series": ["rail_id"]}),
        (f"time,host,x\n{A},a,28\n{B},b,5\n", "--series 'host'", {"series": ["host"]}),
        (
            "\n".join(json.dumps({"time": t, "device": t[-2], "x": 1}) for t in (A, B)),
            "--series 'device'",
            {"series": ["device"]},
        ),
        ("Series;Time;Value\nv;2026-03-01 12:00:00;1\n", "Grafana.*--timezone", BERLIN),
        (case("lvm-header/a.lvm"), "LabVIEW.*--timezone", BERLIN),
        (
            case("csv-clock-passes-midnight/a.csv").replace(b"time", b"t"),
            None,
            DAY | {"one_day": True},
        ),
    ],
)
def test_a_doubt_is_told_with_the_option_that_settles_it(data, said, settled_by):
    assert re.search(said or "--one-day", warnings(data, **({} if said else DAY)))
    assert said is None or warnings(data, **settled_by) == ""
    assert "--one-day" not in warnings(data, **settled_by)


@pytest.mark.parametrize("step", [1, 600, 3600, 86_400])
def test_unix_time_is_not_doubted(step):
    assert warnings("time,x\n" + "".join(f"{1772366400 + n * step},1\n" for n in range(4))) == ""


LATER = [NOON + 5_250_000]
TIMES = [
    (case("csv-elapsed-lands-in-1970/ns.csv"), {}, [NOON + S // 4, NOON + 5 * S // 4]),
    (case("csv-zone-in-header/a.csv"), {}, [NOON - 2 * HOUR]),
    (case("csv-zone-in-header/b.csv"), {}, [NOON + 5 * HOUR]),
    (case("csv-zone-in-header/a.csv"), {"timezone": "UTC"}, [NOON]),
    ("Time [Europe/Berlin],x\n2026-03-01 13:00,1", {}, [NOON]),
    ("Date (GMT+1),Time,x\n2026-03-01,13:00,1", {}, [NOON]),
    ("Time,x\nUTC+01:00,V\n2026-03-01 13:00,1", {}, [NOON]),
    (f"Time (CST),x\n{A},1", {}, [NOON]),
    ("Time (UTC+2),x\n14:00:00,1", DAY, [NOON]),
    ("time,x\n13:00:00,1", DAY | BERLIN, [NOON]),
    (case("csv-other-time-forms/dashes.csv"), {"time_format": "%Y-%m-%d--%H-%M-%S-%f"}, LATER),
    ("t,x\n2026-3-1--12-0-0-5,1", {"time_format": "%Y-%m-%d--%H-%M-%S-%L"}, [NOON + 5000]),
    (case("csv-other-time-forms/compact.csv"), {"time_format": "%Y%m%d%H%M%S"}, [NOON + 5 * S]),
    ("at,x\n12h00,1", DAY | {"time_format": "%Hh%M"}, [NOON]),
    ("d,t,x\n010326,1300+0100,1", {"time_format": "%d%m%y %H%M%z", "time_column": "d+t"}, [NOON]),
    (case("csv-other-time-forms/parts.csv"), {}, LATER),
    (case("csv-other-time-forms/parts.csv"), {"time_column": "Year+Month+Day+Time"}, LATER),
    ("year,month,day,hour,minute,second,x\n2026,3,1,12,0,5.25,1", {}, LATER),
    ("Year,DOY,Hour,x\n2026,60,12,1", {}, [NOON]),
    ('{"year":2026,"month":3,"day":1,"hour":12,"x":1}', {}, [NOON]),
    (parquet({"year": [2026], "month": [3], "day": [1], "hour": [12], "x": [1]}), {}, [NOON]),
    ("time,year,month,day\n1.5,2020,1,1", {"time_unit": "s", "epoch": A}, [NOON + 3 * S // 2]),
    (case("csv-other-time-forms/minutes.csv"), {"epoch": A}, [NOON + 90 * S]),
    ("time,x\n0.5,1", {"epoch": A, "time_unit": "h"}, [NOON + HOUR // 2]),
    (f"time,t_min\n{A},1", {}, [NOON]),
]


@pytest.mark.parametrize(("data", "options", "expected"), TIMES)
def test_times(data, options, expected):
    assert times(data, **options) == expected


@pytest.mark.usefixtures("_any_batches")
@pytest.mark.parametrize(
    ("clocks", "hours"),
    [
        ("23 00 01", [23, 24, 25]),
        ("22 06 14 22 06", [22, 30, 38, 46, 54]),
        ("01 23", [1, 23]),
        ("10 09", [10, 9]),
    ],
)
def test_times_of_day_go_on_into_the_next_day(clocks, hours):
    rows = [f"{hour}:00:00,{name},1\n" for name in "ab" for hour in clocks.split()]
    found, _ = understand("time,channel,value\n" + "".join(rows), **DAY)
    assert found == {name: [(NOON + (hour - 12) * HOUR, 1) for hour in hours] for name in "ab"}


def test_a_late_row_stays_before_midnight():
    found = times("time,x\n23:59:58,1\n00:00:00,1\n23:59:59,1\n00:00:01,1\n", **DAY)
    assert found == [NOON + 12 * HOUR + n * S for n in (-2, 0, -1, 1)]


def test_rows_above_a_fault_keep_their_day():
    found = []
    with pytest.raises(FormatError, match="line 4"):
        for batch in batches_of("time,x,\n23:00:00,1\n01:00:00,2\n02:00:00,3,4\n", **DAY):
            found += [beg for _, beg, _, _ in samples_in(batch)]
    assert found == [NOON + 11 * HOUR, NOON + 13 * HOUR]


@pytest.mark.usefixtures("_any_batches")
@pytest.mark.parametrize("form", ["wide", "long", "json", "parquet", "newest first"])
@pytest.mark.parametrize("minutes", [30, 60])
def test_the_order_of_the_rows_settles_the_repeated_hour(form, minutes):
    start = datetime(2026, 10, 24, 23, 20, tzinfo=UTC)
    moments = [start + timedelta(minutes=n * minutes) for n in range(7)]
    moments = moments[::-1] if form == "newest first" else moments
    local = [f"{each.astimezone(ZoneInfo('Europe/Berlin')):%F %T}" for each in moments]
    data = {
        "long": "time,channel,value\n" + "".join(f"{t},{c},1\n" for t in local for c in "xy"),
        "json": "\n".join(json.dumps({"time": each, "x": 1}) for each in local),
        "parquet": parquet({"time": local, "x": [1] * 7}),
    }.get(form, "time,x\n" + "".join(f"{each},1\n" for each in local))
    assert times(data, **BERLIN) == list(map(parse_time, moments))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ("Time (CST),x\n2026-03-01 12:00,1", {}, "names a zone that is not clear.*--timezone"),
        ("time,x\n2026-03-29 02:30,1", BERLIN, "never came"),
        ("time,x\n2026-10-25 02:10,1\n2026-10-25 02:40,1", BERLIN, "line 2.*does not tell"),
        (case("csv-other-time-forms/dashes.csv"), {}, "--time-format"),
        ("time,x\n1,1", {"time_format": "%H:%M"}, "does not fit --time-format"),
        ("time,x\n1,1", {"time_format": "%d %H"}, "needs a year, a month and a day"),
        ("time,x\n1,1", {"time_format": "%Q"}, "must be like"),
        (case("csv-no-header/units.tsv"), {}, "no header.*--names"),
        (case("csv-no-header/a.tsv"), {"time_column": "1", "time_unit": "s"}, "no header"),
        (case("csv-no-header/a.tsv"), {"names": ["time", "a", "b", "c"]}, "4 names.* 3 cells"),
        (case("csv-no-header/a.tsv"), {"names": ["time_s", "a"]}, "beyond the header"),
        (f"time,a,time,b\n{A},1,{B},2", {}, "several columns are named 'time'"),
        (f"time,a\n{A},1", {"series": ["b"]}, "no column is named 'b': give --series"),
        (case("lvm-header/a.lvm").replace(b"Time\tTime", b"Hz\tHz"), {}, "X is 'Hz'"),
        (case("csv-influx-annotated/a.csv").replace(b"1.5", b"x"), {}, "line 6.*not a double"),
    ],
)
def test_what_cannot_be_read_rightly_is_refused(data, options, message):
    with pytest.raises(FormatError, match=message):
        understand(data, **options)


ELAPSED = {"time_unit": "s", "epoch": A}
INFLUX = """#group,false,false,true,false,false,true,true,true
#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,{},string,string,string
#default,_result,,,,,,,
,result,table,_start,_time,_value,_field,_measurement,rail
"""
SEGMENT = "Time\t12:00:0{0}\nX0\t{0}\n***End_of_Header***\nX_Value\tF\tComment\n{0}\t1,{0}\n\n"
VALUES = [
    (case("csv-hex-column/a.csv"), {}, {"flags_hex": ["7b2", "400", "2e3", "9E1"]}),
    (f"time,x,y\n{A},2e3,ERR\n{B},400,5", {}, {"x": [2000.0, 400], "y": ["ERR", 5]}),
    (f"time,x\n{A},2e3\n{B},400", {"text": ["x"]}, {"x": ["2e3", "400"]}),
    (
        f"time,channel,value\n{A},r,2e3\n{A},v,2e3\n{A},u,5 V\n{B},r,c9",
        {},
        {"r": ["2e3", "c9"], "v": [2000.0], "u": [5]},
    ),
    (
        case("csv-numbers-with-units-become-text/a.csv"),
        {},
        {"temp": [61.5, 62.5], "volts": [28.1, 27.9]},
    ),
    (f"time;x\n{A};-1,5 °C\n{B};2,25 °C", {}, {"x": [-1.5, 2.25]}),
    (f"time,x,y\n{A},(3.5),3-\n{B},2,4", {"loose_numbers": True}, {"x": [-3.5, 2], "y": [-3, 4]}),
    (f"time,fix\n{A},2D\n{B},3D", {}, {"fix": ["2D", "3D"]}),
    (
        b"Logger 1\nData:\n" + case("csv-no-header/units.tsv"),
        ELAPSED | {"names": ["time", "h", "t", "v"]},
        {"h": [4, 6, 9], "t": [71.5, 71.4, 71.3], "v": [9.2, 9.1, 9.0]},
    ),
    ("t,old\n0,1", ELAPSED | {"names": ["time", "new"]}, {"new": [1]}),
    (
        case("csv-repeated-column-name/a.csv"),
        ELAPSED,
        {"version": [6, 6], "altitude": [210.5, 212.0], "speed": [0.0, 15.0]}
        | {"latitude": [40.1, 40.1], "altitude.1": [215.0, 215.0]},
    ),
    (f"time,a,a,a.1\n{A},1,2,3", {}, {"a": [1], "a.2": [2], "a.1": [3]}),
    (case("csv-series-merged/rows.csv"), {}, {"volts": [28.0], "heat": [-40.0]}),
    (
        case("csv-series-merged/tags.csv"),
        {},
        {"power.rail=a.volts": [28.0], "power.rail=b.volts": [5.0]},
    ),
    (
        case("csv-series-merged/targets.csv"),
        {},
        {"CAMERA.HK.TEMP": [20.0], "RADIO.HK.TEMP": [60.0]},
    ),
    (f"% TIME,TARGET,PACKET,T\n{A},A1x,HK,2", {}, {"TARGET": ["A1x"], "PACKET": ["HK"], "T": [2]}),
    ("INST HK PACKET_TIMESECONDS,INST HK T\n1772366400.5,2", {}, {"INST HK T": [2]}),
    (f"time,box,channel,value\n{A},p,v,1\n{A},,v,2", {"series": ["box"]}, {"p.v": [1], "v": [2]}),
    (
        parquet({"time": [A, A], "n": [1, 2], "v": [3, 4]}),
        {"series": ["n"]},
        {"1.v": [3], "2.v": [4]},
    ),
    (f'{{"time": "{A}", "n": 1, "v": 3}}', {"series": ["n"]}, {"1.v": [3]}),
    (f'sep=,\n"Time","v","w"\n{A},null,1\n{B},2,undefined', {}, {"v": [2], "w": [1]}),
    (f"Time\t/Sat/V\t/Sat/V_RAW\n{A}\t1.0E-5\t7", {}, {"/Sat/V": [1e-5], "/Sat/V_RAW": [7]}),
    (
        b"Bench\n" + case("csv-influx-annotated/a.csv").replace(b",", b" ; "),
        {},
        {"volts": [28.1], "amps": [1.5]},
    ),
    (case("csv-influx-annotated/a.csv"), {}, {"volts": [28.1], "amps": [1.5]}),
    (
        INFLUX.format("double")
        + f",,0,{A},{A},28,v,m,p\n,,1,{A},{A},5,v,m,q\n\n"
        + INFLUX.format("string")
        + f",,2,{A},{A},12,mode,m,p\n",
        {},
        {"p.v": [28.0], "q.v": [5.0], "p.mode": ["12"]},
    ),
    (f",result,table,_time,_measurement,v,w\n,_result,0,{A},m,1,2", {}, {"v": [1], "w": [2]}),
    (
        f"name,time,v\nm,{NOON}000,1\nname,time,v,w\nn,{NOON}000,2,3",
        {},
        {"m.v": [1], "n.v": [2], "n.w": [3]},
    ),
]


@pytest.mark.usefixtures("_any_batches")
@pytest.mark.parametrize(("data", "options", "expected"), VALUES)
def test_channels_and_values(data, options, expected):
    assert repr(sorted(values(data, **options).items())) == repr(sorted(expected.items()))


@pytest.mark.usefixtures("_any_batches")
@pytest.mark.parametrize("name", ["a.lvm", "no-x.lvm"])
def test_labview(name):
    assert understand(case(f"lvm-header/{name}"))[0] == {
        "Thrust": [(NOON, 10.0), (NOON + S // 2, 20.0)],
        "Chamber": [(NOON, 1.0), (NOON + S // 2, 2.0)],
    }


def test_each_segment_of_labview_has_its_own_start():
    data = "LabVIEW Measurement\t\nDate\t2026/03/01\n" + SEGMENT.format(0) + SEGMENT.format(5)
    assert understand(data)[0] == {"F": [(NOON, 1.0), (NOON + 5 * S, 1.5)]}


@pytest.mark.parametrize("line_end", [b"\n", b"\r", b"\r\n"])
@pytest.mark.parametrize("block_bytes", [40, 2**20])
def test_a_missing_last_newline_changes_no_batch(line_end, block_bytes, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", block_bytes)
    data = case("csv-no-final-newline/with.csv").replace(b"\n", line_end)
    assert list(batches_of(data.rstrip())) == list(batches_of(data))


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (f"Time;a;b\n{A};1.5;null\n{B};undefined;2\n", {"a": [1.5], "b": [2]}),
        (
            f'"name";"tags";"time";"v"\n"p";"r=a";{NOON}000;1\n"p";"r=b";{NOON}000;2\n',
            {"p.r=a.v": [1], "p.r=b.v": [2]},
        ),
        (f"T,TIME,TARGET,PACKET\n1,{A},CAM,HK\n2,{B},TX,HK\n", {"CAM.HK.T": [1], "TX.HK.T": [2]}),
        (f"```\n,result,table,_time,_value,_field\n,,0,{A},1,v\n```\n", {"v": [1]}),
    ],
)
def test_a_tool_s_export_is_known_in_its_other_forms(data, expected):
    assert values(data) == expected


def test_what_only_looks_like_grafana_s_export_is_warned_of():
    data = '"Time","mode"\n2026-03-01 12:00:00,undefined\n2026-03-01 12:00:01,SAFE\n'
    assert "--text COLUMN" in warnings(data) and "--timezone" in warnings(data)
    assert values(data, text=["mode"]) == {"mode": ["undefined", "SAFE"]}
    assert not warnings(data, text=["mode"], timezone="UTC")


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("\uff11\uff12", 12),
        ("\uff0d\uff12\uff18\uff0e\uff15", -28.5),
        ("\u2212\uff13", -3),
        ("\u0664\u0662", 42),
        ("\uff10\uff10\uff17", "\uff10\uff10\uff17"),
        ("\uff11\u53f7", "\uff11\u53f7"),
        ("2\xb2", "2\xb2"),
    ],
)
def test_digits_of_other_scripts_are_numbers(cell, value):
    [batch] = batches_of(f"time,x\n2026-03-01T12:00Z,{cell}\n".encode())
    assert repr([each[3] for each in samples_in(batch)]) == repr([value])


@pytest.mark.parametrize("cell", ["\u22121.5", "\uff0d\uff11\uff0e\uff15"])
def test_an_elapsed_time_may_have_another_minus_or_other_digits(cell):
    [batch] = batches_of(f"Time (s),x\n{cell},1\n".encode(), epoch="2026-03-01T12:00Z")
    assert [each[1] for each in samples_in(batch)] == [NOON - 1_500_000]


@settings(derandomize=True, deadline=None, database=None)
@given(st.text("'1e.-[]{} \n\xa0\u2212nNaA", max_size=5))
def test_taking_the_guard_off_a_value_gives_its_text(value):
    assert unguard_values(pa.array([guard_value(value)])).to_pylist() == [value]


@pytest.mark.parametrize(
    ("hours", "core"),
    [
        ([-490_000, 0, 1], (0, 1)),
        ([-490_000, 0, 720], (0, 720)),
        ([0, 0.1, 0.2, 48], (0, 0.2)),
        ([-9000, *range(720), 3000], (0, 719)),
        ([0, 24, 48, 96], (0, 96)),
        ([0, 720], (0, 720)),
        ([0, 0.01, 0.02, 24, 24.01, 24.02], (0, 24.02)),
        ([0, 0.01, 2], (0, 2)),
    ],
)
def test_a_stray_row_is_one_far_from_the_others(hours, core):
    tally, begs = SampleTally(), [NOON + round(each * HOUR) for each in hours]
    list(tally.watching([[pa.table({"beg": begs, "x": begs})]]))
    assert tally.core() == tuple(NOON + round(each * HOUR) for each in core)
