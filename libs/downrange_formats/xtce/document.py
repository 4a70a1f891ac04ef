"""The XML of an XTCE document: safe parsing, typed attributes, and look-up by name."""

import difflib
import math
import posixpath
import re
from collections import Counter
from collections.abc import Collection, Iterable
from fractions import Fraction
from typing import Any, TypeAlias

from lxml import etree

from downrange_formats.errors import FormatError, quote
from downrange_formats.limits import MAX_NESTING, MAX_XTCE_BYTES, MAX_XTCE_PARTS

Element: TypeAlias = Any  # lxml has no type information

_SETS = {"type": "ParameterTypeSet", "parameter": "ParameterSet", "container": "ContainerSet"}
_INTEGER = re.compile(r"[+-]?(?:(?P<ten>[0-9]{1,30})(?:\.0*)?|0[xob][0-9a-f]{1,64})", re.I)
_DECIMAL = re.compile(
    r"[+-]?(?:[0-9]{1,99}\.?[0-9]{0,99}|\.[0-9]{1,99})(?:e[+-]?[0-9]{1,3})?", re.I
)


class Document:
    """The types, parameters and containers of all space systems, each by its full path."""

    def __init__(self, xtce: bytes) -> None:
        self.named: dict[str, dict[str, Element]] = {kind: {} for kind in _SETS}
        self._paths: dict[Element, str] = {}
        self._index(_parse(xtce), "")
        self._uses = Counter(
            (kind, element.get("name")) for kind in _SETS for element in self.named[kind].values()
        )

    def _index(self, system: Element, parent: str) -> None:
        path = self._paths[system] = f"{parent}/{system.get('name', '')}"
        for kind, tag in _SETS.items():
            for element in system.iterfind(f"TelemetryMetaData/{tag}/*"):
                if element.tag == "ParameterRef":  # only lists a parameter defined elsewhere
                    continue
                name = attribute(element, "name")
                element.set("name", name)
                self._paths[element] = f"{path}/{name}"
                first: Element = self.named[kind].setdefault(f"{path}/{name}", element)
                if first is not element:
                    raise fault(
                        element,
                        f"the {kind} {quote(name)} is already defined on line {first.sourceline}",
                    )
        for nested in system.iterfind("SpaceSystem"):
            self._index(nested, path)

    def name(self, kind: str, element: Element) -> str:
        """The short name, or the full path where two space systems use the same one."""
        short: str = element.get("name")
        return short if self._uses[kind, short] == 1 else self._paths[element]

    def find(self, kind: str, reference: str, origin: Element) -> Element | None:
        """A relative name is sought in the space system of `origin`, then in those around it."""
        for system in origin.iterancestors("SpaceSystem"):
            path = posixpath.normpath(posixpath.join(self._paths[system], reference))
            if (found := self.named[kind].get(path)) is not None:
                return found
        return None

    def follow(self, kind: str, origin: Element, key: str) -> Element:
        """What the attribute `key` of `origin` refers to."""
        reference = attribute(origin, key)
        if (found := self.find(kind, reference, origin)) is None:
            names = [self.name(kind, element) for element in self.named[kind].values()]
            raise fault(origin, f"there is no {kind} {quote(reference)}{nearest(reference, names)}")
        return found


def _parse(xtce: bytes) -> Element:
    if len(xtce) > MAX_XTCE_BYTES:
        raise FormatError(f"the XTCE has {len(xtce):,} bytes; the limit is {MAX_XTCE_BYTES:,}")
    # Each takes some hundred bytes once parsed, however short it is.
    if xtce.count(b"<") + xtce.count(b"=") > MAX_XTCE_PARTS:
        raise FormatError(
            f"the XTCE has more than {MAX_XTCE_PARTS:,} tags and attributes, which is the limit"
        )
    if not xtce.strip():
        raise FormatError("the XTCE is empty")
    parser = etree.XMLParser(
        resolve_entities=False,
        load_dtd=False,
        no_network=True,
        remove_comments=True,
        remove_pis=True,
    )
    try:
        root = etree.fromstring(xtce, parser)
    except etree.XMLSyntaxError as error:
        cause = re.sub(r",? line \d+, column \d+$", "", " ".join(str(error.msg).split()))
        raise FormatError(
            f"the XTCE is not well-formed XML: {cause[:200]}", line=error.lineno or None
        ) from None
    if root.getroottree().docinfo.doctype:
        raise FormatError("the XTCE has a DOCTYPE. DTDs and entities are not read: remove it")
    _drop_namespaces(root, 1)
    if root.tag != "SpaceSystem":
        raise fault(root, f"this is not XTCE: it starts with {quote(root.tag)}, not SpaceSystem")
    return root


def _drop_namespaces(element: Element, depth: int) -> None:
    """The versions of XTCE differ in namespace, but not in the names that matter here."""
    if depth > MAX_NESTING:
        raise too_deep(element.sourceline, "elements")
    namespace, _, element.tag = element.tag.rpartition("}")
    if namespace.endswith("XInclude"):
        raise unsupported(element, "XInclude")
    for inner in element:
        _drop_namespaces(inner, depth + 1)


def fault(element: Element, cause: str) -> FormatError:
    return FormatError(cause, line=element.sourceline)


def unsupported(element: Element, what: str | None = None) -> FormatError:
    owners = (e for e in (element, *element.iterancestors()) if e.get("name"))
    where = next((f" (in {quote(owner.get('name'))})" for owner in owners), "")
    return fault(element, f"{what or element.tag} is not supported{where}")


def too_deep(line: int, what: str) -> FormatError:
    return FormatError(
        f"{what} are nested more than {MAX_NESTING} deep, or contain themselves", line=line
    )


def nearest(name: str, known: Iterable[str]) -> str:
    by_lower = {other.lower(): other for other in known}
    close = difflib.get_close_matches(name.lower()[:256], by_lower, n=1, cutoff=0.5)
    return f"; the nearest is {quote(by_lower[close[0]])}" if close else ""


def allow_only(element: Element, *tags: str) -> None:
    """Refuses the other children: passing over one could shift or change a value."""
    for inner in element:
        if inner.tag not in tags and inner.tag != "AncillaryDataSet":
            raise unsupported(inner)


def child(element: Element, *tags: str) -> Element:
    """The one child that has any of the `tags`."""
    found = [inner for inner in element if inner.tag in tags]
    if len(found) != 1:
        raise fault(element, f"{element.tag} needs one {' or '.join(tags)}")
    return found[0]


def content(element: Element) -> str:
    return (element.text or "").strip()


def attribute(element: Element, key: str, default: str | None = None) -> str:
    value: str | None = element.get(key, "").strip() or default
    if value is None:
        raise fault(element, f"{element.tag} needs the attribute {key}")
    return value


def choice(element: Element, key: str, allowed: Collection[str], default: str) -> str:
    value = attribute(element, key, default)
    if value not in allowed:
        raise unsupported(element, f"{key}={quote(value)}")
    return value


def flag(element: Element, key: str, default: bool) -> bool:
    value = attribute(element, key, str(default)).lower()
    if value not in ("true", "false", "1", "0"):
        raise fault(element, f"{key} is {quote(value)}; it must be true or false")
    return value in ("true", "1")


def integer(element: Element, key: str | None = None, default: str | None = None) -> int:
    """An attribute, or without `key` the element's text."""
    text = attribute(element, key, default) if key else content(element)
    if (value := parse_integer(text)) is None:
        raise fault(element, f"{key or element.tag} is {quote(text)}; it must be an integer")
    return value


def decimal(element: Element, key: str, default: str | None = None) -> Fraction:
    text = attribute(element, key, default)
    if (value := parse_decimal(text)) is None:
        raise fault(element, f"{key} is {quote(text)}; it must be a finite number, such as 1.5")
    return value


def parse_integer(text: str) -> int | None:
    if not (match := _INTEGER.fullmatch(text)):
        return None
    try:
        return int(text.partition(".")[0], 10 if match["ten"] else 0)
    except ValueError:
        return None


def parse_decimal(text: str) -> Fraction | None:
    """Exact, so that a tick of 0.001 s is 1,000 µs and not nearly so."""
    return Fraction(text) if _DECIMAL.fullmatch(text) and math.isfinite(float(text)) else None
