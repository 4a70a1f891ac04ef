"""The order, the pace and the sets of ranges."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from downrange_catalog.receiver import ranges
from downrange_catalog.receiver.storing import tagged
from downrange_catalog.sender.order import Catalog, Product
from downrange_catalog.sender.pacing import Pacer

SMALL = st.integers(0, 3)


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 9), SMALL, SMALL, SMALL), max_size=30))
def test_the_order_holds_through_any_changes(steps):
    catalog, model = Catalog({}, 100), {}
    for number, (action, name, *fields) in enumerate(steps):
        name = str(name)
        if action == 0:
            catalog.update([Product(*fields, name, "d", name, 1, f"{number}")])
            model[name] = fields
        elif action == 1:
            catalog.update([], [("d", name)])
            model.pop(name, None)
        elif name in model:
            catalog.set_priority(catalog.products["d"][name].key, fields[0])
            model[name][0] = fields[0]
        assert [each.file for each in catalog.order] == sorted(model, key=lambda n: (model[n], n))


def test_many_changes_at_once_keep_the_order():
    def made(numbers):
        return [Product(0, n, 0, f"{n}", "d", f"{n}", 1, f"{n}") for n in numbers]

    catalog = Catalog({}, 1000)
    catalog.update(made(range(0, 600, 2)))
    catalog.update(made(range(599, 0, -2)), [("d", f"{n}") for n in range(0, 600, 4)])
    assert [each.time for each in catalog.order] == [n for n in range(600) if n % 4]


def test_the_pace_counts_bits_of_product():
    pacer = Pacer(8_000, due_s=0)
    assert pacer.packet_bytes(65_000) == 100
    assert pacer.delay_s(100, now_s=0) == pytest.approx(0.1)
    assert pacer.delay_s(100, now_s=0.25) == pytest.approx(-0.05)
    assert pacer.delay_s(100, now_s=0.25) == pytest.approx(0.05)
    # An outage earns no burst.
    assert pacer.delay_s(1000, now_s=60) == pytest.approx(0.5)
    assert Pacer(None, 0).delay_s(10**9, now_s=0) == 0


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 8))))
def test_ranges_are_a_set_of_bytes(spans):
    have, model = [], set()
    for begin, length in spans:
        span = set(range(begin, begin + length))
        assert ranges.covers(have, begin, begin + length) == (span <= model)
        ranges.add(have, begin, begin + length)
        model |= span
    assert {n for each in ranges.holes(have, 40) for n in range(*each)} == set(range(40)) - model


def test_a_second_name_keeps_the_suffix_and_the_limit():
    assert tagged("a.fdp", "0123456789abcdef") == "a~0123456789ab.fdp"
    assert len(tagged("é" * 125 + ".fdp", "0" * 64).encode()) <= 255
