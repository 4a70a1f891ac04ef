"""Rows that are read in place are what the driver's decoder makes of them."""

import bson
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from downrange_telemetry import raw_rows, real_rows, values
from downrange_telemetry.layout import TOP
from tests.archive.rig import S, steady
from tests.archive.test_format import NESTED, as_text
from tests.ingest.store import samples_of

ONE_TYPE = [
    st.floats(),
    st.integers(-(2**31), 2**31 - 1),
    st.integers(-(2**63), 2**63 - 1),
    st.booleans(),
    st.sampled_from(["ON", "OFF"]),
    # These two are equally wide, so only their types tell the row from a regular one.
    st.one_of(st.floats(), st.integers(2**31, 2**40)),
    NESTED,
]
VALUES = st.sampled_from(ONE_TYPE).flatmap(lambda each: st.lists(each, min_size=1, max_size=13))
STEPS = st.sampled_from([0, 7, S, 20 * S, 3_000 * S, 30_000 * S])


def batches(channels, vehicle=1):
    """As the server gives them: it puts an id in front of a row that has none."""
    for level, rows in real_rows.encode(vehicle, samples_of(channels).canonical()):
        fields = [bson.encode(each)[4:] for each in rows]
        if not fields[0].startswith(b"_id", 1):
            fields = [b"\x07_id\0" + bson.ObjectId().binary + each for each in fields]
        yield level, b"".join((len(each) + 4).to_bytes(4, "little") + each for each in fields)


def plainly(level, batch):
    return as_text(real_rows.decode(level, bson.decode_all(batch)).samples)


@given(
    st.dictionaries(st.sampled_from(["a", "ab", "é.x"]), st.tuples(VALUES, STEPS), max_size=3),
    st.sampled_from([-40 * S, 0, 1_735_689_600 * S]),
)
def test_what_ingest_writes_is_read_in_place(channels, start):
    for level, batch in batches({n: steady(v, start, step) for n, (v, step) in channels.items()}):
        fast = raw_rows.decode(level, batch) if level == TOP else raw_rows.decode_in_place(batch)
        assert as_text(fast) == plainly(level, batch)


@pytest.mark.parametrize("count", [1, 2, 9, 10, 11, 99, 100, 101, 1_000, 1_001, 12_345])
def test_rows_of_every_length_of_key(count):
    numbers = np.random.default_rng(count).integers(-9, 9, count)
    columns = {"f": numbers / 3, "i": numbers, "w": numbers << 40, "b": numbers > 0}
    channels = {
        name: [(i, i + S, value) for i, value in enumerate(each.tolist())]
        for name, each in (columns | {"t": numbers.astype(str)}).items()
    }
    [(_, batch)] = batches(channels)
    assert as_text(raw_rows.decode_in_place(batch)) == as_text(samples_of(channels))


TIMES = st.one_of(st.integers(0, 9), st.integers(0, 9).map(bson.Int64), st.just(2**40))


@given(st.data(), st.lists(VALUES, min_size=1, max_size=3))
def test_rows_that_another_writer_laid_out(data, lists):
    rows = []
    for each in lists:
        times = st.lists(TIMES, min_size=len(each), max_size=len(each))
        row = {"_id": data.draw(st.sampled_from([bson.ObjectId(), 5, "text"])), "veh": 2**40}
        row |= {"chn": "x", "buk": 0, "beg": data.draw(times), "end": data.draw(times)}
        row |= {"val": values.to_bson(each)} | data.draw(st.sampled_from([{}, {"more": 1}]))
        rows.append(dict(reversed(row.items())) if data.draw(st.integers(0, 5)) == 5 else row)
    batch = b"".join(map(bson.encode, rows))
    assert as_text(raw_rows.decode(4, batch)) == plainly(4, batch)


def test_an_empty_batch_has_no_samples():
    assert len(raw_rows.decode(4, b"")) == 0
