"""Folding samples into marks, and keeping events."""

import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from downrange_gateway.console import feed
from downrange_gateway.console.folding import NotificationFold, NumberFold, StateFold, column_width
from downrange_telemetry.samples import Samples


def folded(fold, *parts):
    for part in parts:
        fold.add(Samples.of(["a"], [len(part)], *zip(*part, strict=True)))
    return fold.marks()


def rows(marks):
    return list(zip(*marks.values(), strict=True))


@pytest.mark.parametrize(
    ("span", "width"),
    [(0, 1), (1_000, 1), (999_000, 999), (1_000_001, 2_000), (365 * 86_400e6, 9 * 3_600e6)],
)
def test_a_column_is_whole_cells(span, width):
    assert column_width(int(span), 1_000) == width


def test_numbers_are_weighted_by_time_and_leave_gaps():
    first = [(0, 1, 10.0), (1, 4, 2), (4, 5, math.nan), (5, 6, "off")]
    second = [(6, 30, 7.0), (45, 45, True)]
    assert rows(folded(NumberFold(10), first, second)) == [
        (0, 4, 4, 2, 10),
        (6, 30, 7, 7, 7),
        (45, 45, 1, 1, 1),
    ]
    assert rows(folded(NumberFold(10), [(0, 1, math.inf)])) == []


@given(
    st.lists(
        st.tuples(st.integers(-99, 99), st.integers(0, 30), st.floats(allow_nan=False)), min_size=2
    )
)
def test_every_number_lies_in_a_mark(drawn):
    samples = sorted((beg, beg + lasts, val) for beg, lasts, val in drawn)
    marks = rows(folded(NumberFold(20), samples[:1], samples[1:]))
    assert len(marks) <= 20
    assert all(low <= mean <= high for _, _, mean, low, high in marks)
    for beg, end, val in (each for each in samples if math.isfinite(each[2])):
        assert any(m[0] <= beg and end <= m[1] and m[3] <= val <= m[4] for m in marks)


def test_a_brief_state_outlasts_folding():
    samples = [(t, t + 1, "safe" if t == 250 else "cruise") for t in [*range(500), 900]]
    assert rows(folded(StateFold(100), samples[:150], samples[150:])) == [
        (0, 300, "cruise"),
        (250, 251, "safe"),
        (300, 500, "cruise"),
        (900, 901, "cruise"),
    ]


def test_a_crowded_column_keeps_the_state_that_holds_on():
    samples = [(t, t + 1, {"n": t}) for t in range(50)] + [(50, 900, "x" * 9_999)]
    marks = rows(folded(StateFold(100), samples))
    assert (len(marks), marks[0], marks[-1]) == (4, (0, 1, '{"n":0}'), (50, 900, "x" * 500 + "…"))


def test_an_error_is_not_hidden_by_its_neighbours():
    notes = [(t, t, {"severity": "FATAL" if t == 5 else "info", "text": t}) for t in range(9)]
    found = folded(NotificationFold(10, singly=1), [*notes, (10, 11, "bare")])["notifications"]
    assert [(each["level"], each["text"], each["count"]) for each in found] == [
        ("info", "0", 1),
        ("info", "1", 7),
        ("error", "5", 1),
        ("info", "bare", 1),
    ]


def event(kind, identity, data=None):
    return json.dumps({"type": kind, "id": str(identity), "data": data}).encode()


def test_a_flood_of_one_event_leaves_the_others():
    kept = feed.Feed()
    for body in event("quota.exceeded", "a"), event("quota.exceeded", "a"), b"\xff", b"[]", b"{}":
        kept.add(body, 0)
    for number in range(1_000):
        kept.add(event("telemetry.stored", number), 0)
    assert [each["id"] for each in kept.newest(2)] == ["999", "998"]
    assert len(kept.newest(1_000)) == feed.KEPT_OF_A_TYPE + 1
    assert [each["id"] for each in kept.newest(9, routine=False)] == ["a"]
    assert kept.newest(9, "quota.") == kept.newest(9, routine=False)


def test_the_feed_is_bounded():
    kept, large = feed.Feed(), {"vehicle": 7, "rows": [["x" * 999] * 30] * 3}
    for number in range(2 * feed.KEPT_TYPES):
        kept.add(event(f"kind.{number}", number, large), 0)
    assert len(kept.newest(1_000)) == feed.KEPT_TYPES
    assert kept.newest(1)[0]["data"] == {"vehicle": 7, "rows": ["…"] * 3}
