"""What we export as CSV comes back from an import as it was, and other programs can read it."""

import base64
import csv
import io
import math
import random
import struct

import numpy as np
import pytest

from downrange_formats.errors import FormatError
from downrange_telemetry.archive.tables import TableWriter
from downrange_telemetry.channels import kinds_of
from downrange_telemetry.export import CsvWriter
from downrange_telemetry.reader import Series
from tests.formats.test_tables import read, same
from tests.ingest.store import samples_of

T = 1_772_366_400_000_000
NAMES = ["x", "+5V", "12", "date", "beg", "end", " padded ", 'a,"b"', "# 3", "a\nb", "'=x", "t (s)"]
TEXTS = [
    *("1e3", "12", " 1.5 ", "nan", "TRUE", "", " ", "[1]", '{"a":1}', "'12", "7b2", "5 V", "1,5"),
    *("SAFE", "AA==", "'", '""', 'a,"",b', "a,AAAA,b", "=base64:AAAA", "\uff11\uff12", "null"),
]
FLOATS = [
    28.0,
    -3.0,
    0.0,
    -0.0,
    1e10 - 1,
    1e10,
    1e10 + 1,
    1e22,
    5e-324,
    math.nan,
    math.inf,
    -math.inf,
]
BASE64 = ["", "SAFE", "1234", "0123", "true", "+w==", "+123", "1e10", "1e+5", "Infinity", "////"]


def any_text(rng):
    return "".join(rng.choices("'\",\r\n\t =-1e.A#[]\xa0\u2212\u6e29\ufeff", k=rng.randrange(6)))


MAKERS = [
    lambda rng: rng.choice(FLOATS),
    lambda rng: struct.unpack("d", rng.randbytes(8))[0],
    lambda rng: rng.randrange(-50, 50),
    lambda rng: rng.choice([-(2**63), 2**53 + 1, 2**63 - 1]),
    lambda rng: rng.randrange(2**63, 2**64),
    lambda rng: rng.random() < 0.5,
    lambda rng: rng.choice(TEXTS),
    any_text,
    lambda rng: base64.b64decode(rng.choice(BASE64)),
    lambda rng: rng.randbytes(rng.randrange(8)),
    lambda rng: rng.choice([[], {}, [1], [1.0, True, None], {"a": [any_text(rng)], "b": 28.0}]),
]


def exported(form, channels, in_utc=False):
    kinds = {name: int(kinds_of(samples_of({name: own}))[0]) for name, own in channels.items()}
    samples = samples_of(channels)
    if form == "wide":
        writer = TableWriter("csv", {name: kinds[name] for name in samples.names}, in_utc)
        return b"".join([writer.start(), *writer.batches(samples), writer.finish()])
    [name], blank = channels, np.full(len(samples), np.nan)
    writer = CsvWriter(name, False, in_utc, kinds[name])
    return writer.start() + writer.write(Series(samples, blank, blank)) + writer.finish()


def steady(values):
    return [(T + at, T + at + 1, value) for at, value in enumerate(values)]


@pytest.mark.parametrize(
    "seeds", [range(150), pytest.param(range(150, 3_000), marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("form", ["long", "wide"])
def test_our_exports_come_back_whole(form, seeds):
    for seed in seeds:
        rng, channels = random.Random(seed), {}
        for name in rng.sample(NAMES, 1 if form == "long" else rng.randint(1, 4)):
            makers = rng.sample(MAKERS, rng.choice([1, 1, 2, 3, len(MAKERS)]))
            times = sorted(rng.sample(range(T, T + 30), rng.randint(1, 25)))
            channels[name] = [(t, t + rng.randrange(2), rng.choice(makers)(rng)) for t in times]
        data = exported(form, channels, in_utc=seed % 2 == 1)
        assert (b"2026-03-01" in data) == seed % 2
        same(read(data), [(name, *each) for name, own in channels.items() for each in own])


@pytest.mark.parametrize("form", ["long", "wide"])
def test_another_program_reads_plain_cells(form):
    data = exported(form, {"x": steady([b"\x00\x01\x02", "AAEC", "", 28.0, 28])})
    header, *rows = csv.reader(io.StringIO(data.decode(), newline=""))
    assert header == (["channel", "beg", "end", "val"] if form == "long" else ["beg", "end", "x"])
    assert [row[-1] for row in rows] == ["AAEC", "AAEC", "", "28.0", "28"]


@pytest.mark.parametrize(
    ("data", "values"),
    [
        (f'channel,beg,end,val\nx,{T},{T},\nx,{T},{T},"SAFE"\nx,{T},{T},IDLE\n', ["IDLE", "SAFE"]),
        (f'"channel","beg","end","val"\n"x",{T},{T},""\n"x",{T},{T},"SAFE"\n', ["SAFE"]),
        (f'"beg","end","x"\n"{T}","{T}",""\n"{T}","{T}","SAFE"\n', ["SAFE"]),
    ],
)
def test_quotes_mean_nothing_in_a_file_that_only_has_our_columns(data, values):
    assert [each[3] for each in read(data)] == values


def test_text_that_was_typed_among_bytes_is_not_dropped():
    data = exported("long", {"x": steady([b"a"])}) + f"x,{T},{T},OFF\r\n".encode()
    with pytest.raises(FormatError, match=r"line 3.*'OFF' is not base64.*needs quotes"):
        read(data)
