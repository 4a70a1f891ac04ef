"""The operators of a MathOperationCalibrator, whose program is in postfix order."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Numbers = NDArray[np.float64]
_FACTORIALS = np.array([float(math.factorial(n)) for n in range(171)])


class Operator(NamedTuple):
    takes: int
    gives: int
    apply: Callable[..., Any]


def _factorial(x: Numbers) -> Any:
    is_known = (x >= 0) & (x < len(_FACTORIALS)) & (x == np.floor(x))
    return np.where(is_known, _FACTORIALS[np.where(is_known, x, 0).astype(int)], np.nan)


def _on_integers(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: function(*(each.astype(np.int64) for each in operands))


_UNARY: dict[str, Callable[..., Any]] = {
    "ln": np.log, "log": np.log10, "e^x": np.exp, "1/x": np.reciprocal, "x!": _factorial,
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin, "acos": np.arccos,
    "atan": np.arctan, "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh, "asinh": np.arcsinh,
    "acosh": np.arccosh, "atanh": np.arctanh, "abs": np.abs, "int": np.trunc,
    "!": np.logical_not, "~": _on_integers(np.invert),
}  # fmt: skip
_BINARY: dict[str, Callable[..., Any]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "%": np.fmod, "^": np.power,
    "y^x": lambda x, y: np.power(y, x), "div": lambda x, y: np.trunc(x / y),
    "min": np.minimum, "max": np.maximum, "&&": np.logical_and, "||": np.logical_or,
    ">": np.greater, ">=": np.greater_equal, "<": np.less, "<=": np.less_equal,
    "==": np.equal, "!=": np.not_equal,
    "<<": _on_integers(np.left_shift), ">>": _on_integers(np.right_shift),
    "&": _on_integers(np.bitwise_and), "|": _on_integers(np.bitwise_or),
    "xor": _on_integers(np.bitwise_xor),
}  # fmt: skip
OPERATORS = {
    **{name: Operator(1, 1, function) for name, function in _UNARY.items()},
    **{name: Operator(2, 1, function) for name, function in _BINARY.items()},
    "swap": Operator(2, 2, lambda x, y: (y, x)),
    "drop": Operator(1, 0, lambda _: ()),
    "dup": Operator(1, 2, lambda x: (x, x)),
    "over": Operator(2, 3, lambda x, y: (x, y, x)),
}


def evaluate(steps: Iterable[Numbers | str]) -> Numbers:
    """A step is an operand, with a value for each packet, or the name of an operator."""
    stack: list[Numbers] = []
    for step in steps:
        if isinstance(step, str):
            takes, gives, apply = OPERATORS[step]
            result = apply(*stack[-takes:])
            stack[-takes:] = [np.asarray(result, np.float64)] if gives == 1 else result
        else:
            stack.append(step)
    return stack[0]
