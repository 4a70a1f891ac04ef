"""The operators and functions of formulas, on whole columns of doubles.

True is 1 and false is 0. A test on NaN is NaN, because it is neither.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from downrange_telemetry.layout import Floats, Ints, Mask

MANY = 64
_EXACT_BITS = 53


class Function(NamedTuple):
    work: Callable[..., Any]
    fewest: int = 1
    most: int = 1
    """These two count its arguments."""
    is_test: bool = False


def _test(work: Callable[..., Mask], count: int = 2) -> Function:
    def tested(*columns: Floats) -> Floats:
        return np.where(reduce(np.logical_or, map(np.isnan, columns)), np.nan, work(*columns))

    return Function(tested, count, count, is_test=True)


def _folding(work: np.ufunc) -> Function:
    return Function(lambda *columns: reduce(work, columns), 2, MANY)


def _if(test: Floats, then: Floats, otherwise: Floats) -> Floats:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, then, otherwise))


def _bit(word: Floats, place: Floats) -> Floats:
    is_exact = (abs(word) <= 2**_EXACT_BITS) & (word % 1 == 0) & (place % 1 == 0) & (place >= 0)
    return np.where(is_exact, np.floor(word / 2.0**place) % 2, np.nan)


def _round(value: Floats, digits: Floats | float = 0) -> Floats:
    """A half goes away from zero, as in spreadsheets."""
    scale = np.power(10.0, np.trunc(digits))
    fraction, whole = np.modf(value * scale)
    return np.asarray((whole + np.sign(fraction) * (abs(fraction) >= 0.5)) / scale)


def _polynomial(value: Floats, *coefficients: Floats) -> Floats:
    return reduce(lambda total, each: each + total * value, coefficients[::-1], value * 0)


OPERATORS = {
    "+": Function(np.add, 2, 2),
    "-": Function(np.subtract, 2, 2),
    "*": Function(np.multiply, 2, 2),
    "/": Function(np.divide, 2, 2),
    "%": Function(np.mod, 2, 2),
    "^": Function(np.power, 2, 2),
    "negative": Function(np.negative),
    "<": _test(np.less),
    "<=": _test(np.less_equal),
    ">": _test(np.greater),
    ">=": _test(np.greater_equal),
    "==": _test(np.equal),
    "!=": _test(np.not_equal),
    "and": _test(np.logical_and),
    "or": _test(np.logical_or),
    "not": _test(np.logical_not, 1),
}
_AS_IN_NUMPY = "abs sign floor ceil trunc sqrt exp log log2 log10 degrees radians"
FUNCTIONS = {
    **{name: Function(getattr(np, name)) for name in _AS_IN_NUMPY.split()},
    **{name: Function(getattr(np, name)) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": Function(getattr(np, f"arc{name}")) for name in ("sin", "cos", "tan")},
    "ln": Function(np.log),
    "atan2": Function(np.arctan2, 2, 2),
    "pow": OPERATORS["^"],
    "round": Function(_round, 1, 2),
    "hypot": _folding(np.hypot),
    "min": _folding(np.minimum),
    "max": _folding(np.maximum),
    "avg": Function(lambda *columns: sum(columns) / len(columns), 2, MANY),
    "clamp": Function(np.clip, 3, 3),
    "if": Function(_if, 3, 3),
    "bit": Function(_bit, 2, 2, is_test=True),
    "polynomial": Function(_polynomial, 2, 33),
}
POINTWISE = OPERATORS | FUNCTIONS

_FOLDS: dict[str, tuple[np.ufunc, float]] = {
    "mean": (np.add, 0.0),
    "min": (np.minimum, np.inf),
    "max": (np.maximum, -np.inf),
}
OVER_TIME = (*_FOLDS, "rate")


def over_time(function: str, window_us: int, beg: Ints, value: Floats) -> tuple[Floats, Mask]:
    """At each of these finite samples, and whether there is one. A window lacks its start.

    Each value depends on its own window alone, to the last bit. So it is the same wherever a read
    or a rebuild began.
    """
    if function == "rate":
        before = np.searchsorted(beg, beg) - 1
        step = beg - beg[before]
        return (value - value[before]) / (step / 1e6), (before >= 0) & (step <= window_us)
    start = np.searchsorted(beg, beg - window_us, side="right")
    length = np.searchsorted(beg, beg, side="right") - start
    result = _fold_windows(*_FOLDS[function], value, start, length)
    return result / length if function == "mean" else result, np.ones(len(beg), bool)


def _fold_windows(fold: np.ufunc, empty: float, value: Floats, start: Ints, length: Ints) -> Floats:
    """Fold each window from blocks of 1, 2, 4 ... values. A running sum would carry its past."""
    result, blocks, size = np.full(len(start), empty), value, 1
    start = start.copy()
    while size <= length.max(initial=0):
        takes = np.flatnonzero(length & size)
        result[takes] = fold(result[takes], blocks[start[takes]])
        start[takes] += size
        blocks, size = fold(blocks[:-size], blocks[size:]), 2 * size
    return result
