"""Reads the parts of XTCE that depend on other fields: conditions, and sizes and counts."""

import operator
import re
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any

from downrange_formats.errors import quote
from downrange_formats.xtce import document as xml
from downrange_formats.xtce.document import Document, Element
from downrange_formats.xtce.model import (
    Amount,
    Comparison,
    Condition,
    Dynamic,
    Junction,
    Lookup,
    Reference,
)

OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_CRITERIA = ("Comparison", "ComparisonList", "BooleanExpression")
_AMOUNTS = ("FixedValue", "DynamicValue", "DiscreteLookupList")


def read_reference(document: Document, element: Element) -> Reference:
    if xml.integer(element, "instance", "0"):
        raise xml.unsupported(element, "a reference to another instance of a parameter")
    path = xml.attribute(element, "parameterRef")
    if path == "_yamcs_ignore":
        raise xml.unsupported(element, "a size that only an algorithm of Yamcs knows")
    calibrated = xml.flag(element, "useCalibratedValue", True)
    # A member is written `header.apid` or `header/apid`, and a name may itself hold a dot.
    cuts = [match.start() for match in re.finditer(r"[./\[]", path[:1000])]
    for cut in (len(path), *reversed(cuts)):
        parameter = document.find("parameter", path[:cut], element)
        if parameter is not None:
            member = path[cut:].replace("/", ".")
            break
    else:
        parameter, member = document.follow("parameter", element, "parameterRef"), ""
    return Reference(document.name("parameter", parameter), member, calibrated, xml.place(element))


def read_criteria(document: Document, element: Element) -> Condition:
    """The condition inside a RestrictionCriteria, IncludeCondition, ContextMatch or the like."""
    xml.allow_only(element, *_CRITERIA)
    return _condition(document, xml.child(element, *_CRITERIA))


def _condition(document: Document, element: Element) -> Condition:
    match element.tag:
        case "Comparison":
            sign = xml.choice(element, "comparisonOperator", OPERATORS, "==")
            if element.get("value") is None:
                raise xml.fault(element, "Comparison needs the attribute value")
            found = Comparison(read_reference(document, element), sign, element.get("value"))
            return _settled(document, element, found)
        case "Condition":
            found = _check(document, element)
            return _settled(document, element.find("ParameterInstanceRef"), found)
        case "ComparisonList" | "BooleanExpression" | "ANDedConditions" | "ORedConditions":
            if not len(element):
                raise xml.fault(element, f"{element.tag} is empty")
            conditions = tuple(_condition(document, inner) for inner in element)
            return Junction(element.tag != "ORedConditions", conditions)
    raise xml.unsupported(element)


def _settled(document: Document, left: Element, comparison: Comparison) -> Condition:
    """A comparison with a setting of the mission always holds, or never."""
    setting, right = document.setting(left.get("parameterRef").strip(), left), comparison.right
    if setting is None or not isinstance(right, str):
        return comparison
    sides: list[Any] = [xml.parse_decimal(each.strip()) for each in (setting, right)]
    if sides == [None, None] and comparison.operator in ("==", "!="):
        sides = [
            {"True": "true", "False": "false"}.get(e.strip(), e.strip()) for e in (setting, right)
        ]
    return comparison if None in sides else Junction(OPERATORS[comparison.operator](*sides), ())


def _check(document: Document, element: Element) -> Comparison:
    sign = xml.content(xml.child(element, "ComparisonOperator"))
    if sign not in OPERATORS:
        raise xml.unsupported(element, f"the operator {quote(sign)}")
    sides: list[Reference | str] = [
        read_reference(document, inner) for inner in element.iterfind("ParameterInstanceRef")
    ]
    sides += [xml.content(inner) for inner in element.iterfind("Value")]
    if len(sides) != 2 or isinstance(sides[0], str):
        raise xml.fault(element, "Condition needs a ParameterInstanceRef, and a Value or another")
    return Comparison(sides[0], sign, sides[1])


def read_amount(document: Document, element: Element) -> Amount:
    """The integer inside a SizeInBits, Count, EndingIndex or the like."""
    xml.allow_only(element, *_AMOUNTS)
    return read_amount_itself(document, xml.child(element, *_AMOUNTS))


def read_amount_itself(document: Document, element: Element) -> Amount:
    if element.tag == "FixedValue":
        return xml.integer(element)
    if element.tag == "DiscreteLookupList":
        xml.allow_only(element, "DiscreteLookup")
        cases = [
            (read_criteria(document, case), xml.integer(case, "value"))
            for case in element.iterfind("DiscreteLookup")
        ]
        if element.get("defaultValue") is not None:
            cases.append((Junction(True, ()), xml.integer(element, "defaultValue")))
        return Lookup(tuple(cases))
    xml.allow_only(element, "ParameterInstanceRef", "LinearAdjustment")
    reference = read_reference(document, xml.child(element, "ParameterInstanceRef"))
    if (line := element.find("LinearAdjustment")) is None:
        return Dynamic(reference, Fraction(1), Fraction(0))
    return Dynamic(reference, xml.decimal(line, "slope", "1"), xml.decimal(line, "intercept", "0"))


def comparisons(condition: Condition) -> Iterator[Comparison]:
    if isinstance(condition, Comparison):
        yield condition
    else:
        for inner in condition.conditions:
            yield from comparisons(inner)
