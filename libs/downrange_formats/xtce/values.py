"""From raw values to what they mean: calibration, text and time, and conditions on them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from downrange_formats.limits import MAX_NESTING
from downrange_formats.times import parse_time
from downrange_formats.xtce import arithmetic, clock
from downrange_formats.xtce.document import parse_decimal, parse_integer
from downrange_formats.xtce.expressions import OPERATORS
from downrange_formats.xtce.model import (
    Calibrator,
    Comparison,
    Condition,
    Epoch,
    Field,
    Formula,
    NumberEncoding,
    Polynomial,
    Reference,
    Scalar,
    Spline,
    StringEncoding,
    UndecodableError,
)
from downrange_formats.xtce.raw import Packets, objects

Mask = NDArray[np.bool_]


class Values(NamedTuple):
    """An enumeration's values are still numbers here. `valid` is None if all are."""

    data: NDArray[Any]
    valid: Mask | None = None


class Evaluator:
    """The values of the fields of some packets. `fields` may grow while it is in use."""

    def __init__(self, packets: Packets, fields: Mapping[str, Field]) -> None:
        self.packets = packets
        self.fields = fields
        self._known: dict[tuple[Field, bool], Values] = {}
        self._calibrating: list[Field] = []

    def find(self, reference: Reference, repeats: tuple[str, ...]) -> Field | None:
        """None if an IncludeCondition left the field out."""
        for name in reference.names(repeats):
            if name not in self.fields:
                continue
            if self._calibrating and (found := self._instances(name)):
                # As while the packet is read: the latest that lies before the field at hand.
                at = self._calibrating[-1].start
                return next((each for each in reversed(found) if each.start <= at), found[0])
            return self.fields[name]
        return None

    def _instances(self, name: str) -> list[Field]:
        """The fields of a parameter that stands in the packet several times."""
        found: list[Field] = []
        while field := self.fields.get(f"{name}[{len(found)}]"):
            found.append(field)
        return found

    def value(self, field: Field, calibrated: bool) -> Values:
        # A context that looks at the very field it calibrates can only mean the raw value.
        key = field, calibrated and field not in self._calibrating
        if key not in self._known:
            self._known[key] = self.calibrated([field]) if key[1] else self._raw([field])
        return self._known[key]

    def calibrated(self, fields: Sequence[Field]) -> Values:
        """Field after field. All must have the same `batch_key`."""
        scalar = fields[0].channel.type
        if scalar.timing:
            return self._time(fields[0])
        values = self._number(fields)
        return Values(values.data != 0, values.valid) if scalar.kind == "bool" else values

    def _raw(self, fields: Sequence[Field]) -> Values:
        data = self.packets.read(fields)
        encoding = fields[0].channel.type.encoding
        if isinstance(encoding, StringEncoding):
            texts = [_text(buffer, encoding) for buffer in data]
            valid = np.array([text is not None for text in texts])
            return Values(objects([text or "" for text in texts]), valid)
        if isinstance(encoding, NumberEncoding) and encoding.form.endswith("BCD"):
            return Values(data, data >= 0)
        return Values(data)

    def _number(self, fields: Sequence[Field]) -> Values:
        field, raw = fields[0], self._raw(fields)
        scalar = field.channel.type
        if not (scalar.calibrator or scalar.contexts):
            return raw
        number = raw.data.astype(np.float64)
        if len(self._calibrating) >= MAX_NESTING:
            raise UndecodableError(f"calibrators depend on each other over {MAX_NESTING} deep")
        self._calibrating.append(field)
        data, valid = self._calibrate(scalar.calibrator, number, field)
        for condition, calibrator in reversed(scalar.contexts):
            holds = self.holds(condition, field.repeats)
            in_context, valid_in_context = self._calibrate(calibrator, number, field)
            data = np.where(holds, in_context, data)
            valid = np.where(holds, valid_in_context, valid)
        self._calibrating.pop()
        return Values(data, _both(valid, raw.valid))

    def _calibrate(
        self, calibrator: Calibrator | None, raw: NDArray[Any], field: Field
    ) -> tuple[NDArray[Any], Mask]:
        if not isinstance(calibrator, Formula):
            return _along_curve(calibrator, raw)
        valid = np.ones(len(raw), bool)
        steps: list[Any] = []
        for step in calibrator.steps:
            if not isinstance(step, Reference):
                is_constant = isinstance(step, float)
                steps.append(np.full(len(raw), step) if is_constant else step or raw)
            elif other := self.find(step, field.repeats):
                operand = self.value(other, step.calibrated)
                steps.append(operand.data.astype(np.float64))
                valid = _both(valid, operand.valid)
            else:
                return raw, ~valid
        data = arithmetic.evaluate(steps)
        return data, valid & (np.isfinite(data) | ~np.isfinite(raw))

    def _time(self, field: Field) -> Values:
        """Offsets are added on the epoch's own scale, so that they may span a leap second."""
        terms: list[tuple[Values, Fraction]] = []
        offset_us = Fraction(0)
        link: Field | None = field
        while link and (timing := link.channel.type.timing) and len(terms) <= MAX_NESTING:
            terms.append((self._number([link]), timing.tick_us))
            offset_us += timing.offset_us
            if isinstance(timing.origin, Epoch):
                return add_up_time(terms, offset_us, timing.origin)
            link = self.find(timing.origin, link.repeats)
        return Values(np.zeros(self.packets.count, np.int64), np.zeros(self.packets.count, bool))

    def holds(self, condition: Condition, repeats: tuple[str, ...]) -> Mask:
        """For each packet. A comparison with an absent or invalid value does not hold."""
        if isinstance(condition, Comparison):
            return self._compare(condition, repeats)
        result = np.full(self.packets.count, condition.needs_all)
        for inner in condition.conditions:
            holds = self.holds(inner, repeats)
            result = result & holds if condition.needs_all else result | holds
        return result

    def _compare(self, comparison: Comparison, repeats: tuple[str, ...]) -> Mask:
        compare, calibrated = OPERATORS[comparison.operator], comparison.left.calibrated
        if (field := self.find(comparison.left, repeats)) is None:
            return np.zeros(self.packets.count, bool)
        left = self.value(field, calibrated)
        if isinstance(comparison.right, Reference):
            if (other := self.find(comparison.right, repeats)) is None:
                return np.zeros(self.packets.count, bool)
            right = self.value(other, comparison.right.calibrated)
            return _both(_both(compare(left.data, right.data), left.valid), right.valid)
        literal = parse_literal(comparison.right, field.channel.type, calibrated)
        if not isinstance(literal, tuple):
            return _both(compare(left.data, literal), left.valid)
        # A label stands for one or more ranges of numbers.
        if comparison.operator in ("==", "!="):
            inside = [(low <= left.data) & (left.data <= high) for low, high in literal]
            return _both(compare(np.any(inside, axis=0), True), left.valid)
        low, high = literal[0]
        edge = low if comparison.operator in ("<", ">=") else high
        return _both(compare(left.data, edge), left.valid)


def batch_key(field: Field) -> object:
    """Fields with equal keys are decoded in one pass, which is what makes wide packets cheap."""
    scalar = field.channel.type
    if scalar.contexts or scalar.timing or (scalar.calibrator and scalar.operands):
        return field
    return scalar if scalar.calibrator or scalar.labels else scalar.encoding


def add_up_time(
    terms: Sequence[tuple[Values, Fraction]], offset_us: Fraction, epoch: Epoch
) -> Values:
    times, valid = clock.to_utc([(values.data, tick) for values, tick in terms], offset_us, epoch)
    for values, _ in terms:
        valid = _both(valid, values.valid)
    return Values(times, valid)


@lru_cache(maxsize=4096)
def parse_literal(text: str, scalar: Scalar, calibrated: bool) -> Any:
    """What `text` means as a value of this type, or None. A label gives a tuple of ranges."""
    if scalar.kind == "text":
        return objects([text])
    text = text.strip()
    with suppress(ValueError):
        if scalar.kind == "bytes":
            return objects([bytes.fromhex(text)])
        if scalar.kind == "time" and calibrated:
            return parse_time(text)
    if ranges := tuple((low, high) for low, high, label in scalar.labels if label == text):
        return ranges if calibrated or parse_integer(text) is None else parse_integer(text)
    if scalar.kind == "bool" and text.lower() in ("true", "false"):
        return int(text.lower() == "true")
    if scalar.kind == "bytes" or (scalar.kind == "time" and calibrated):
        return None
    if (whole := parse_integer(text)) is not None:
        return whole if scalar.kind != "bool" or not calibrated or whole in (0, 1) else None
    return None if (number := parse_decimal(text)) is None else float(number)


def _both(mask: Mask, other: Mask | None) -> Mask:
    return mask if other is None else mask & other


def _along_curve(
    calibrator: Polynomial | Spline | None, raw: NDArray[Any]
) -> tuple[NDArray[Any], Mask]:
    valid = np.ones(len(raw), bool)
    if calibrator is None:
        return raw, valid
    if isinstance(calibrator, Polynomial):
        total = np.zeros(len(raw))
        for coefficient, exponent in calibrator.terms:
            total += coefficient * raw ** float(exponent)
        return total, valid
    x, y = np.array(calibrator.raw), np.array(calibrator.calibrated)
    slopes = np.diff(y) / np.diff(x) * calibrator.sloped[:-1]
    point = np.maximum(np.searchsorted(x, raw, side="right") - 1, 0)
    data = slopes.take(point, mode="clip") * (raw - x[point]) + y[point]
    return data, valid if calibrator.extrapolate else (x[0] <= raw) & (raw <= x[-1])


def content_end(buffer: bytes, encoding: StringEncoding) -> int | None:
    """Where the size tag or the terminator ends a string; None if there is no terminator."""
    if encoding.tag_bytes:
        tag = buffer[: encoding.tag_bytes]
        return encoding.tag_bytes + int.from_bytes(
            tag, "little" if encoding.little_endian else "big"
        )
    unit = len("\0".encode(encoding.codec))
    end = buffer.find(encoding.terminator) if encoding.terminator else -1
    while end > 0 and end % unit:  # halves of two wide characters
        end = buffer.find(encoding.terminator, end + 1)
    return end if end >= 0 else None


def _text(buffer: bytes, encoding: StringEncoding) -> str | None:
    end = content_end(buffer, encoding)
    if end is not None and end > len(buffer):
        return None
    return buffer[encoding.tag_bytes : end].decode(encoding.codec, "backslashreplace")
