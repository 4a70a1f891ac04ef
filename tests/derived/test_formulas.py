"""Parsing and evaluating, without a database."""

import math
import random

import pytest

from downrange_formats.errors import FormatError
from downrange_telemetry.derived.evaluation import evaluate
from downrange_telemetry.derived.formulas import Formula, expanded
from downrange_telemetry.derived.reading import by_name
from downrange_telemetry.derived.syntax import parse, with_renamed, written
from tests.archive.rig import S, steady
from tests.ingest.store import samples_of

NAN, INF = math.nan, math.inf


def worked_out(text, channels):
    made = evaluate("d", parse(text), by_name(samples_of(channels).canonical()))
    return list(zip(made.beg.tolist(), made.end.tolist(), made.values(), strict=True))


def whole(text, **others):
    defined = {name: Formula(name, each, parse(each)) for name, each in others.items()}
    return expanded(Formula("d", text, parse(text)), defined)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("x + 2 * y", 11.0),
        ("(x + 2) * y", 20.0),
        ("y - x - 1", 0.0),
        ("y / 2 / 2", 1.0),
        ("-x^2", -9.0),
        ("2^x^2", 512.0),
        ("y ** -1 * 8", 2.0),
        ("-x % y", 1.0),
        ("x \u00d7 y \u2212 1e1 + .5 + 0x10", 18.5),
        ("x / 0", INF),
        ("sqrt(-x)", NAN),
        ("x < y", True),
        ("y > x > 3", False),
        ("2 < x <= 3 < y", True),
        ("not x > y and y == 4", True),
        ("x == 1 || !(y != 4)", True),
        ("x > 1 or y > 1 and false", True),
        ("(x > 1) + (y > 1)", 2.0),
        ("if(x > y, x, y)", 4.0),
        ("if(x > y, true, y > 1)", True),
        ("on * y", 4.0),
        ("not on", False),
        ("mode == 'SAFE'", True),
        ("if('it''s' != mode, x, 0)", 3.0),
        ("hypot(x, y)", 5.0),
        ("min(x, y, 2) + max(x, y)", 6.0),
        ("avg(x, y)", 3.5),
        ("clamp(x, 3.5, 9)", 3.5),
        ("round(x - 0.5) - round(0.5 - x)", 6.0),
        ("round(x / 7, 2)", 0.43),
        ("bit(y, 2)", True),
        ("bit(y, 1)", False),
        ("polynomial(x, 1, 0, 2)", 19.0),
        ("degrees(atan2(y, y)) + cos(pi)", 44.0),
        ("log10(25 * y) + log2(y) + ln(exp(0)) + abs(-x) + floor(x / 2) + ceil(x / 2)", 10.0),
        ('"bus V" + `a"b` + "a""b" + Ref.SG1.History[3] + température', 34.0),
    ],
)
def test_a_formula_means_what_it_says(text, value):
    values = {"x": 3, "y": 4.0, "on": True, "mode": "SAFE", "bus V": 28, 'a"b': 1}
    values |= {"Ref.SG1.History[3]": 2, "température": 2}
    found = worked_out(text, {name: steady([each]) for name, each in values.items()})
    assert repr(found) == repr([(0, S, value)])


@pytest.mark.parametrize(
    ("text", "column", "cause"),
    [
        ("", 1, "missing at the end"),
        ("a *", 4, "missing at the end"),
        ("a * * b", 5, "missing before '*'"),
        ("(a + b", 7, "closing bracket"),
        ("a + b)", 6, "out of place"),
        ("bus V * 2", 5, "goes in quotes"),
        ("2a", 1, "no number"),
        ("1,5 * a", 2, "out of place"),
        ("p = a * b", 3, "compare with =="),
        ('a + "b', 5, "never closed"),
        ("'bus V' * 2", 1, 'double quotes, as "bus V"'),
        ("a < 'X'", 5, "is a state"),
        ("1 + 2", 1, "needs a channel"),
        ("a + 1e999", 5, "too large"),
        ("a + sqr(b)", 5, "nearest known one is 'sqrt'"),
        ("sqrt(a, b)", 1, "takes 1 argument, not 2"),
        ("mean(a, 30)", 1, "a window with a unit"),
        ("max(a)", 1, "a window with a unit"),
        ("mean(a, 0s)", 9, "no window"),
        ("rate(a, 3x)", 9, "no window"),
        ("a + mean(1, 3s)", 5, "needs a channel"),
        ("a + 3s", 5, "only for a window"),
        ("__import__('os').system('true')", 1, "no function"),
        ("a; b", 2, "means nothing"),
        ("lambda: a", 7, "means nothing"),
        ("(" * 33 + "a" + ")" * 33, 33, "nested 32 deep"),
        ("-" * 3_000 + "a", 33, "nested 32 deep"),
        ("a" + "+a" * 1_900, 1, "too large"),
        ("1<(" * 15 + "a" + ")<2" * 15, 72, "too large"),
        ("mean(mean(a, 1d), 1s)", 1, "a day at most"),
        ("a + d", 5, "cannot depend on itself: 'd' -> 'd'"),
    ],
    ids=lambda each: str(each)[:20],
)
def test_a_fault_is_refused_with_its_place(text, column, cause):
    with pytest.raises(FormatError, match=cause.replace("*", r"\*")) as caught:
        whole(text)
    assert caught.value.column == column


def test_circles_and_doubling_through_other_formulas_are_refused_at_the_name():
    with pytest.raises(FormatError, match=r"column 5: .*'d' -> 'p' -> 'q' -> 'd'"):
        whole("x + p", p="q * 2", q="d - 1")
    doubling = {f"f{n}": f"f{n + 1} + f{n + 1}" for n in range(60)}
    with pytest.raises(FormatError, match="column 5: the formula is too large"):
        whole("x + f0", **doubling)
    assert whole("x + p", p="q * mean(y, 2s)", q="mean(z, 5s)").sources == ["x", "y", "z"]


@pytest.mark.parametrize("seed", range(3))
def test_any_text_is_a_formula_or_is_refused(seed):
    rng, accepted = random.Random(seed), 0
    words = "a b 1 .5 2s ( ) ( ) , + - * ^ < == not and mean rate if max 'x' \" ` . [ 0x \0 é"
    for _ in range(3_000):
        text = rng.choice(("", " ")).join(rng.choices(words.split(), k=rng.randint(1, 7)))
        try:
            formula = whole(text)
        except FormatError as error:
            assert 1 <= error.column <= len(text) + 1
            continue
        accepted += 1
        assert len(worked_out(text, {name: steady([2, 3]) for name in formula.sources})) <= 2
    assert accepted > 20


@pytest.mark.parametrize("name", ["a b", 'a"b', "and", "pi", "3V3", "+5V", "a/b", "`'", "é.x[2]"])
def test_any_name_can_be_written_and_renamed_to(name):
    text = with_renamed("x + mean(\"x\", 2s) * xx + if(x == 'x', 1, 2)", "x", name)
    own = written(name)
    assert text == f"{own} + mean({own}, 2s) * xx + if({own} == 'x', 1, 2)"
    assert whole(text).sources == sorted([name, "xx"])


@pytest.mark.parametrize(
    ("a", "b", "expected"),
    [
        pytest.param(
            [(0, 1, 1), (1, 2, 2), (2, 3, 3)],
            [(0, 2, 10), (2, 4, 100)],
            [(0, 1, 10), (1, 2, 20), (2, 3, 300)],
            id="different-rates",
        ),
        pytest.param(
            [(0, 10, 2)], [(1, 3, 1), (6, 12, 5)], [(1, 3, 2), (6, 10, 10)], id="a-gap-is-a-gap"
        ),
        pytest.param([(0, 5, 2)], [(5, 9, 1)], [], id="an-end-is-exclusive"),
        pytest.param([(0, 9, 2)], [(3, 3, 4)], [(3, 3, 8)], id="an-instant"),
        pytest.param(
            [(0, 9, 1), (2, 4, 2)], [(0, 9, 3)], [(0, 2, 3), (2, 4, 6)], id="the-next-one-ends-it"
        ),
        pytest.param(
            [(0, 9, 1), (2, 4, "ERR"), (4, 6, 2)],
            [(0, 9, 3)],
            [(0, 2, 3), (4, 6, 6)],
            id="text-is-a-gap",
        ),
        pytest.param([(0, 2, 1), (0, 2, 5)], [(0, 2, 3)], [(0, 2, 15)], id="two-at-one-instant"),
    ],
)
def test_values_hold_until_their_end(a, b, expected):
    assert worked_out("a * b", {"a": a, "b": b}) == expected


def test_nan_stays_nan_and_is_neither_true_nor_false():
    channels = {"a": steady([1, NAN, 3])}
    assert repr([each[2] for each in worked_out("a + 1", channels)]) == "[2.0, nan, 4.0]"
    assert worked_out("a > 2", channels) == [(0, S, False), (2 * S, 3 * S, True)]
    assert [each[2] for each in worked_out("mean(a, 1h)", channels)] == [1, 2]
    assert [each[2] for each in worked_out("rate(a)", channels)] == [1]
