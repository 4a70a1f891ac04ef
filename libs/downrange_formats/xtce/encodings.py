"""Reads data encodings, which say how a value lies in the packet, and their calibrators."""

import re
from itertools import pairwise

from downrange_formats.errors import quote
from downrange_formats.xtce import document as xml
from downrange_formats.xtce.arithmetic import OPERATORS
from downrange_formats.xtce.document import Document, Element
from downrange_formats.xtce.expressions import (
    read_amount,
    read_amount_itself,
    read_criteria,
    read_reference,
)
from downrange_formats.xtce.model import (
    Amount,
    BinaryEncoding,
    Calibrator,
    Condition,
    CucSize,
    Formula,
    NumberEncoding,
    Polynomial,
    Reference,
    Spline,
    StringEncoding,
)

_INTEGER_FORMS = {
    "unsigned": "unsigned",
    "twosComplement": "twosComplement",
    "twosCompliment": "twosComplement",  # so spelled in XTCE 1.1
    "signed": "twosComplement",
    "onesComplement": "onesComplement",
    "onesCompliment": "onesComplement",
    "signMagnitude": "signMagnitude",
    "BCD": "BCD",
    "packedBCD": "packedBCD",
}
_FLOAT_FORMS = {
    "IEEE754_1985": "IEEE754",
    "IEEE754": "IEEE754",
    "IEEE-754": "IEEE754",
    "MILSTD_1750A": "MILSTD_1750A",
    "MIL-1750A": "MILSTD_1750A",
}
_SIZES = {
    "IEEE754": (16, 32, 64),
    "MILSTD_1750A": (32, 48),
    "BCD": range(8, 65, 8),
    "packedBCD": range(4, 65, 4),
}
_WIDE_CODECS = ("UTF-16", "UTF-32")
_CODECS = ("UTF-8", "US-ASCII", "ISO-8859-1", "WINDOWS-1252")
_CODECS_WITH_ORDER = ("UTF-16LE", "UTF-16BE", "UTF-32LE", "UTF-32BE")
# A checksum is decoded like any field. `--checksum` verifies it.
_CALIBRATORS = ("PolynomialCalibrator", "SplineCalibrator", "MathOperationCalibrator")
_BIT_ORDERS = ("mostSignificantBitFirst", "leastSignificantBitFirst")
_COMMON = ("ErrorDetectCorrect", "ByteOrderList")


def read_number(element: Element) -> NumberEncoding:
    xml.allow_only(element, *_COMMON, "DefaultCalibrator", "ContextCalibratorList")
    if element.tag == "FloatDataEncoding":
        form = _FLOAT_FORMS[xml.choice(element, "encoding", _FLOAT_FORMS, "IEEE754")]
        bits = xml.integer(element, "sizeInBits", "32")
    else:
        form = _INTEGER_FORMS[xml.choice(element, "encoding", _INTEGER_FORMS, "unsigned")]
        bits = xml.integer(element, "sizeInBits", "8")
    if bits not in _SIZES.get(form, range(1, 65)):
        raise xml.unsupported(element, f"the encoding {form} with {bits} bits")
    little_endian = _is_little_endian(element)
    # XTCE does not say which bits a little-endian part of a byte has, so we follow Yamcs.
    packed = little_endian and bits % 8 != 0
    return NumberEncoding(form, bits, little_endian, packed, _is_mirrored(element))


def stated_bits(document: Document, element: Element) -> Amount | CucSize | None:
    """The size of a value whose encoding is not supported, if the XTCE states one."""
    if element.tag in ("IntegerDataEncoding", "FloatDataEncoding"):
        usual = "8" if element.tag == "IntegerDataEncoding" else "32"
        return _not_negative(element, xml.integer(element, "sizeInBits", usual))
    algorithm = " ".join(element.itertext())
    if "TimeBinaryDecoder" in algorithm and re.search(r"type\W+CUC", algorithm):
        if not (given := re.search(r"implicitPField\W+?(-?\w+)", algorithm)) or given[1] == "-1":
            return CucSize()
        preamble = xml.parse_integer(given[1])
        return CucSize.bits(preamble) if preamble and 0 < preamble < 0x80 else None
    size = next((inner for inner in element if inner.tag in ("SizeInBits", "Variable")), None)
    bits = None if size is None else _string_bits(document, size)
    # Yamcs writes a size below one where an algorithm finds the end.
    return None if isinstance(bits, int) and bits <= 0 else bits


def _is_mirrored(element: Element) -> bool:
    """Generators mark plain little-endian values as least significant in both bit and byte."""
    order = xml.choice(element, "bitOrder", _BIT_ORDERS, _BIT_ORDERS[0])
    return order != _BIT_ORDERS[0] and not _is_little_endian(element)


def _refuse_mirrored(element: Element) -> None:
    if _is_mirrored(element):
        raise xml.unsupported(element, f"leastSignificantBitFirst in a {element.tag}")


def _is_little_endian(element: Element) -> bool:
    order = xml.attribute(element, "byteOrder", "mostSignificantByteFirst")
    listed = [xml.integer(byte, "byteSignificance") for byte in element.iterfind("ByteOrderList/*")]
    if not listed:
        if order in ("mostSignificantByteFirst", "leastSignificantByteFirst"):
            return order == "leastSignificantByteFirst"
        raise xml.unsupported(element, f"byteOrder={quote(order)}")
    ascending = list(range(len(listed)))
    if listed not in (ascending, ascending[::-1]):
        raise xml.unsupported(element, "a ByteOrderList that is neither big- nor little-endian")
    return listed != ascending[::-1]


def read_binary(document: Document, element: Element) -> BinaryEncoding:
    xml.allow_only(element, *_COMMON, "SizeInBits", "ToBinaryTransformAlgorithm")
    _refuse_mirrored(element)
    size = xml.child(element, "SizeInBits")
    return BinaryEncoding(_not_negative(size, read_amount(document, size)))


def read_string(document: Document, element: Element) -> StringEncoding:
    xml.allow_only(element, *_COMMON, "SizeInBits", "Variable")
    _refuse_mirrored(element)
    little_endian = _is_little_endian(element)
    codec = xml.attribute(element, "encoding", "UTF-8").upper()
    if codec in _WIDE_CODECS:
        codec += "LE" if little_endian else "BE"
    if codec not in _CODECS + _CODECS_WITH_ORDER:
        raise xml.unsupported(element, f"the character set {quote(codec)}")

    size = xml.child(element, "SizeInBits", "Variable")
    if (bits := _string_bits(document, size)) is not None:
        _not_negative(size, bits)
    tag_bits, terminator = 0, b""
    if (tag := size.find("LeadingSize")) is not None:
        tag_bits = xml.integer(tag, "sizeInBitsOfSizeTag", "16")
        if tag_bits not in range(8, 65, 8):
            raise xml.unsupported(tag, f"a LeadingSize of {tag_bits} bits")
    elif (character := size.find("TerminationChar")) is not None:
        try:
            terminator = bytes.fromhex(xml.content(character) or "00")
        except ValueError:
            raise xml.fault(character, "TerminationChar must be hexadecimal, as 00") from None
        unit = len("\0".encode(codec))
        terminator = terminator.rjust(unit, b"\0") if not any(terminator) else terminator
        if len(terminator) % unit:
            raise xml.fault(character, f"TerminationChar is not a whole {codec} character")
    elif bits is None:
        raise xml.fault(size, "a string needs a size, a LeadingSize or a TerminationChar")
    max_bits = xml.integer(size, "maxSizeInBits", "0")
    _not_negative(size, max_bits)
    return StringEncoding(bits, codec, terminator, tag_bits // 8, little_endian, max_bits or None)


def _string_bits(document: Document, size: Element) -> Amount | None:
    amounts = ("FixedValue", "DynamicValue", "DiscreteLookupList")
    xml.allow_only(size, "Fixed", *amounts, "LeadingSize", "TerminationChar")
    for inner in size:
        if inner.tag == "Fixed":
            return read_amount(document, inner)
        # The schema demands a DynamicValue even where the string ends itself; Yamcs writes this.
        if inner.tag in amounts and inner.find("*[@parameterRef='_yamcs_ignore']") is None:
            return read_amount_itself(document, inner)
    return None


def _not_negative(element: Element, bits: Amount) -> Amount:
    if isinstance(bits, int) and bits < 0:
        raise xml.fault(element, f"a size of {bits} bits is negative")
    return bits


def read_default_calibrator(document: Document, encoding: Element) -> Calibrator | None:
    holder = encoding.find("DefaultCalibrator")
    return None if holder is None else _calibrator(document, holder)


def read_contexts(
    document: Document, encoding: Element
) -> tuple[tuple[Condition, Calibrator], ...]:
    return tuple(
        (
            read_criteria(document, xml.child(context, "ContextMatch")),
            _calibrator(document, xml.child(context, "Calibrator")),
        )
        for context in encoding.iterfind("ContextCalibratorList/*")
    )


def _calibrator(document: Document, holder: Element) -> Calibrator:
    xml.allow_only(holder, *_CALIBRATORS)
    element = xml.child(holder, *_CALIBRATORS)
    if element.tag == "MathOperationCalibrator":
        return _formula(document, element)
    return _spline(element) if element.tag == "SplineCalibrator" else _polynomial(element)


def _formula(document: Document, element: Element) -> Formula:
    operands = ("ValueOperand", "ThisParameterOperand", "ParameterInstanceRefOperand")
    xml.allow_only(element, "Operator", *operands)
    steps: list[float | Reference | str | None] = []
    depth = 0
    for inner in element:
        text, takes, gives = xml.content(inner), 0, 1
        if inner.tag == "Operator":
            if text not in OPERATORS:
                raise xml.unsupported(inner, f"the operator {quote(text)}")
            takes, gives, _ = OPERATORS[text]
            steps.append(text)
        elif inner.tag == "ValueOperand":
            whole = xml.parse_integer(text)
            if (number := xml.parse_decimal(text) if whole is None else whole) is None:
                raise xml.fault(inner, f"ValueOperand is {quote(text)}; it must be a number")
            steps.append(float(number))
        elif inner.tag in operands:
            steps.append(None if inner.tag == operands[1] else read_reference(document, inner))
        else:
            continue
        if depth < takes:
            raise xml.fault(inner, f"the operator {quote(text)} needs {takes} values before it")
        depth += gives - takes
    if depth != 1:
        raise xml.fault(element, f"MathOperationCalibrator must leave one value, not {depth}")
    return Formula(tuple(steps))


def _polynomial(element: Element) -> Polynomial:
    xml.allow_only(element, "Term")
    terms = tuple(
        (float(xml.decimal(term, "coefficient")), xml.integer(term, "exponent"))
        for term in element.iterfind("Term")
    )
    if not terms:
        raise xml.fault(element, "PolynomialCalibrator needs a Term")
    return Polynomial(terms)


def _spline(element: Element) -> Spline:
    xml.allow_only(element, "SplinePoint")
    order = xml.choice(element, "order", ("0", "1"), "1")
    listed = (
        (
            float(xml.decimal(point, "raw")),
            float(xml.decimal(point, "calibrated")),
            xml.choice(point, "order", ("0", "1"), order) == "1",
        )
        for point in element.iterfind("SplinePoint")
    )
    points = sorted(set(listed))
    if len(points) < 2 or any(left[0] == right[0] for left, right in pairwise(points)):
        raise xml.unsupported(element, "a spline without two or more points, each at its own raw,")
    raw, calibrated, sloped = zip(*points, strict=True)
    return Spline(raw, calibrated, sloped, xml.flag(element, "extrapolate", False))
