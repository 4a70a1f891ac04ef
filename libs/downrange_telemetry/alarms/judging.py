"""The level of each sample. It does no I/O, and takes all channels at once where it can."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from operator import eq, ge, gt, le, lt, ne
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from downrange_formats.monitoring import (
    LEVELS,
    Change,
    Condition,
    Limits,
    Operand,
    Range,
    Rule,
    Tests,
)
from downrange_telemetry import values
from downrange_telemetry.alarms.book import Book
from downrange_telemetry.layout import Floats, Ints, Mask
from downrange_telemetry.samples import Samples, expand
from downrange_telemetry.values import BOOL, TEXT

NO_LEVEL = -1
"""No limits hold for the sample. For an alarm it counts as normal."""
Levels = NDArray[np.int8]

_SIGNS = {"==": eq, "!=": ne, "<": lt, "<=": le, ">": gt, ">=": ge}
_DIGITS = re.compile(r"-?[0-9]{1,20}")
_UNLIMITED, _INTRICATE = 0, 1


class Verdicts(NamedTuple):
    level: Levels
    excess: Floats
    """How far it lies beyond the bound of its level, to tell which of two samples is worse."""
    persistence: NDArray[np.int16]
    recovery: NDArray[np.int16]

    def of(self, which: slice | Mask) -> "Verdicts":
        return Verdicts._make(each[which] for each in self)


class Lookback(NamedTuple):
    samples: int = 0
    span_us: int = 0
    is_context: bool = False


class Judge:
    def __init__(self, book: Book) -> None:
        self.book = book
        # Most limits are plain ranges. They form a table, in which a row is one set of limits.
        self._rows: dict[str, int] = {}
        plain: dict[Rule, int] = {}
        for name, limits in book.named.items():
            rule = limits.default
            if rule and not limits.contexts and _is_plain(rule):
                self._rows[name] = plain.setdefault(rule, len(plain) + 2)
            elif limits.rules:
                self._rows[name] = _INTRICATE
        self._has_patterns = any("[]" in name for name in book.declared.channels)
        shape = len(LEVELS), len(plain) + 2
        self._low, self._high = np.full(shape, -np.inf), np.full(shape, np.inf)
        self._counts, self._worst = np.ones((2, shape[1]), np.int16), np.zeros(shape[1], np.int8)
        for rule, row in plain.items():
            for each in rule.ranges:
                self._low[each.level, row], self._high[each.level, row] = each.closed
            self._counts[:, row] = rule.persistence, rule.recovery
            self._worst[row] = max(each.level for each in rule.ranges)
        self._floor, self._ceiling = self._low.max(axis=0), self._high.min(axis=0)

    @property
    def has_limits(self) -> bool:
        return bool(self._rows)

    def limited(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if self._row(name)]

    def intricate(self, names: Iterable[str]) -> list[str]:
        """Those whose limits are more than plain ranges."""
        return [n for n in names if self._row(n) == _INTRICATE] if self._has_history else []

    def lookbacks(self, names: Iterable[str]) -> dict[str, Lookback]:
        """The channels whose earlier samples it takes to judge these."""
        found: dict[str, Lookback] = {}
        for name in self.intricate(names):
            if limits := self.book.get(name):
                wanted = [(each, Lookback(1, is_context=True)) for each in limits.depends_on]
                changes = [rule.change for rule in limits.rules if rule.change]
                wanted += [(name, Lookback(each.samples, each.span_us)) for each in changes]
                for other, needed in wanted:
                    found[other] = Lookback._make(map(max, needed, found.get(other, needed)))
        return found

    @cached_property
    def _has_history(self) -> bool:
        return self._has_patterns or _INTRICATE in self._rows.values()

    def _row(self, name: str) -> int:
        if (row := self._rows.get(name)) is not None:
            return row
        limits = self.book.get(name) if self._has_patterns else None
        return _INTRICATE if limits and limits.rules else _UNLIMITED

    def __call__(self, samples: Samples, earlier: Samples | None = None) -> Verdicts:
        """Of sorted samples. `earlier` has others of the channels that `lookbacks` names."""
        if earlier:
            joined = Samples.join([samples, earlier])
            order = np.arange(len(joined))[joined.order()]
            return self(joined[order]).of(order < len(samples))
        rows = np.array(list(map(self._row, samples.names)), np.intp)
        view, chn = View(samples), samples.chn
        counts = np.diff(view.edges)

        def spread(by_row: NDArray[Any]) -> NDArray[Any]:
            return by_row[..., rows].repeat(counts, axis=-1)

        level = np.where(rows > _INTRICATE, 0, NO_LEVEL).astype(np.int8).repeat(counts)
        verdicts = Verdicts(level, np.zeros(len(samples)), *spread(self._counts))
        number = view.numbers
        is_within = (number >= spread(self._floor)) & (number <= spread(self._ceiling))
        if len(at := np.flatnonzero(~is_within & (level == 0))):
            own, value = rows[chn[at]], number[at]
            for each in range(1, len(LEVELS)):
                beyond = _beyond(value, self._low[each, own], self._high[each, own])
                _raise(verdicts, at, beyond > 0, each, beyond)
            is_nan = np.isnan(value)
            level[at[is_nan]] = self._worst[own[is_nan]]
        alike = defaultdict(list)
        for channel in np.flatnonzero((rows == _INTRICATE) & (counts > 0)).tolist():
            alike[self.book.get(samples.names[channel])].append(channel)
        for limits, channels in alike.items():
            assert limits
            for rule, own in view.by_rule(
                limits, expand(view.edges[channels], counts[channels])[1]
            ):
                _apply(rule, view, own, verdicts)
        return verdicts


def _is_plain(rule: Rule) -> bool:
    is_table = len({each.level for each in rule.ranges if not each.inside}) == len(rule.ranges) > 0
    return is_table and rule.other_states is None and not (rule.conditions or rule.change)


class View:
    """Sorted samples, as rules look at them."""

    def __init__(self, samples: Samples) -> None:
        self.samples = samples
        self.edges = np.searchsorted(samples.chn, np.arange(len(samples.names) + 1))

    @cached_property
    def numbers(self) -> Floats:
        kind, bits = self.samples.kind, self.samples.bits
        found = values.numbers(kind, bits)
        return np.where(is_bool, bits, found) if (is_bool := kind == BOOL).any() else found

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.samples.names)}

    def by_rule(self, limits: Limits, at: Ints) -> Iterable[tuple[Rule, Ints]]:
        """Divides some samples among the rules that hold at their times."""
        for condition, rule in limits.contexts:
            holds = self.holds(condition, at)
            if holds.any():
                yield rule, at[holds]
            at = at[~holds]
        if limits.default and len(at):
            yield limits.default, at

    def holds(self, condition: Condition, at: Ints) -> Mask:
        """At the times of these samples. A test on a channel that has had no value does not."""
        if isinstance(condition, Tests):
            parts = [self.holds(each, at) for each in condition.parts]
            return np.asarray((np.all if condition.needs_all else np.any)(parts, axis=0))
        compare, right = _SIGNS[condition.operator], condition.right
        left, known = self._in_force(condition.left.channel, at)
        if isinstance(right, str):
            return np.asarray(known & compare(self.mapped(left, [(right, 1)], 0) == 1, True))
        other: Floats | float
        if isinstance(right, Operand):
            found, is_known = self._in_force(right.channel, at)
            other, known = self._as_numbers(right, found), known & is_known
        else:
            other = right
        return np.asarray(known & compare(self._as_numbers(condition.left, left), other))

    def _in_force(self, name: str, at: Ints) -> tuple[Ints, Mask]:
        if (place := self._places.get(name)) is None:
            return at, np.zeros(len(at), bool)
        start, stop = self.edges[place : place + 2]
        beg = self.samples.beg
        found = start + np.searchsorted(beg[start:stop], beg[at], side="right") - 1
        # A sample's own value counts, also where its channel has several at one instant.
        found = np.where(self.samples.chn[at] == place, at, found)
        return np.maximum(found, 0), found >= start

    def _as_numbers(self, operand: Operand, at: Ints) -> Floats:
        if not operand.codes:
            return self.numbers[at]
        # A number that has no label is stored as its digits.
        texts = (each for each in self.samples.pool if isinstance(each, str))
        unlabelled = [(each, int(each)) for each in texts if _DIGITS.fullmatch(each)]
        return self.mapped(at, [*unlabelled, *operand.codes], math.nan)

    def mapped(self, at: Ints, states: Sequence[tuple[str, float]], other: float) -> Floats:
        """A state is a text, `true` or `false`, or the digits of a whole number."""
        table, kind, bits = dict(states), self.samples.kind[at], self.samples.bits[at]
        found = np.full(len(at), other, np.float64)
        if (is_text := kind == TEXT).any():
            used, places = np.unique(bits[is_text], return_inverse=True)
            pool = self.samples.pool
            found[is_text] = np.array([table.get(pool[n], other) for n in used.tolist()])[places]
        for state, number in states if not is_text.all() else ():
            if state in ("true", "false"):
                found[(kind == BOOL) & ((bits != 0) == (state == "true"))] = number
            elif _DIGITS.fullmatch(state):
                found[(kind < BOOL) & (self.numbers[at] == int(state))] = number
        return found

    def changes(self, change: Change, at: Ints) -> Floats:
        """NaN where there is no earlier sample to compare with."""
        beg, chn = self.samples.beg, self.samples.chn[at]
        earlier = at - change.samples
        for channel in np.unique(chn).tolist() if change.span_us else ():
            start, stop = self.edges[channel : channel + 2]
            own = chn == channel
            found = np.searchsorted(beg[start:stop], beg[at[own]] - change.span_us, side="right")
            earlier[own] = np.minimum(earlier[own], start + found - 1)
        is_known = earlier >= self.edges[chn]
        earlier = np.maximum(earlier, 0)
        before, seconds = self.numbers[earlier], (beg[at] - beg[earlier]) / 1e6
        with np.errstate(all="ignore"):
            step = self.numbers[at] - before
            step = np.where(step == 0, 0, 100 * step / abs(before)) if change.percent else step
            if change.per_second:
                step, is_known = step / seconds, is_known & (seconds > 0)
        return np.where(is_known, step, np.nan)

    def is_valid(self, limits: Limits, at: int) -> bool:
        bounds = (each.closed for each in limits.valid)
        return not limits.valid or any(low <= self.numbers[at] <= high for low, high in bounds)


def _apply(rule: Rule, view: View, at: Ints, verdicts: Verdicts) -> None:
    verdicts.level[at] = 0
    verdicts.persistence[at], verdicts.recovery[at] = rule.persistence, rule.recovery
    number, kind = view.numbers[at], view.samples.kind[at]
    _apply_ranges(rule.ranges, number, at, verdicts)
    is_no_number = np.isnan(number)
    if rule.other_states is not None:
        levels = view.mapped(at, rule.states, rule.other_states).astype(np.int8)
        verdicts.level[at] = np.maximum(verdicts.level[at], levels)
        is_no_number &= kind != TEXT
    for level, condition in rule.conditions:
        _raise(verdicts, at, view.holds(condition, at), level, np.zeros(len(at)))
    numeric = [*rule.ranges, *(rule.change.ranges if rule.change else ())]
    if rule.change:
        _apply_ranges(rule.change.ranges, view.changes(rule.change, at), at, verdicts)
    levels_said = [each.level for each in numeric] or [level for _, level in rule.states]
    if not levels_said:
        # Conditions may be about texts, which are no fault there.
        levels_said = [level for level, _ in rule.conditions]
        is_no_number &= kind < BOOL
    if levels_said:
        _raise(verdicts, at, is_no_number, max(levels_said), np.zeros(len(at)))


def _apply_ranges(ranges: Iterable[Range], value: Floats, at: Ints, verdicts: Verdicts) -> None:
    for each in ranges:
        low, high = each.closed
        beyond = _beyond(value, low, high)
        if each.inside:
            _raise(verdicts, at, (value >= low) & (value <= high), each.level, -beyond)
        else:
            _raise(verdicts, at, beyond > 0, each.level, beyond)


def _beyond(value: Floats, low: Floats | float, high: Floats | float) -> Floats:
    """Above zero just where the value lies outside. An infinity is within an open side."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.fmax(low - value, value - high)


def _raise(verdicts: Verdicts, at: Ints, which: Mask, level: int, excess: Floats) -> None:
    which = which & (verdicts.level[at] < level)
    verdicts.level[at[which]], verdicts.excess[at[which]] = level, np.nan_to_num(excess[which])
