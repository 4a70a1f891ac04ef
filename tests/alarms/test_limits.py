"""Reading limits from definitions, and the level that they give a value."""

import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from downrange_formats.definitions import load_decoder
from downrange_formats.monitoring import Limits, Range, Rule
from downrange_formats.xtce import DecodeOptions, Decoder
from downrange_telemetry.alarms.book import Book
from tests.alarms.making import (
    context,
    declared,
    default,
    each_second,
    judge_of,
    levels,
    number,
    ranges,
)
from tests.formats import xtce_writer as x
from tests.ingest.store import samples_of

N, W, C = "normal", "warning", "critical"
MODES = x.enumerated("MODE", {0: "OFF", 1: "SAFE", 2: "SCIENCE"})
WITHIN_10 = ranges(Warning=(-10, 10))


def test_what_is_no_number_is_never_in_limits():
    limits = declared(number("T", default(ranges(Warning=(0, 1), Critical=(0, 2)))))
    values = [math.nan, "ERR", b"", {"a": 1}, math.inf, 1, 2**63]
    assert levels(limits, "T", T=values) == [C, C, C, C, C, N, C]


def test_an_open_side_holds_infinity():
    only_high = x.tag(
        "StaticAlarmRanges", x.tag("WarningRange", minExclusive="-INF", maxInclusive=1)
    )
    assert levels(declared(number("T", default(only_high))), "T", T=[-math.inf, math.inf]) == [N, W]


@pytest.mark.parametrize(
    ("attributes", "values", "expected"),
    [
        pytest.param({}, [50, 51, None, 53, 56, 53], [N, N, N, W, W], id="per-second"),
        pytest.param({"changeType": "changePerSample"}, [0, None, 2, 2], [N, W, N], id="sample"),
        pytest.param({"changeBasis": "percentageChange"}, [200, 202, 205], [N, N, W], id="percent"),
        pytest.param({"spanOfInterestInSamples": 2}, [0, 9, 2, 12], [N, N, N, W], id="samples"),
        pytest.param({"spanOfInterestInSeconds": 3}, [0, 9, 9, 3, 13], [N] * 4 + [W], id="seconds"),
    ],
)
def test_rates_of_change(attributes, values, expected):
    change = ranges("ChangeAlarmRanges", attributes, Warning=(-1, 1))
    assert levels(declared(number("T", default(change))), "T", T=values) == expected


def test_a_boolean_alarms_by_its_conditions():
    when = x.tag("AlarmConditions", x.tag("CriticalAlarm", x.compare("DOOR", "Open")))
    door = x.typed("Boolean", "DOOR", x.bits(8), default(when), oneStringValue="Open")
    assert levels(declared(door), "DOOR", DOOR=[False, True]) == [N, C]


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        (x.compare("MODE", "SAFE"), [None, None, W, W, None, None]),
        (x.compare("MODE", "SAFE", "!="), [None, W, None, None, W, W]),
        (x.compare("MODE", 1, useCalibratedValue="false"), [None, None, W, W, None, None]),
        (x.compare("MODE", "SAFE", ">"), [None, None, None, None, W, W]),
    ],
)
def test_a_context_is_the_last_value_of_its_channel(condition, expected):
    limits = declared(MODES, number("T", context(condition, WITHIN_10)))
    modes = [None, "OFF", "SAFE", None, "SCIENCE", "7"]
    assert levels(limits, "T", T=[11] * 6, MODE=modes) == expected


def test_members_and_elements_have_their_types_limits():
    types = [number("T", default(WITHIN_10)), x.integer("N"), x.aggregate("PAIR", a="T", b="N")]
    types += [x.array("FIXED", "T", 1), x.array("SOME", "PAIR", x.dynamic("N"))]
    xtce = x.document(types, x.housekeeping("N", "FIXED", "SOME"))
    limits = Decoder(xtce, DecodeOptions()).limits
    for name, level in {"FIXED[1]": W, "SOME[7].a": W, "SOME[7].b": None, "FIXED[2]": None}.items():
        assert levels(limits, name, **{name: [11]}) == [level]


CALIBRATED = x.integer("RAW", 8, x.tag("DefaultCalibrator", x.polynomial(0, 2)))


@pytest.mark.parametrize(
    ("part", "words"),
    [
        (default(x.tag("CustomAlarm")), "CustomAlarm on line 12 of 'T' is not checked"),
        (default(ranges(Warning=(5, 1))), "holds no value"),
        (default(ranges(Warning=("low", 1))), "must be a finite number"),
        (default(ranges(Dire=(0, 1))), "DireRange names no level"),
        (default(WITHIN_10, minViolations=10**6), "minViolations must be"),
        (context(x.compare("NONE", 1), WITHIN_10), "no parameter 'NONE'"),
        (context(x.compare("MODE", "ASLEEP"), WITHIN_10), "cannot be compared with 'ASLEEP'"),
        (context(x.compare("MODE", "OFF", instance=-1), WITHIN_10), "another instance"),
        (context(x.compare("RAW", 1, useCalibratedValue="false"), WITHIN_10), "is not stored"),
    ],
)
def test_what_cannot_be_evaluated_is_named_and_refuses_nothing(part, words):
    limits = declared(MODES, CALIBRATED, number("T", part), number("U", default(WITHIN_10)))
    [warning] = limits.warnings
    assert words in warning
    assert list(limits.channels) == ["U"]


def test_a_users_ranges_replace_the_definitions_and_a_persistence_alone_keeps_them():
    limits = declared(MODES, number("T", context(x.compare("MODE", "OFF"), WITHIN_10)))
    said = {"kind": "channel", "name": "T", "states": [], "persistence": 3, "recovery": None}
    [(_, rule)] = Book.of(limits, [said | {"ranges": {}}]).get("T").contexts
    assert (rule.ranges, rule.persistence) == ((Range(2, -10, 10),), 3)
    own = Book.of(limits, [said | {"ranges": {"severe": {"low": None, "high": 1}}}]).get("T")
    assert own == Limits(Rule((Range(5, high=1),), persistence=3))


def test_states_of_texts_booleans_and_integers():
    rule = Rule(states=(("SAFE", 4), ("true", 2), ("3", 2)), other_states=0)
    limits = judge_of(A=Limits(rule)).book.declared
    assert levels(limits, "A", A=["SAFE", "ON", True, False, 3, 1]) == [C, N, W, N, W, N]


def test_the_colours_of_f_prime():
    def channel(name, limits, kind="float"):
        return {"id": ord(name), "name": name, "type": {"kind": kind, "size": 32}, "limits": limits}

    colours = {"high": {"yellow": 1, "orange": 2, "red": 3}, "low": {"red": -3}}
    channels = [channel("A", colours), channel("B", colours, "string"), channel("C", {"high": 1})]
    limits = load_decoder(
        json.dumps({"telemetryChannels": channels}).encode(), DecodeOptions()
    ).limits
    assert levels(limits, "A", A=[1, 2, 3, 4, -3, -4]) == [N, W, "distress", C, N, C]
    assert [each.split("'")[1] for each in limits.warnings] == ["B", "C"]


BOUND = st.sampled_from([-math.inf, -1.0, 0.0, 2.5, math.inf])
RANGE = st.builds(
    Range, st.integers(1, 5), BOUND, BOUND, st.booleans(), st.booleans(), st.booleans()
)
VALUE = st.sampled_from([-2, -1.0, -0.5, 0, 1e-300, 2.5, 3, math.nan])


@given(st.lists(RANGE, min_size=1, max_size=3), st.lists(VALUE, min_size=1, max_size=6))
def test_the_table_and_the_general_way_equal_the_plain_one(own, values):
    def plain(value):
        def violates(each):
            above = value >= each.low if each.low_inclusive else value > each.low
            below = value <= each.high if each.high_inclusive else value < each.high
            return value != value or (above and below) == each.inside

        return max((each.level for each in own if violates(each)), default=0)

    found = judge_of(A=Limits(Rule(tuple(own))))(samples_of(each_second(A=values, B=values)))
    assert found.level.tolist() == [*map(plain, values), *[-1] * len(values)]
