"""Reads parameters and their types. Only those that a packet uses are read, and so refused."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

import numpy as np

from downrange_formats.errors import FormatError, quote
from downrange_formats.limits import MAX_NESTING
from downrange_formats.xtce import document as xml
from downrange_formats.xtce import encodings
from downrange_formats.xtce.document import Document, Element
from downrange_formats.xtce.expressions import read_amount, read_reference
from downrange_formats.xtce.model import (
    Aggregate,
    Amount,
    Array,
    Epoch,
    Label,
    Lookup,
    Member,
    NumberEncoding,
    Opaque,
    Parameter,
    ParameterType,
    Polynomial,
    Reference,
    Scalar,
    Timing,
    UnsupportedError,
)

_NUMBERS = ("IntegerDataEncoding", "FloatDataEncoding")
_ENCODINGS = (*_NUMBERS, "StringDataEncoding", "BinaryDataEncoding")
_ENCODINGS_OF = {
    "IntegerParameterType": _NUMBERS,
    "FloatParameterType": _NUMBERS,
    "EnumeratedParameterType": _NUMBERS,
    "BooleanParameterType": _NUMBERS,
    "StringParameterType": ("StringDataEncoding",),
    "BinaryParameterType": ("BinaryDataEncoding",),
    "AbsoluteTimeParameterType": _NUMBERS,
    "RelativeTimeParameterType": _NUMBERS,
}
_TIME_UNITS_US = {
    "days": Fraction(86_400 * 10**6),
    "hours": Fraction(3600 * 10**6),
    "minutes": Fraction(60 * 10**6),
    "seconds": Fraction(10**6),
    "milliseconds": Fraction(1000),
    "microseconds": Fraction(1),
    "nanoseconds": Fraction(1, 1000),
    "picoseconds": Fraction(1, 10**6),
}


class Lineage:
    """A type and its chain of `baseType`s. What a type does not say, it inherits."""

    def __init__(self, document: Document, element: Element) -> None:
        self.element = element
        self._chain = [element]
        while self._chain[-1].get("baseType"):
            if len(self._chain) > MAX_NESTING:
                raise xml.too_deep(xml.place(element), "base types")
            self._chain.append(document.follow("type", self._chain[-1], "baseType"))

    def get(self, key: str, default: str = "") -> str:
        return next((link.get(key) for link in self._chain if link.get(key)), default)

    def find(self, *tags: str) -> Element | None:
        return next((e for link in self._chain for e in link if e.tag in tags), None)

    def findall(self, path: str) -> list[Element]:
        return next((found for link in self._chain if (found := link.findall(path))), [])

    def need(self, *tags: str) -> Element:
        if (found := self.find(*tags)) is None:
            what = "data encoding" if len(tags) > 1 else tags[0]
            cause = f"the type {quote(self.get('name'))} has no {what}"
            # XTCE lets a type leave its encoding to something else, such as an algorithm.
            kind = UnsupportedError if "Encoding" in tags[0] else FormatError
            raise xml.place(self.element).fault(cause, kind)
        return found


class ParameterReader:
    def __init__(
        self, document: Document, epoch_for: Callable[[str | None], Epoch], raw_counts: bool
    ) -> None:
        """`epoch_for` is given the text of a time's Epoch, or None, and has the last word."""
        self._document = document
        self._epoch_for, self._raw_counts = epoch_for, raw_counts
        self.types: dict[Element, ParameterType] = {}

    def parameter(self, element: Element, dimensions: Element | None) -> Parameter:
        """`dimensions` is the DimensionList with which an entry overrides that of the type."""
        declared = self._document.follow("type", element, "parameterTypeRef")
        if dimensions is None:
            parameter_type = self._type(declared, 1)
        else:
            parameter_type = self._array(declared, dimensions, 1)
        name = self._document.name("parameter", element)
        return Parameter(name, parameter_type, _description(element))

    def _type(self, element: Element, depth: int) -> ParameterType:
        if depth > MAX_NESTING:
            raise xml.too_deep(xml.place(element), "types")
        if element not in self.types:
            lineage = Lineage(self._document, element)
            if element.tag == "ArrayParameterType":
                self.types[element] = self._array(element, lineage.need("DimensionList"), depth)
            elif element.tag == "AggregateParameterType":
                self.types[element] = self._aggregate(lineage.need("MemberList"), depth)
            else:
                self.types[element] = self._value(lineage)
        return self.types[element]

    def _value(self, lineage: Lineage) -> Scalar | Opaque:
        try:
            scalar = self._scalar(lineage)
        except UnsupportedError as error:
            holder, bits = lineage.find("Encoding", *_ENCODINGS), None
            with suppress(UnsupportedError):
                if holder is not None and (found := list(holder.iter(*_ENCODINGS))):
                    bits = encodings.stated_bits(self._document, found[0])
            return Opaque(bits, str(error))
        scalar = replace(scalar, description=" ".join(lineage.get("shortDescription").split()))
        if self._raw_counts and (scalar.calibrator or scalar.contexts) and not scalar.timing:
            is_float = isinstance(scalar.encoding, NumberEncoding) and scalar.encoding.is_float
            return replace(scalar, counts=Scalar("float" if is_float else "int", scalar.encoding))
        return scalar

    def _array(self, element: Element, dimensions: Element, depth: int) -> ParameterType:
        if not len(dimensions):
            raise xml.fault(dimensions, "DimensionList is empty")
        array = self._type(self._document.follow("type", element, "arrayTypeRef"), depth + 1)
        for dimension in reversed(dimensions):
            first, last = self._bounds(dimension)
            if isinstance(first, int) and isinstance(last, int) and not 0 <= first <= last:
                raise xml.fault(dimension, f"an array cannot run from index {first} to {last}")
            array = Array(array, first, last)
        return array

    def _bounds(self, dimension: Element) -> tuple[Amount, Amount]:
        if dimension.tag != "Size":
            first, last = (xml.child(dimension, tag) for tag in ("StartingIndex", "EndingIndex"))
            return read_amount(self._document, first), read_amount(self._document, last)
        # Yamcs also takes the number of elements.
        size = read_amount(self._document, dimension)
        if isinstance(size, Lookup):
            return 0, Lookup(tuple((condition, count - 1) for condition, count in size.cases))
        return 0, size - 1 if isinstance(size, int) else replace(size, intercept=size.intercept - 1)

    def _aggregate(self, member_list: Element, depth: int) -> Aggregate:
        xml.allow_only(member_list, "Member")
        members: dict[str, Member] = {}
        for element in member_list.iterfind("Member"):
            name = xml.attribute(element, "name")
            if name in members:
                raise xml.fault(element, f"there are two members named {quote(name)}")
            member_type = self._type(self._document.follow("type", element, "typeRef"), depth + 1)
            members[name] = Member(name, member_type, _description(element))
        return Aggregate(tuple(members.values()))

    def _scalar(self, lineage: Lineage) -> Scalar:
        tag = lineage.element.tag
        if tag not in _ENCODINGS_OF:
            raise xml.unsupported(lineage.element)
        if tag.endswith("TimeParameterType"):
            element = xml.child(lineage.need("Encoding"), *_ENCODINGS)
        else:
            element = lineage.need(*_ENCODINGS)
        if element.tag not in _ENCODINGS_OF[tag]:
            raise xml.unsupported(element, f"{element.tag} for {tag}")
        units = _units(lineage)
        match tag:
            case "StringParameterType":
                return Scalar("text", encodings.read_string(self._document, element), units)
            case "BinaryParameterType":
                return Scalar("bytes", encodings.read_binary(self._document, element), units)
            case "EnumeratedParameterType":
                encoding = encodings.read_number(element)
                labels = tuple(_label(each, encoding) for each in lineage.need("EnumerationList"))
                return Scalar("enum", encoding, units, labels=labels)
            case "BooleanParameterType":
                zero = Label(0, 0, lineage.get("zeroStringValue", "False"))
                one = Label(1, 1, lineage.get("oneStringValue", "True"))
                return Scalar("bool", encodings.read_number(element), units, labels=(zero, one))
            case "AbsoluteTimeParameterType":
                timing = self._timing(lineage)
                return replace(self._number(element, ""), kind="time", timing=timing)
            case "RelativeTimeParameterType":
                return self._duration(element, units)
        return self._number(element, units)

    def _number(self, element: Element, units: str) -> Scalar:
        """The encoding and the calibrators decide between int and float: no digit is lost."""
        encoding = encodings.read_number(element)
        calibrator = encodings.read_default_calibrator(self._document, element)
        contexts = encodings.read_contexts(self._document, element)
        is_float = encoding.is_float or calibrator or contexts
        return Scalar("float" if is_float else "int", encoding, units, "", calibrator, contexts)

    def _duration(self, element: Element, units: str) -> Scalar:
        holder = element.getparent()
        number = self._number(element, xml.attribute(holder, "units", units or "seconds"))
        scale, offset = xml.decimal(holder, "scale", "1"), xml.decimal(holder, "offset", "0")
        if scale == 1 and offset == 0:
            return number
        if number.calibrator or number.contexts:
            raise xml.unsupported(holder, "a relative time with both a scale and a calibrator")
        line = Polynomial(((float(offset), 0), (float(scale), 1)))
        return replace(number, kind="float", calibrator=line)

    def _timing(self, lineage: Lineage) -> Timing:
        holder = lineage.need("Encoding")
        units = xml.attribute(holder, "units", "seconds")
        if (unit_us := _TIME_UNITS_US.get(units.lower())) is None:
            raise xml.unsupported(holder, f"a time in units of {quote(units)}")
        tick_us = xml.decimal(holder, "scale", "1") * unit_us
        return Timing(tick_us, xml.decimal(holder, "offset", "0") * unit_us, self._origin(lineage))

    def _origin(self, lineage: Lineage) -> Epoch | Reference:
        element, text = lineage.element, None
        if (reference_time := lineage.find("ReferenceTime")) is not None:
            element = xml.child(reference_time, "Epoch", "OffsetFrom")
            if element.tag == "OffsetFrom":
                return read_reference(self._document, element)
            text = xml.content(element)
        try:
            return self._epoch_for(text)
        except FormatError as error:
            name = quote(lineage.get("name"))
            raise xml.fault(element, f"in the time type {name}, {error.cause}") from None


def _description(element: Element) -> str:
    return " ".join(element.get("shortDescription", "").split())


def _units(lineage: Lineage) -> str:
    units = []
    for unit in lineage.findall("UnitSet/Unit"):
        if xml.content(unit) and unit.get("form", "calibrated") == "calibrated":
            power = xml.decimal(unit, "power", "1")
            units.append(xml.content(unit) + (f"^{float(power):g}" if power != 1 else ""))
    return " ".join(" ".join(units).split())


def _label(element: Element, encoding: NumberEncoding) -> Label:
    def number(key: str) -> float:
        text = xml.attribute(element, key, element.get("value"))
        if not encoding.is_float or xml.parse_integer(text) is not None:
            return xml.integer(element, key, text)
        exact = float(xml.decimal(element, key, text))
        # A label for 0.1 means the number that this encoding has in its place.
        size = encoding.bits // 8 if encoding.form == "IEEE754" else 8
        with np.errstate(over="ignore"):
            return float(np.array(exact).astype(f"f{size}"))

    low = number("value")
    return Label(low, number("maxValue"), xml.attribute(element, "label", str(low)))
