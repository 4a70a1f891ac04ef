"""The fast path from columns to BSON gives the rows that a plain loop gives."""

from collections import defaultdict

import bson
from hypothesis import given
from hypothesis import strategies as st

from downrange_telemetry import real_rows
from tests.ingest.reference import THRESHOLDS
from tests.ingest.store import samples_of

VALUES = [
    st.floats(),
    st.integers(-(2**31) - 1, 2**31),
    st.integers(-(2**63), 2**63 - 1),
    st.booleans(),
    st.text(max_size=3),
]


@st.composite
def channel(draw):
    value = draw(st.sampled_from([*VALUES, st.one_of(VALUES)]))
    length = draw(st.sampled_from([0, 1, 499, 500, 10**6, 2 * 10**10]))
    step = draw(st.sampled_from([0, 1, length, 3 * 10**9]))
    start, values = draw(st.integers(-(10**15), 10**15)), draw(st.lists(value, max_size=12))
    values *= draw(st.sampled_from([1, 11]))
    return [(start + i * step, start + i * step + length, each) for i, each in enumerate(values)]


def plain_rows(channels):
    groups = defaultdict(list)
    for name, samples in channels.items():
        for sample in samples:
            level = sum(each <= sample[1] - sample[0] for each in THRESHOLDS) - 1
            groups[level, name, sample[0] // (100 * THRESHOLDS[level] or 500)].append(sample)
    for (level, name, bucket), samples in sorted(groups.items()):
        beg, end, val = zip(*samples, strict=True)
        beg, end = ([b - a for a, b in zip([0, *t], t, strict=False)] for t in (beg, end))
        yield (
            level,
            {"veh": 7, "chn": name, "buk": bucket, "beg": beg, "end": end, "val": list(val)},
        )


@given(channel(), channel())
def test_rows_equal_the_plain_ones_and_decode_again(first, second):
    channels = {"a": first, "é": second}
    encoded = [
        (level, bson.decode(bson.encode(row)))
        for level, rows in real_rows.encode(7, samples_of(channels))
        for row in rows
    ]
    ids = [row.pop("_id") for _, row in encoded]
    assert ids == sorted(set(ids))
    assert all(type(each) is bson.ObjectId for each in ids)
    assert repr(encoded).replace("Int64", "").replace("(", "").replace(")", "") == repr(
        list(plain_rows(channels))
    ).replace("(", "").replace(")", "")

    decoded = {name: [] for name in channels}
    for level, row in encoded:
        samples = real_rows.decode(level, [row | {"_id": 0}]).samples
        columns = samples.beg.tolist(), samples.end.tolist(), samples.values()
        decoded[row["chn"]] += zip(*columns, strict=True)
    assert repr(decoded) == repr(channels)
