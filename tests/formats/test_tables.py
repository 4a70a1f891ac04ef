import io
import json
import math
import random
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from unittest.mock import patch

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from downrange_formats import text
from downrange_formats.errors import FormatError
from downrange_formats.frames import SCHEMA_KEY, count_samples, is_time
from downrange_formats.tables import TableOptions, batches, detect_format, read_table

T = 1_738_324_800_000_000  # 2025-01-31T12:00:00Z
S = 1_000_000
A, B = "2025-01-31T12:00:00Z", "2025-01-31T12:00:01Z"
CLEAN = [("mode", T, None, "SAFE"), ("t_°C", T, None, 21.5), ("t_°C", T + S, None, -1234.25)]


def batches_of(data, **options):
    data = data.encode() if isinstance(data, str) else data
    return read_table(io.BytesIO(data), detect_format("table", data), TableOptions(**options))


def samples_in(batch):
    for frame in batch:
        times = {
            f.name: frame.column(i).to_pylist() for i, f in enumerate(frame.schema) if is_time(f)
        }
        ends = times.get("end", [None] * len(frame))
        for field, column in zip(frame.schema, frame.columns, strict=True):
            for beg, end, value in zip(times["beg"], ends, column.to_pylist(), strict=True):
                if value is not None and not is_time(field):
                    yield (
                        field.name,
                        beg,
                        end,
                        json.loads(value) if field.type == pa.json_() else value,
                    )


def read(data, **options):
    return sorted((s for batch in batches_of(data, **options) for s in samples_in(batch)), key=repr)


def same(actual, expected):
    """As `==`, except that 1, 1.0 and True differ and that NaN equals itself."""
    assert sorted(map(repr, actual)) == sorted(map(repr, expected))


def parquet(columns, **options):
    sink = io.BytesIO()
    pq.write_table(pa.table(columns), sink, **options)
    return sink.getvalue()


WIDE = f"time,t_°C,mode\n{A},21.5,SAFE\n{B},-1234.25,\n"
OBJECTS = [{"time": A, "t_°C": 21.5, "mode": "SAFE"}, {"t_°C": -1234.25, "time": B, "mode": None}]
FORMS = {
    "clean": WIDE,
    "byte-order mark": WIDE.encode("utf-8-sig"),
    "excel unicode text": WIDE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 with no mark": WIDE.encode("utf-16-be"),
    "windows-1252": WIDE.encode("cp1252"),
    "cr and no last line end": WIDE.replace("\n", "\r").rstrip(),
    "sep line": "sep=:\n" + "time:t_°C:mode\n1738324800:21.5:SAFE\n1738324801:-1234.25\n",
    "decimal commas": f"time;t_°C;mode\n{A};21,5;SAFE\n{B};-1.234,25;\n",
    "quoted decimal commas": f'time,t_°C,mode\n{A},"21,5",SAFE\n{B},"-1\xa0234,25",\n',
    "thousands": f'time,t_°C,mode\n{A},21.5,SAFE\n{B},"\u22121,234.25",\n',
    "title": f'Run 7, "hot\nTime zone,UTC\nRate,10\nDate,2025-01-31\n,,\n# time, in UTC\n{WIDE}',
    "details": f"Source,Lab,\nExported,2025-02-03,\nA,b\nC,d\nE,f\nG,h\nI,j\n{WIDE}",
    "header as a comment": f"# {WIDE}# the end, at last, of it, all\n",
    "group names": f",Thermal,Status\n{WIDE}",
    "empty rows, columns": f"time,,t_°C,mode,\n\n{A},,21.5,SAFE,,,\n  \n,,,\n{B},,-1234.25\n\x1a",
    "padding": f'time , t_°C , "mode" \n {A} , 21.5 , "SAFE" \n{B}, -1234.25 , \n',
    "joined": f'Run\ntime,t_°C,mode\n{A},21.5,SAFE\n'
    f'\ufeffRun\n\ufeff"time",t_°C,mode\n{B},-1234.25\n',
    "any order": f"mode|t_°C|Timestamp\n|-1234.25|{B}\nSAFE|21.5|{A}\n",
    "date and time": "Date,Time,t_°C,mode\n31.01.2025,12:00:00,21.5,SAFE\n"
    "31.01.2025,12:00:01,-1234.25",
    "time known by its cells": WIDE.replace("time", "Zeitpunkt"),
    "pandas time index": WIDE.replace("time", ""),
    "pandas row numbers": f",time,t_°C,mode\n0,{A},21.5,SAFE\n1,{B},-1234.25,\n",
    "long": f"Value,UTC,Parameter\n21.5,{A},t_°C\nSAFE,{A},mode\n,{B},mode\n-1234.25,{B},t_°C\n",
    "json lines": "\n\n".join(map(json.dumps, OBJECTS)),
    "json array": json.dumps(OBJECTS, indent=1).encode("utf-16"),
    "json objects over lines": "\n".join(json.dumps(row, indent=1) for row in OBJECTS),
    "json long": "\n".join(
        json.dumps({"name": name, "time_ms": beg // 1000, "value": val})
        for name, beg, _, val in CLEAN
    ),
    "json exchange document": json.dumps(
        {
            "channels": {
                "t_°C": [{"beg": T, "val": 21.5}, {"beg": T + S, "val": -1234.25}],
                "none": [],
                "mode": [{"beg": T, "val": "SAFE"}],
            }
        }
    ),
    "parquet": parquet({"time": [A, B], "t_°C": [21.5, -1234.25], "mode": ["SAFE", None]}),
    "parquet from pandas": pd.DataFrame(
        {"t_°C": [21.5, -1234.25], "mode": pd.Categorical(["SAFE", None])},
        index=pd.to_datetime([A, B]).tz_convert("Asia/Tokyo"),
    ).to_parquet(),
}  # fmt: skip


@pytest.mark.parametrize("block_bytes", [5, 2**20])
@pytest.mark.parametrize("form", FORMS)
def test_a_table_as_people_save_it_gives_the_clean_samples(form, block_bytes, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", block_bytes)
    same(read(FORMS[form]), CLEAN)


@pytest.mark.parametrize(
    ("header", "cell", "options", "expected"),
    [
        ("time", "2025-01-31 12:00:00", {}, T),
        ("time", "2025-01-31T17:30:00.25+05:30", {}, T + 250_000),
        ("time", "2025-01-31t12:00:00,1234569999z", {}, T + 123_456),
        ("time", "2025-01-31 07:00 UTC-5", {}, T),
        ("time", "20250131T120000Z", {}, T),
        ("time", "2025-031T12:00:00", {}, T),
        ("time", "2025:031:12:00:00.5", {}, T + 500_000),
        ("time", "2025/031 12:00:00", {}, T),
        ("time", "31-Jan-2025 12:00:00", {}, T),
        ("time", "1/31/2025 12:00:00 PM", {}, T),
        ("time", "1/31/25 12:00 AM", {"date_order": "mdy"}, T - 43_200 * S),
        ("time", "01/02/2025 12:00", {"date_order": "dmy"}, T + 86_400 * S),
        ("time", "2016-12-31T23:59:60Z", {}, 1_483_228_800 * S),
        ("time", "2025-01-31 13:00:00", {"timezone": "Europe/Berlin"}, T),
        ("time", "2025-01-31 04:00:00", {"timezone": "-08:00"}, T),
        ("time", A, {"timezone": "Europe/Berlin"}, T),
        ("time", "1969-12-31T23:59:59.9999995Z", {}, -1),
        ("time", "1738324800", {}, T),
        ("time", "1738324800.000001999", {}, T + 1),
        ("time", "1738324800,5", {}, T + 500_000),
        ("time", "1,738,324,800.5", {}, T + 500_000),
        ("time", "1.7383248E+12", {}, T),
        ("time", "1738324800000001", {}, T + 1),
        ("time", "1738324800000001999", {}, T + 1),
        ("time_ms", "-1.5", {}, -1500),
        ("timeNs", "-1", {}, -1),
        ("Time (s)", "0.7999999999999999", {"epoch": A}, T + 800_000),
        ("time", "2", {"time_unit": "ms", "epoch": A}, T + 2000),
        ("time", "12:00:00", {"epoch": "2025-01-31"}, T),
        ("beg", "1738324800", {}, 1_738_324_800),
        ("clock", "5", {"time_column": "Clock", "time_unit": "s"}, 5 * S),
        ("clock", "5", {"time_column": "1", "time_unit": "s"}, 5 * S),
    ],
)
def test_times(header, cell, options, expected):
    assert read(f"{header};x\n{cell};1\n", **options) == [("x", expected, None, 1)]


def test_each_cell_has_its_own_type():
    cells = {
        "7": 7, "+7": 7, "-9223372036854775808": -(2**63), "18446744073709551615": 2**64 - 1,
        "18446744073709551616": "18446744073709551616", "9007199254740993": 2**53 + 1,
        "2.0": 2.0, "+.5": 0.5, "1E3": 1000.0, "nan": math.nan, "-Inf": -math.inf, "TRUE": True,
        "false": False, "ERR": "ERR", "007": "007", "12E456": "12E456", "0x1F": "0x1F",
        "10.0.0.1": "10.0.0.1", "'=1": "'=1", '"a,""b""\nc"': 'a,"b"\nc', '5" pipe': '5" pipe',
    }  # fmt: skip
    data = "beg,x\n" + "".join(f"{i},{cell}\n" for i, cell in enumerate(cells))
    same(read(data), [("x", i, None, value) for i, value in enumerate(cells.values())])


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1,234", "1.234", "0,5"], {}, [1.234, 1234, 0.5]),
        (["1,234", "1.234", "0.5"], {}, [1234, 1.234, 0.5]),
        (["1,234", "1,234,567"], {}, [1234, 1234567]),
        (["1.234", "5"], {}, [1.234, 5]),
        (["1,234"], {"decimal": ","}, [1.234]),
        (["1,234", "1,2"], {"decimal": "."}, [1234, "1,2"]),
    ],
)
def test_the_whole_file_settles_the_decimal_mark(cells, options, expected, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 4)
    data = "beg\tx\n" + "".join(f"{i}\t{cell}\n" for i, cell in enumerate(cells))
    same(read(data, **options), [("x", i, None, value) for i, value in enumerate(expected)])


@pytest.mark.parametrize(
    "data",
    [
        "time,x\n01/02/2025 12:00,1\n01/03/2025 12:00,2\n01/31/2025 12:00,3\n",
        "".join(
            f'{{"time": "01/{day}/2025 12:00", "x": {x}}}\n' for x, day in enumerate((2, 3, 31), 1)
        ),
        parquet({"time": [f"01/{day}/2025 12:00" for day in (2, 3, 31)], "x": [1, 2, 3]}),
    ],
    ids=["csv", "json", "parquet"],
)
def test_a_later_row_settles_day_and_month(data, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 8)
    monkeypatch.setattr(batches, "BATCH_SAMPLES", 1)
    days = ((29, 1), (28, 2), (0, 3))
    same(read(data), [("x", T - back * 86_400 * S, None, x) for back, x in days])


@pytest.mark.parametrize(
    ("data", "options", "expected"),
    [
        ("beg,end,x\n1,5,7\n6,,8\n", {}, [("x", 1, 5, 7), ("x", 6, None, 8)]),
        ("beg,channel,val,q\n1,end,7,ok\n", {}, [("end", 1, None, 7), ("end.q", 1, None, "ok")]),
        ("beg,name,val\n1,a,7", {"layout": "wide"}, [("name", 1, None, "a"), ("val", 1, None, 7)]),
        ("beg,what,much\n1,a,7\n", {"layout": "long"}, [("a", 1, None, 7)]),
        ("beg   x\n 1   7\n", {"delimiter": "space"}, [("x", 1, None, 7)]),
        ("beg,y\n1,2\nbeg,x\n3,4\n", {"header_line": 3}, [("x", 3, None, 4)]),
        ("d,c,x\n2025-031,12:00,1\n", {"time_column": "d+c"}, [("x", T, None, 1)]),
        (f"T,stamp\n20,{A}\n", {}, [("T", T, None, 20)]),
        ("beg,Ток\n1,2".encode("cp1251"), {"encoding": "cp1251"}, [("Ток", 1, None, 2)]),
        ("time,x\n", {}, []),
        ('{"time": 1738324800.9999999, "x": 1}', {}, [("x", T + 999_999, None, 1)]),
        (
            '{"beg":1,"end":2,"a":"12","b":[1,{"c":null}],"c":18446744073709551615,"d":NaN,"e":true}',
            {},
            [
                ("a", 1, 2, "12"), ("b", 1, 2, [1, {"c": None}]), ("c", 1, 2, 2**64 - 1),
                ("d", 1, 2, math.nan), ("e", 1, 2, True),
            ],
        ),
    ],
)  # fmt: skip
def test_layouts(data, options, expected):
    same(read(data, **options), expected)


@pytest.mark.parametrize(
    "data",
    [
        "time,x\n[ms],[V]\n5,1.5\n",
        "time_ms,channel,value,unit\n5,x,1.5,V\n",
        '{"time_ms": 5, "channel": "x", "value": 1.5, "units": "V"}',
    ],
)
def test_units_go_into_the_schema(data):
    [[frame]] = batches_of(data)
    assert frame.to_pydict() == {"beg": [5000], "x": [1.5]}
    assert json.loads(frame.field("x").metadata[SCHEMA_KEY]) == {"units": "V"}


def test_our_export_reads_back():
    cells = {
        "-5": -5, "'-5": "-5", "''=A1": "'=A1", "'a": "'a", " a ": " a ", "\"'\rb\"": "\rb",
        '"{""a"": [1]}"': {"a": [1]}, "[note]": "[note]", '"1,234"': "1,234",
    }  # fmt: skip
    data = "channel,beg,end,val\r\n" + "".join(f"'@x,{i},9,{c}\r\n" for i, c in enumerate(cells))
    same(read(data), [("@x", i, 9, value) for i, value in enumerate(cells.values())])


@pytest.mark.parametrize(
    ("column", "options", "expected"),
    [
        (pa.array([T * 1000 + 999], pa.timestamp("ns", "America/Denver")), {}, T),
        (pa.array([-1], pa.timestamp("ns")), {}, -1),
        (pa.array([T // 1000], pa.timestamp("ms")), {"timezone": "+01:00"}, T - 3600 * S),
        (pa.array([T // S], pa.uint32()), {}, T),
        (pa.array([1738324800.1229999]), {}, T + 123_000),
        (pa.array([date(2025, 1, 31)]), {}, T - 43_200 * S),
        (pa.array([timedelta(seconds=2)]), {"epoch": A}, T + 2 * S),
        (pa.array([time(12)]), {"epoch": "2025-01-31"}, T),
    ],
)
def test_parquet_times(column, options, expected):
    assert read(parquet({"time": column, "x": [1]}), **options) == [("x", expected, None, 1)]


def test_parquet_values_keep_their_types():
    columns = {
        "u": (pa.array([2**64 - 1], pa.uint64()), 2**64 - 1),
        "text": (pa.array([" 12"], pa.large_string()), " 12"),
        "bytes": (pa.array([b"\0\xff"], pa.binary(2)), b"\0\xff"),
        "struct": (pa.array([{"a": [1.5]}]), {"a": [1.5]}),
        "json": (pa.array(["[1]"], pa.json_()), [1]),
        "decimal": (pa.array([Decimal("1.25")]), 1.25),
        "span": (pa.array([timedelta(milliseconds=1500)]), 1.5),
        "due": (pa.array([date(2025, 1, 31)]), "2025-01-31"),
    }
    stream = io.BytesIO(parquet({"beg": [1]} | {name: c[0] for name, c in columns.items()}))
    [batch] = read_table(stream, "parquet", TableOptions())
    same(samples_in(batch), [(name, 1, None, c[1]) for name, c in columns.items()])
    assert not stream.closed


GOOD = '{"beg": 1, "x": 1}'
FAULTS = [
    # The file, the options, how many samples come out first, and the message.
    (f'time,x\n{A},"a\nb"\n\nsoon,2\n', {}, 1, "line 5, column time: 'soon' is not a time"),
    (f"time,x\n{A},1\n,2\n", {}, 1, "line 3, column time: the value 2 has no time"),
    (f"time,x\n{A},1\n#N/A,2\n", {}, 1, "line 3, column time: '#N/A' is not a time"),
    (f"time,x\n{A},1\nx,time\n", {}, 1, "line 3, column time: 'x' is not a time"),
    ("time,x\n2025-02-30 12:00:00,1\n", {}, 0, "line 2, column time: .* that exists"),
    ("time,x\n9999-01-01 12:00:00,1\n", {}, 0, "line 2, column time: .* outside the years"),
    ("time_s,x\n1738324800000,1\n", {}, 0, "line 2, column time_s: .* outside .*--time-unit"),
    ("time,x\n01/02/2024,1\n", {}, 0, "line 2, column time: '01/02/2024' .*--date-order"),
    ("time,x\n0.5,1\n", {}, 0, "line 2, column time: the time '0.5' .*--time-unit"),
    (f"time,x\n{T},1\n{T // S},2\n", {}, 1, "line 3, column time: .* looks like s.*--time-unit"),
    ("time,x\n45688.5,1\n", {}, 0, "line 2, column time: .* a spreadsheet's date"),
    ("beg,x\n1.5,1\n", {}, 0, "line 2, column beg: '1.5' .*--time-unit"),
    ("time,x\n12:00:00,1\n", {}, 0, "line 2, column time: .*--epoch"),
    ("time,x\n2025-01-31 12:00 CST,1\n", {}, 0, "line 2, column time: .*--timezone"),
    ("time,x\n2024-10-27 02:30:00,1", {"timezone": "Europe/Paris"}, 0, "line 2, .* twice"),
    ("beg;x;y\n1;2;3\n2;4;1,234\n", {}, 2, "line 3, column y: .*'1,234'.*--decimal"),
    ('beg,x\n1,0.5\n2,"1,2"\n', {}, 1, "line 3, column x: .*'1,2'.*--decimal"),
    ("beg,end,x\n1,1,1\n5,4,1\nbad,,1\n", {}, 1, "line 3, column end: the sample ends 1 µs before"),
    ("beg,x\n1,1\n2,1,5\n", {}, 1, "line 3, column 3: '5' lies beyond the header"),
    ("beg,x,\n1,1,\n2,1,5\n", {}, 1, "line 3, column 3: 5 stands in a column that has no name"),
    ('beg,x\n1,1\n2,"a\n3,"b\n', {}, 1, "line 3: a quoted cell"),
    ('beg,x\n1,1\n2,"a\n3,b\n', {}, 1, "line 3: a quoted cell"),
    ("beg,x\n1,1\n2,Режим\n".encode("cp1251"), {}, 1, "line 3: .*--encoding"),
    (f"beg,x\n1,1\n2,{'é' * 2**19}!\n", {}, 1, "line 3, column x: the value has 1048577 bytes"),
    ("beg,_x\n1,2\n", {}, 0, "line 2, column 2: .* is reserved"),
    ("beg,channel,val\n1,a,1\n2,_b,1\n", {}, 1, "line 3, column channel: .* is reserved"),
    ("beg,channel,val\n1,a,1\n2,,1\n", {}, 1, "line 3, column channel: .* has no channel"),
    ("beg,name,value,y\n1,a,1,2\n", {}, 0, "line 1: .*--layout long or --layout wide"),
    (f"time,utc,x\n{A},{A},1\n", {}, 0, "line 1: .*'time', 'utc'.*--time-column"),
    ("a,b\n1,2\n", {}, 0, "line 1: no column is clearly the time: .*--time-column"),
    (f"{A},1\n{B},2\n", {}, 0, "line 1: there is no header"),
    ("time x\n1 2\n", {}, 0, "line 1: .*--delimiter"),
    (WIDE, {"time_unit": "week"}, 0, "--time-unit takes"),
    (WIDE, {"timezone": "Mars/Gale"}, 0, "--timezone 'Mars/Gale' is not known"),
    (WIDE, {"epoch": "launch"}, 0, "--epoch: 'launch' is not a time"),
    (WIDE, {"header_line": 9}, 0, "ends before --header-line 9"),
    (f'{GOOD}\n\n{{"beg": 2, "x": }}', {}, 1, "line 3, column 17: this is not valid JSON"),
    (f'{GOOD}\n{{"beg": 2, "x": 1, "x": 2}}', {}, 1, "line 2, .*duplicate key"),
    (f"{GOOD}\n[1]", {}, 1, r"line 2: \[1\] is not an object"),
    (f'{GOOD}\n{{"x": 1}}', {}, 1, "line 2: no column is clearly the time"),
    (f'{GOOD}\n{{"beg": 2, "y": 1, "x": {2**64}}}', {}, 1, "line 2, column x: .* 64 bits"),
    (f'{GOOD}\n{{"beg": 2, "x": {"[" * 33}{"]" * 33}}}', {}, 1, "line 2, column x: .* nested"),
    (f'[\n{GOOD},\n{{"beg": "soon", "x": 1}}]', {}, 1, "line 3, column beg: 'soon'"),
    (f'[\n{GOOD},\n{{"beg": 2,\n"x', {}, 1, "line 4: this is not valid JSON"),
    (parquet({"beg": [1, 2, None], "x": [1, 2, 3]}, row_group_size=2), {}, 2, "column beg: row 3"),
    (FORMS["parquet"][:-9], {}, 0, "cannot be read as Parquet"),
]  # fmt: skip


@pytest.mark.parametrize(("data", "options", "good", "message"), FAULTS, ids=[f[3] for f in FAULTS])
def test_a_fault_is_placed_and_the_rows_above_it_come_first(data, options, good, message):
    samples = []
    with pytest.raises(FormatError, match=message):
        for batch in batches_of(data, **options):
            samples += samples_in(batch)
    assert len(samples) == good


@pytest.mark.parametrize(
    ("name", "head", "expected"),
    [
        ("a.csv", b'{"time": 1}', "jsonl"),
        ("a.json", b"time,x\n", "csv"),
        ("a.JSONL", b"# log\n{", "jsonl"),
        ("a.txt", b"[Run 7]\ntime,x\n", "csv"),
        ("a.csv", b"PAR1,time\n", "csv"),
        ("a.bin", b"PAR1\x15\x04", "parquet"),
        ("a.csv", b"\x08\x0b\xc0\x00\x00\x40" + b"text in a packet" * 9, None),
        ("a.bin", bytes(64), None),
    ],
)
def test_format_goes_by_content_first(name, head, expected):
    assert detect_format(name, head) == expected


@pytest.mark.parametrize(
    ("name", "head", "remedy"),
    [
        ("a.xlsx", b"PK\x03\x04", "save the sheet as CSV"),
        ("a.csv", b"PK\x03\x04", "zip archive: unpack"),
        ("a.gz", b"\x1f\x8b\x08\x00", "gzip: unpack"),
        ("a.csv", b"\xef\xbb\xbf\r\n", "is empty"),
    ],
)
def test_formats_that_we_do_not_read_get_a_remedy(name, head, remedy):
    with pytest.raises(FormatError, match=remedy):
        detect_format(name, head)


def test_batches_are_bounded_in_samples_and_in_bytes(monkeypatch):
    monkeypatch.setattr(batches, "BATCH_SAMPLES", 50)
    monkeypatch.setattr(batches, "BATCH_BYTES", 20_000)
    data = "beg,a,b\n" + "".join(f"{i},1,{'x' * (2000 if i > 80 else 1)}\n" for i in range(100))
    found = list(batches_of(data))
    counts = [sum(map(count_samples, batch)) for batch in found]
    assert sum(counts) == 200
    assert max(counts) <= 50
    assert max(sum(frame.nbytes for frame in batch) for batch in found) <= 20_000


def spell_time(micros, style):
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=micros)
    return f"{Decimal(micros) / S:f}" if style == "seconds" else moment.strftime(style)


def spell_value(value, decimal):
    if isinstance(value, str):
        return '"' + value.replace('"', '""') + '"'
    return f"{value:.17e}".replace(".", decimal) if isinstance(value, float) else str(value)


@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(
    samples=st.lists(
        st.tuples(
            st.sampled_from(["a", "b_°C", "c"]),
            st.integers(-(2**50), 2**52),
            st.none(),
            st.integers(-(2**63), 2**64 - 1)
            | st.floats()
            | st.booleans()
            | st.text('a ,;"\r\n\té', max_size=5).map("<{}>".format),
        ),
        max_size=8,
    ),
    long=st.booleans(),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,"]),
    style=st.sampled_from(["seconds", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y:%j:%H:%M:%S.%f"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32-be"]),
    size=st.sampled_from([1, 7, 60, 10_000]),
)
def test_spelling_and_batch_size_never_change_the_samples(
    samples, long, marks, style, line_end, encoding, size
):
    rows = [["time_s", "channel", "value"] if long else ["time_s", "a", "b_°C", "c"]]
    for name, beg, _, value in samples:
        cell = spell_value(value, marks[1])
        cells = [name, cell] if long else [cell if n == name else "" for n in rows[0][1:]]
        rows.append([spell_time(beg, style), *cells])
    data = line_end.join(map(marks[0].join, rows)).encode(encoding)
    options = {"decimal": ","} if marks == "\t," else {}
    with patch.object(text, "BLOCK_BYTES", size), patch.object(batches, "BATCH_SAMPLES", size):
        same(read(data, **options), samples)


@pytest.mark.parametrize("form", FORMS)
def test_altered_bytes_raise_nothing_but_format_errors(form):
    clean = FORMS[form] if isinstance(FORMS[form], bytes) else FORMS[form].encode()
    chance, refused = random.Random(form), 0
    for _ in range(25):
        data = bytearray(clean)
        for _ in range(chance.randint(1, 3)):
            at = chance.randrange(len(data))
            data[at : at + chance.randint(0, 2)] = [chance.choice(b'\0\xff\n\r",;.-9e{[# ')]
        try:
            list(read_table(io.BytesIO(data), detect_format("", clean), TableOptions()))
        except FormatError:
            refused += 1
    assert refused
