"""What a definition or a user says about the values that a channel should have."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

LEVELS = ("normal", "watch", "warning", "distress", "critical", "severe")
"""A level is an index into these."""


class Range(NamedTuple):
    """A value outside it raises the level, or with `inside`, a value inside it."""

    level: int
    low: float = -math.inf
    high: float = math.inf
    low_inclusive: bool = True
    high_inclusive: bool = True
    inside: bool = False

    @property
    def closed(self) -> tuple[float, float]:
        """The least and the greatest double in it."""
        low = self.low if self.low_inclusive else math.nextafter(self.low, math.inf)
        return low, self.high if self.high_inclusive else math.nextafter(self.high, -math.inf)

    def __str__(self) -> str:
        sides = []
        if self.low > -math.inf:
            signs = (">", ">=") if self.inside else ("<=", "<")
            sides.append(f"{signs[self.low_inclusive]} {self.low:.15g}")
        if self.high < math.inf:
            signs = ("<", "<=") if self.inside else (">=", ">")
            sides.append(f"{signs[self.high_inclusive]} {self.high:.15g}")
        return (" and " if self.inside else " or ").join(sides)


class Operand(NamedTuple):
    """A channel's latest value. With `codes`, its labels count as those numbers."""

    channel: str
    codes: tuple[tuple[str, float], ...] = ()


@dataclass(frozen=True, slots=True)
class Test:
    left: Operand
    operator: str
    right: Operand | float | str

    def __str__(self) -> str:
        right = f"{self.right:.15g}" if isinstance(self.right, float) else self.right
        right = right.channel if isinstance(right, Operand) else right
        return f"{self.left.channel} {self.operator} {right}"


@dataclass(frozen=True, slots=True)
class Tests:
    needs_all: bool
    parts: tuple[Test | Tests, ...]

    def __str__(self) -> str:
        parts = (f"({each})" if isinstance(each, Tests) else str(each) for each in self.parts)
        return (" and " if self.needs_all else " or ").join(parts)


Condition = Test | Tests


def channels_in(condition: Condition) -> Iterator[str]:
    if isinstance(condition, Tests):
        for part in condition.parts:
            yield from channels_in(part)
    else:
        sides = condition.left, condition.right
        yield from (each.channel for each in sides if isinstance(each, Operand))


class Change(NamedTuple):
    """Ranges for the signed change since the sample that lies `samples` and `span_us` back."""

    ranges: tuple[Range, ...]
    per_second: bool
    percent: bool
    samples: int
    span_us: int


@dataclass(frozen=True, slots=True)
class Rule:
    """A value has the worst level that any part gives it."""

    ranges: tuple[Range, ...] = ()
    states: tuple[tuple[str, int], ...] = ()
    other_states: int | None = None
    """The level of a state that is not listed. None where states are not judged."""
    conditions: tuple[tuple[int, Condition], ...] = ()
    change: Change | None = None
    persistence: int = 1
    recovery: int = 1

    def in_words(self) -> list[str]:
        said = [f"{LEVELS[each.level]} if {each}" for each in self.ranges]
        said += [f"{LEVELS[level]} if {state}" for state, level in self.states]
        if self.other_states:
            said.append(f"{LEVELS[self.other_states]} in any other state")
        said += [f"{LEVELS[level]} if {condition}" for level, condition in self.conditions]
        if change := self.change:
            unit = " %" * change.percent + (" a second" if change.per_second else "")
            said += [
                f"{LEVELS[each.level]} if it changes by {each}{unit}" for each in change.ranges
            ]
        return said


@dataclass(frozen=True, slots=True)
class Limits:
    """The first context that holds replaces the default whole."""

    default: Rule | None = None
    contexts: tuple[tuple[Condition, Rule], ...] = ()
    valid: tuple[Range, ...] = ()
    """A value that lies in none of them is marked, and judged all the same."""

    @property
    def rules(self) -> list[Rule]:
        return [rule for _, rule in self.contexts] + ([self.default] if self.default else [])

    @property
    def depends_on(self) -> set[str]:
        conditions = [condition for condition, _ in self.contexts]
        conditions += [condition for rule in self.rules for _, condition in rule.conditions]
        return {name for each in conditions for name in channels_in(each)}

    def in_words(self) -> list[str]:
        said = self.default.in_words() if self.default else []
        for condition, rule in self.contexts:
            said.append(f"while {condition}: {', '.join(rule.in_words()) or 'no limits'}")
        if self.valid:
            said.append("valid if " + " or ".join(str(e._replace(inside=True)) for e in self.valid))
        return said


@dataclass(slots=True)
class Declared:
    """A definition's limits. In a name, `[]` stands for any index."""

    channels: dict[str, Limits] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    """A sentence for each alarm that cannot be evaluated."""
    has_events: bool = False
    """Whether the vehicle sends events, which may raise alarms too."""
