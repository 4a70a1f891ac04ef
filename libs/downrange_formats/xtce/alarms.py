"""Reads the alarms and valid ranges of the types. What cannot be evaluated is left out and named.

Packets decode without any of it, so nothing here refuses a document.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

from downrange_formats import monitoring as m
from downrange_formats.errors import FormatError, quote
from downrange_formats.limits import MAX_PERSISTENCE
from downrange_formats.xtce import document as xml
from downrange_formats.xtce.document import Document, Element
from downrange_formats.xtce.expressions import read_criteria
from downrange_formats.xtce.model import Comparison, Condition, ParameterType, Reference, Scalar
from downrange_formats.xtce.parameter_types import Lineage
from downrange_formats.xtce.values import parse_literal

_REMARKS = ("AncillaryDataSet", "ContextMatch", "LongDescription", "AliasSet")
_INFINITIES = {"INF": math.inf, "+INF": math.inf, "-INF": -math.inf}
_MOST_SPAN_S = 86_400


def read_limits(
    document: Document, types: Mapping[Element, ParameterType], channels: Mapping[str, Scalar]
) -> m.Declared:
    users = defaultdict(list)
    for name, scalar in channels.items():
        users[scalar].append(name)
    declared = m.Declared()
    for element, each in types.items():
        if isinstance(each, Scalar) and (names := users.get(each)):
            reader = _TypeReader(document, channels, each)
            if (limits := reader.limits(Lineage(document, element))) != m.Limits():
                declared.channels |= dict.fromkeys(names, limits)
            who = quote(names[0]) + (f" and {len(names) - 1:,} more" if names[1:] else "")
            declared.warnings += [
                f"{what} of {who} is not checked: {why}" for what, why in reader.left
            ]
    return declared


class _TypeReader:
    def __init__(self, document: Document, channels: Mapping[str, Scalar], scalar: Scalar) -> None:
        self._document, self._channels, self._scalar = document, channels, scalar
        self.left: list[tuple[str, str]] = []

    @contextmanager
    def _or_left_out(self, element: Element) -> Iterator[None]:
        try:
            yield
        except FormatError as error:
            self.left.append((f"The {element.tag} on line {element.sourceline}", f"{error.cause}."))

    def limits(self, lineage: Lineage) -> m.Limits:
        default, contexts, valid = None, [], tuple[m.Range, ...]()
        if (element := lineage.find("DefaultAlarm")) is not None:
            with self._or_left_out(element):
                default = self._rule(element)
        listed = lineage.find("ContextAlarmList", "BinaryContextAlarmList")
        for element in () if listed is None else listed:
            with self._or_left_out(element):
                match = self._condition(xml.child(element, "ContextMatch"))
                contexts.append((match, self._rule(element) or m.Rule()))
        if (element := lineage.find("ValidRange", "ValidRangeSet")) is not None:
            with self._or_left_out(element):
                valid = self._valid(element, lineage)
        return m.Limits(default, tuple(contexts), valid)

    def _rule(self, alarm: Element) -> m.Rule | None:
        if xml.flag(alarm, "disabled", False):
            return None
        counts = _count(alarm, "minViolations"), _count(alarm, "minConformance")
        rule = empty = m.Rule(persistence=counts[0], recovery=counts[1])
        for part in alarm:
            if part.tag not in _REMARKS:
                with self._or_left_out(part):
                    rule = self._with_part(rule, part)
        return None if rule == empty else rule

    def _with_part(self, rule: m.Rule, part: Element) -> m.Rule:
        match part.tag:
            case "StaticAlarmRanges":
                return replace(rule, ranges=rule.ranges + self._ranges(part))
            case "AlarmMultiRanges":
                self._require_number(part)
                ranges = (_range(e, _level(e, "level"), _is_inside(e)) for e in _parts(part))
                return replace(rule, ranges=(*rule.ranges, *(e for e in ranges if e.level)))
            case "ChangeAlarmRanges":
                return replace(rule, change=self._change(part))
            case "EnumerationAlarmList" if self._scalar.kind == "enum":
                other = _level(part.getparent(), "defaultAlarmLevel", "normal")
                return replace(rule, states=self._states(part), other_states=other)
            case "AlarmConditions":
                found = ((_tag_level(e, "Alarm"), self._condition(e)) for e in _parts(part))
                return replace(rule, conditions=tuple(found))
        raise xml.fault(part, "this kind of alarm is not supported")

    def _require_number(self, element: Element) -> None:
        if self._scalar.kind not in ("int", "float") or element.get("timeUnits"):
            raise xml.fault(element, "ranges are supported only for integers and floats")

    def _ranges(self, element: Element) -> tuple[m.Range, ...]:
        self._require_number(element)
        return tuple(
            _range(e, _tag_level(e, "Range"), _is_inside(element)) for e in _parts(element)
        )

    def _change(self, element: Element) -> m.Change:
        kinds = "changePerSecond", "changePerSample"
        bases = "absoluteChange", "percentageChange"
        per_second = xml.choice(element, "changeType", kinds, kinds[0]) == kinds[0]
        percent = xml.choice(element, "changeBasis", bases, bases[0]) == bases[1]
        seconds = xml.decimal(element, "spanOfInterestInSeconds", "0")
        if not 0 <= seconds <= _MOST_SPAN_S:
            raise xml.fault(element, f"spanOfInterestInSeconds must be 0 to {_MOST_SPAN_S:,}")
        samples = _count(element, "spanOfInterestInSamples")
        span_us = round(seconds * 10**6) if per_second else 0
        return m.Change(self._ranges(element), per_second, percent, samples, span_us)

    def _states(self, listed: Element) -> tuple[tuple[str, int], ...]:
        states: dict[str, int] = {}
        labels = [each.text for each in self._scalar.labels]
        for each in listed:
            with self._or_left_out(each):
                # XTCE 1.1 has the label in `enumerationValue`.
                label = xml.attribute(each, "enumerationLabel", each.get("enumerationValue"))
                if label not in labels:
                    near = xml.nearest(label, labels)
                    raise xml.fault(each, f"the type has no label {quote(label)}{near}")
                states.setdefault(label, _level(each, "alarmLevel"))
        return tuple(states.items())

    def _valid(self, element: Element, lineage: Lineage) -> tuple[m.Range, ...]:
        self._require_number(element)
        key = "validRangeAppliesToCalibrated"
        holder = element if element.get(key) else lineage.element
        if not xml.flag(holder, key, True) and _is_calibrated(self._scalar):
            raise xml.fault(element, "it applies to the raw value, which is not stored")
        return tuple(_range(each, 0, False) for each in element.iter("ValidRange"))

    def _condition(self, element: Element) -> m.Condition:
        return self._translated(read_criteria(self._document, element))

    def _translated(self, condition: Condition) -> m.Condition:
        if not isinstance(condition, Comparison):
            if not condition.conditions:
                raise FormatError("it depends on a parameter that is in no packet")
            parts = tuple(map(self._translated, condition.conditions))
            return m.Tests(condition.needs_all, parts) if parts[1:] else parts[0]
        left, sign, right = condition.left, condition.operator, condition.right
        scalar = self._stored(left)
        if scalar.kind == "text" and isinstance(right, str) and sign in ("==", "!="):
            return m.Test(m.Operand(left.name), sign, right)
        if isinstance(right, Reference):
            return m.Test(self._as_number(left), sign, self._as_number(right))
        literal = parse_literal(right, scalar, left.calibrated)
        if isinstance(literal, tuple) and scalar.kind == "enum" and sign in ("==", "!="):
            return m.Test(m.Operand(left.name), sign, right.strip())
        operand = self._as_number(left)
        if literal is None:
            raise FormatError(f"{quote(left.name)} cannot be compared with {quote(right)}")
        return m.Test(
            operand, sign, float(literal[0][0] if isinstance(literal, tuple) else literal)
        )

    def _stored(self, reference: Reference) -> Scalar:
        if (scalar := self._channels.get(reference.name)) is None:
            raise FormatError(f"{quote(reference.name)} is not a single value in any packet")
        if not reference.calibrated and (_is_calibrated(scalar) or scalar.timing):
            raise FormatError(f"the raw value of {quote(reference.name)} is not stored")
        return scalar

    def _as_number(self, reference: Reference) -> m.Operand:
        scalar = self._stored(reference)
        labels = scalar.labels if scalar.kind == "enum" else ()
        is_ambiguous = len({e.text for e in labels if e.low == e.high}) < len(labels)
        if scalar.kind in ("text", "bytes") or is_ambiguous:
            raise FormatError(f"the stored value of {quote(reference.name)} is not one number")
        return m.Operand(reference.name, tuple((each.text, each.low) for each in labels))


def _is_calibrated(scalar: Scalar) -> bool:
    return bool(scalar.calibrator or scalar.contexts)


def _parts(element: Element) -> list[Element]:
    return [each for each in element if each.tag not in _REMARKS]


def _count(element: Element, key: str) -> int:
    if not 0 <= (count := xml.integer(element, key, "1")) <= MAX_PERSISTENCE:
        raise xml.fault(element, f"{key} must be 1 to {MAX_PERSISTENCE:,}")
    return max(count, 1)


def _level(element: Element, key: str, default: str | None = None) -> int:
    # The schema of XTCE 1.1 misspells one.
    name = xml.attribute(element, key, default).lower().replace("crictical", "critical")
    if name not in m.LEVELS:
        raise xml.fault(element, f"{quote(name)} is no level")
    return m.LEVELS.index(name)


def _tag_level(element: Element, suffix: str) -> int:
    if (name := element.tag.removesuffix(suffix).lower()) not in m.LEVELS[1:]:
        raise xml.fault(element, f"{element.tag} names no level")
    return m.LEVELS.index(name)


def _is_inside(element: Element) -> bool:
    return xml.choice(element, "rangeForm", ("outside", "inside"), "outside") == "inside"


def _range(element: Element, level: int, inside: bool) -> m.Range:
    def bound(side: str, default: float) -> tuple[float, bool]:
        for key in f"{side}Exclusive", f"{side}Inclusive":
            if text := element.get(key, "").strip():
                value = _INFINITIES.get(text.upper()) or float(xml.decimal(element, key))
                return value, key.endswith("Inclusive") or value == default
        return default, True

    (low, has_low), (high, has_high) = bound("min", -math.inf), bound("max", math.inf)
    if low > high or low == math.inf or high == -math.inf:
        raise xml.fault(element, f"{element.tag} holds no value: it runs from {low:g} to {high:g}")
    if (low, high) == (-math.inf, math.inf):
        raise xml.fault(element, f"{element.tag} has no bound")
    return m.Range(level, low, high, has_low, has_high, inside)
