"""Files past a limit are refused in a process that has little memory to spare."""

import subprocess
import sys
from itertools import groupby

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tests.limits.caps import HEADROOM_BYTES, MIB, alias_bomb

# Prints what became of each file. A table is read until it has given a few batches.
READER = f"""
import itertools, pathlib, resource, sys
import psutil
from downrange_formats.errors import FormatError
from downrange_formats.tables import TableOptions, read_table
from downrange_runtime.errors import RefusedError
from downrange_runtime.settings import load_settings

load_settings(None)
most = psutil.Process().memory_info().data + {HEADROOM_BYTES}
resource.setrlimit(resource.RLIMIT_DATA, (most, most))
for path in map(pathlib.Path, sys.argv[1:]):
    try:
        if path.suffix == ".yaml":
            load_settings(path)
        else:
            list(itertools.islice(read_table(path.open("rb"), path.suffix[1:], TableOptions()), 3))
        print("read")
    except (FormatError, RefusedError) as error:
        print(str(error).replace("\\n", " "))
"""


def parquet(values, **options):
    sink = pa.BufferOutputStream()
    table = pa.table({"time": pa.array(np.arange(len(values)), pa.timestamp("us")), "x": values})
    pq.write_table(table, sink, compression="zstd", store_schema=False, **options)
    return sink.getvalue().to_pybytes()


def repeated(size, rows):
    return pa.DictionaryArray.from_arrays(np.zeros(rows, np.int32), ["x" * size])


def lists(lengths, members):
    return pa.ListArray.from_arrays(np.cumsum([0, *lengths]), members)


def cases():
    one_page = {"use_dictionary": False, "write_statistics": False}
    yield "page.parquet", parquet(["x" * 300 * MIB], **one_page), "the limit is 500 to 1"
    yield "repeats.parquet", parquet(repeated(2 * MIB, 50_000)), "the limit is 1048576"
    yield "fair-repeats.parquet", parquet(repeated(MIB, 50_000)), "read"
    yield "in-lists.parquet", parquet(lists([4] * 10_000, repeated(MIB, 40_000))), "1048576"
    flags = pa.array(np.zeros(8 * MIB, bool))
    yield "list.parquet", parquet(lists([8 * MIB], flags)), "over the limit of 1,048,576"
    yield "one-list.parquet", parquet(lists([8 * MIB, *[0] * 99], flags)), "8388608 members"
    yield "line.csv", b"time,x\n0," + b"1" * 20 * MIB, "longer than 8,388,608"
    yield "columns.csv", b"time" + b",x" * 200_000 + b"\n0,1\n", "100,000 columns"
    yield "nested.jsonl", b'{"beg": 0, "x": %b1%b}' % (b"[" * 33, b"]" * 33), "32 deep"
    yield "deep.jsonl", b'[{"time": 0, "x": ' + b"[" * MIB, "nested too deeply"
    yield "aliases.yaml", alias_bomb().encode(), "200,000 values"
    yield "merges.yaml", alias_bomb("{a: 1}", "{{<<: [{}]}}").encode(), "200,000 values"
    yield "cycle.yaml", b"log: &a [*a]", "nested too deeply"
    yield "deep.yaml", b"log: " + b"[" * 2_000, "nested too deeply"
    yield "long.yaml", b"#" * (MIB + 1), "1 MiB at most"


def test_files_past_a_limit_are_refused(tmp_path):
    expected = {}
    for name, content, outcome in cases():
        expected[name] = outcome
        (tmp_path / name).write_bytes(content)
    said = {}
    # Arrow reserves for itself all that the limit allows, so a process reads only one kind of file.
    for _, kind in groupby(expected, lambda name: name.endswith(".parquet")):
        command = [sys.executable, "-c", READER, *(names := list(kind))]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stdout + done.stderr
        said |= zip(names, done.stdout.splitlines(), strict=True)
    assert {name: each for name, each in said.items() if expected[name] not in each} == {}
