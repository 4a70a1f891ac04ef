"""Text in a CSV export does not run in a spreadsheet, and comes back from an import as it was."""

import csv
import io

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from downrange_formats.formulas import guard, unguard
from downrange_telemetry.archive.tables import TableWriter
from downrange_telemetry.channels import kinds_of
from downrange_telemetry.export import CsvWriter
from downrange_telemetry.reader import Series
from tests.formats.test_tables import read
from tests.ingest.store import samples_of

RISKY = ["=A1", " =A1", "\n=A1", "\r\n +A1", "\xa0@A1", "\u200b-A1", "\uff1dA1", "\tA1", "' =A1"]
HARMLESS = ["A1", " A1 ", "\nA1", "A=1", "'A1", "a =1"]


def long_export(name, samples):
    writer, blank = CsvWriter(name, False), np.full(len(samples), np.nan)
    return writer.start() + writer.write(Series(samples, blank, blank))


def wide_export(name, samples):
    writer = TableWriter("csv", {name: int(kinds_of(samples)[0])})
    return b"".join([writer.start(), *writer.batches(samples)])


@pytest.mark.parametrize("export", [long_export, wide_export])
@pytest.mark.parametrize("name", ["=x", " =x", "\n@x"])
def test_an_export_is_guarded_and_reads_back(export, name):
    values = [*RISKY, *HARMLESS, -5, {"a": ["=1"]}]
    sent = [(10**15 + i, 10**15 + 99, value) for i, value in enumerate(values)]
    data = export(name, samples_of({name: sent}))
    header, *rows = csv.reader(io.StringIO(data.decode(), newline=""))
    assert f"'{name}" in (header[-1], rows[0][0])
    assert [row[-1] for row in rows[:-1]] == [*(f"'{each}" for each in RISKY), *HARMLESS, "-5"]
    assert sorted(read(data), key=lambda each: each[1]) == [(name, *each) for each in sent]


def test_a_file_of_the_user_s_own_keeps_its_apostrophes():
    data = f"beg,end,'=x\n{10**15},{10**15},' =A1\n"
    assert read(data) == [("'=x", 10**15, 10**15, "' =A1")]


@given(st.text("'=+-@ \t\r\n\x00\x85\xa0\u2028\ufeff\uff1da", max_size=6))
def test_taking_the_guard_off_gives_the_text(text):
    assert unguard(pa.array([guard(text)])).to_pylist() == [text]
    assert not guard(text).lstrip().startswith(("=", "+", "-", "@"))
