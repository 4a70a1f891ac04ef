"""Groups, segments and columns, with no database."""

import math

import bson
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from downrange_telemetry.archive import segments, tables
from downrange_telemetry.archive.decoding import Found
from downrange_telemetry.archive.groups import form_groups
from downrange_telemetry.archive.reader import Chunk
from downrange_telemetry.archive.settings import Derived
from downrange_telemetry.archive.views import Downsample
from downrange_telemetry.derived.evaluation import evaluate
from downrange_telemetry.derived.formulas import Formula
from downrange_telemetry.layout import whole_range
from downrange_telemetry.samples import Samples
from downrange_telemetry.values import FLOAT, TEXT
from tests.archive.rig import S, steady
from tests.ingest.store import samples_of

SCALARS = st.one_of(
    st.floats(),
    st.floats(width=32),
    st.integers(-(2**63), 2**64 - 1),
    st.booleans(),
    st.text(max_size=2),
    st.binary(max_size=2),
)
NESTED = st.recursive(
    SCALARS | st.none(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from("ab.$"), inner),
    max_leaves=6,
).filter(lambda value: value is not None)
CHANNEL = st.lists(st.tuples(st.integers(-4, 4), st.integers(0, 2), NESTED), max_size=8)


def encoded(channels, sparse=True, overlap=0.5, max_rows=1_000):
    samples = samples_of(channels).canonical()
    place = {"veh": 1, "idx": 0, "part": 0}
    made = segments.encode(samples, form_groups(samples, sparse, overlap), place, max_rows)
    return [[bson.decode(bson.encode(each)) for each in documents] for documents in made]


def decoded(times, columns):
    names = sorted({each["chn"] for each in columns})
    found = as_text(Found(times, columns).samples(names, *whole_range(None, None)))
    parts = [segments.decode_column(c, segments.decode_times(times[c["seg"]])) for c in columns]
    assert found == as_text(Samples.join(parts))
    return found


def as_text(samples):
    rows = zip(samples.chn, samples.beg, samples.end, samples.values(), strict=True)
    return sorted(repr((samples.names[chn], *rest)) for chn, *rest in rows)


@given(
    st.lists(CHANNEL, max_size=4), st.booleans(), st.sampled_from([0, 0.5, 1]), st.integers(1, 9)
)
def test_every_sample_comes_back_exactly_however_it_is_grouped(lists, sparse, overlap, max_rows):
    channels = {f"c{i}": [(b, b + n, v) for b, n, v in each] for i, each in enumerate(lists)}
    times, columns = encoded(channels, sparse, overlap, max_rows)
    assert decoded(times, columns) == as_text(samples_of(channels))
    assert all(each["count"] <= max_rows for each in times)


NUMBERS = st.sampled_from(
    [st.floats(), st.floats(width=32), st.integers(-9, 9), st.integers(2**63, 2**64 - 1), SCALARS]
).flatmap(lambda each: st.lists(st.tuples(st.integers(-9, 9), each), min_size=1, max_size=12))


@given(NUMBERS, NUMBERS, st.booleans(), st.integers(1, 9), st.integers(-9, 0), st.integers(1, 9))
def test_a_read_is_in_canonical_order_and_its_numbers_alone_downsample_the_same(
    own, other, sparse, max_rows, begin, end
):
    channels = {n: [(b, b + 1, v) for b, v in each] for n, each in (("x", own), ("y", other))}
    times, columns = encoded(channels, sparse, max_rows=max_rows)
    found = Found(times, [each for each in columns if each["chn"] == "x"])
    samples, plain = found.samples(["x"], begin, end), samples_of({"x": channels["x"]}).canonical()
    plain = plain[plain.beginning(begin, end)]
    assert repr((samples.beg, samples.values())) == repr((plain.beg, plain.values()))
    if parts := found.numbers():
        numbers = [each.within(begin, end) for each in parts.values()]
        fast, slow = Downsample(begin, end, 3), Downsample(begin, end, 3)
        fast.add(Chunk(plain[:0], numbers=numbers))
        slow.add(Chunk(plain))
        assert repr(fast.result()) == repr(slow.result())


def test_a_steady_channel_of_numbers_takes_the_fast_path():
    found = Found(*encoded({"x": steady([0.5, 1, 2**64 - 1, -3, 0.1])}, max_rows=2))
    beg, val = found.numbers()[0, 0].within(S, 5 * S)
    assert (beg.tolist(), val.tolist()) == ([S, 2 * S, 3 * S, 4 * S], [1, 2**64, -3, 0.1])


@pytest.mark.parametrize("descending", [False, True])
def test_a_csv_that_is_written_in_slices_is_the_one_written_whole(monkeypatch, descending):
    samples = samples_of({"x": steady([i / 3 for i in range(50)]), "y": steady(['=a"', "b"] * 9)})

    def written():
        writer = tables.TableWriter("csv", {"x": 1 << FLOAT, "y": 1 << TEXT})
        return b"".join([writer.start(), *writer.batches(samples, descending), writer.finish()])

    whole = written()
    monkeypatch.setattr(tables, "_CSV_CELLS_AT_ONCE", 12)
    assert (written(), whole.count(b"\n")) == (whole, 51)


@pytest.mark.parametrize(
    "values",
    [
        [{f"id{i}": i} for i in range(1_001)],
        [bytes([i]) * 2**20 for i in range(20)],
        [0.0, -0.0, 1e300, 5e-324, math.inf],
    ],
    ids=["keys-that-are-data", "large", "edges"],
)
def test_unusual_columns(values):
    times, columns = encoded({"x": steady(values)})
    assert decoded(times, columns) == as_text(samples_of({"x": steady(values)}))
    assert max(each["count"] for each in columns) <= (6 if len(values) == 20 else 1_001)


def test_an_aggregate_is_stored_member_by_member():
    _, [column] = encoded({"pos": steady([{"x": i / 2, "mode": "ON"} for i in range(9)])})
    members = dict(bson.decode(column["data"])["values"]["OBJECT"]["members"])
    assert {name: list(node) for name, node in members.items()} == {
        "x": ["FLOAT"],
        "mode": ["TEXT"],
    }


@pytest.mark.parametrize(
    ("lists", "sparse", "overlap", "groups"),
    [
        (["abc", "abc"], False, 0.5, ["abc"]),
        (["abc", "ab"], True, 1, ["abc"]),
        (["abc", "ab"], False, 0.5, ["abc", "ab"]),
        (["abcd", "cdef"], True, 0.5, ["abcdef"]),
        (["abcd", "cdef"], True, 0.6, ["abcd", "cdef"]),
        (["ab", "cd"], True, 0.5, ["ab", "cd"]),
        (["ab", "cd"], True, 0, ["abcd"]),
        (["ab", "cde", "bcdx"], True, 0.5, ["ab", "bcdex"]),
    ],
)
def test_lists_of_channels_form_groups(lists, sparse, overlap, groups):
    channels = {}
    for time, names in enumerate(lists):
        for name in names:
            channels.setdefault(name, []).append((time, time + 1, 0))
    times, _ = encoded(channels, sparse, overlap)
    assert ["".join(sorted(each["channels"])) for each in times] == groups


def test_channels_that_come_at_random_keep_their_own_times():
    rng = np.random.default_rng(0)
    channels = {
        f"c{i}": [(t, t + 1, t) for t in range(900) if rng.random() < 0.5] for i in range(14)
    }
    times, columns = encoded(channels, sparse=False)
    assert len(times) == len(columns) == 14
    assert decoded(times, columns) == as_text(samples_of(channels))


@pytest.mark.parametrize(
    ("definition", "expected"),
    [
        ({"function": "mean", "window": "3s"}, [1, 2.5, 3, 9]),
        ({"function": "min", "window": "3s"}, [1, 1, 2, 9]),
        ({"function": "max", "window": "4s"}, [1, 4, 4, 9]),
        ({"function": "rate", "window": "5s"}, [3, -1]),
        ({"function": "polynomial", "coefficients": [1, 0, 2]}, [3, 33, 9, 163]),
    ],
)
def test_derived_functions(definition, expected):
    source = samples_of({"x": [*steady([1, 4, "ERR", 2.0, math.nan]), (9 * S, 10 * S, 9)]})
    formula = Formula.of_settings(Derived(name="d", source="x", **definition))
    assert evaluate("d", formula.node, {"x": source}).values() == expected
