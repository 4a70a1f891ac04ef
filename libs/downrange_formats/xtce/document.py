"""The XML of XTCE documents: safe parsing, typed attributes, and look-up by name."""

import difflib
import math
import posixpath
import re
from collections import Counter
from collections.abc import Collection, Iterable
from fractions import Fraction
from functools import cached_property
from typing import Any, TypeAlias

from lxml import etree

from downrange_formats.errors import FormatError, quote
from downrange_formats.limits import MAX_NESTING, MAX_XTCE_BYTES, MAX_XTCE_PARTS
from downrange_formats.xtce.bundle import unbundle
from downrange_formats.xtce.model import MAY_BE_MISSING, Place, UnsupportedError

Element: TypeAlias = Any  # lxml has no type information

_SETS = {"type": "ParameterTypeSet", "parameter": "ParameterSet", "container": "ContainerSet"}
_MOST_SUGGESTIONS = 5
# An attribute that we give the top element of each file.
_FILE = "{downrange}file"
_INTEGER = re.compile(r"[+-]?(?:(?P<ten>[0-9]{1,30})(?:\.0*)?|0[xob][0-9a-f]{1,64})", re.I)
_DECIMAL = re.compile(
    r"[+-]?(?:[0-9]{1,99}\.?[0-9]{0,99}|\.[0-9]{1,99})(?:e[+-]?[0-9]{1,3})?", re.I
)


class Document:
    """The types, parameters and containers of all space systems, each by its full path."""

    def __init__(self, xtce: bytes) -> None:
        self.named: dict[str, dict[str, Element]] = {kind: {} for kind in _SETS}
        self._paths: dict[Element, str] = {}
        self._unresolved = 0
        _check_size(xtce)
        files = unbundle(xtce)
        # Each takes some hundred bytes once parsed, however short it is.
        if sum(each.count(b"<") + each.count(b"=") for each in files.values()) > MAX_XTCE_PARTS:
            raise FormatError(
                f"the XTCE has more than {MAX_XTCE_PARTS:,} tags and attributes, which is the limit"
            )
        self._tops = [_parse(content, name) for name, content in files.items()]
        for top in self._tops:
            self._index(top, "")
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
                    file, line = place(first)
                    where = f"line {line}" + (f" of {file}" if file else "")
                    raise fault(element, f"the {kind} {quote(name)} is already defined on {where}")
        for nested in system.iterfind("SpaceSystem"):
            self._index(nested, path)

    def name(self, kind: str, element: Element) -> str:
        """The short name, or the full path where two space systems use the same one."""
        short: str = element.get("name")
        return short if self._uses[kind, short] == 1 else self._paths[element]

    def setting(self, reference: str, origin: Element) -> str | None:
        """The initial value of a parameter that is in no packet, and so configures the mission."""
        parameter = self.find("parameter", reference, origin)
        if parameter is None:
            return None
        of = self.find("type", parameter.get("parameterTypeRef", ""), parameter)
        value: str | None = parameter.get("initialValue", of is not None and of.get("initialValue"))
        return value if value and parameter not in self._in_packets else None

    @cached_property
    def _in_packets(self) -> set[Element]:
        containers = self.named["container"].values()
        entries = (e for each in containers for e in each.iterfind("EntryList/*[@parameterRef]"))
        return {self.find("parameter", each.get("parameterRef").strip(), each) for each in entries}

    def find(self, kind: str, reference: str, origin: Element) -> Element | None:
        """A relative name is sought in the space system of `origin`, then in those around it."""
        named = self.named[kind]
        for system in origin.iterancestors("SpaceSystem"):
            path = posixpath.normpath(posixpath.join(self._paths[system], reference))
            if (found := named.get(path)) is not None:
                return found
        # The files stand side by side, below a root that has no name.
        path = posixpath.normpath("/" + reference.lstrip("/"))
        if (found := named.get(path)) is not None or len(self._tops) == 1:
            return found
        # Yamcs can be set up to load one file inside another, which the files do not tell.
        outer, _, inner = path[1:].partition("/")
        is_top = any(top.get("name") == outer for top in self._tops)
        return named.get(f"/{inner}") if is_top else None

    def follow(self, kind: str, origin: Element, key: str) -> Element:
        """What the attribute `key` of `origin` refers to."""
        reference = attribute(origin, key)
        if (found := self.find(kind, reference, origin)) is None:
            if reference.startswith("/yamcs/"):
                raise unsupported(origin, f"the Yamcs server's own {kind} {quote(reference)}")
            # The search is slow, and one mistake is often made many times.
            self._unresolved += 1
            names = (self.name(kind, element) for element in self.named[kind].values())
            near = nearest(reference, names) if self._unresolved <= _MOST_SUGGESTIONS else ""
            cause = f"there is no {kind} {quote(reference)}{near}. {MAY_BE_MISSING}"
            # A mission's folder often has a file or two that are out of date.
            raise place(origin).fault(cause, UnsupportedError if self._tops[1:] else FormatError)
        return found


def _check_size(xtce: bytes) -> None:
    if len(xtce) > MAX_XTCE_BYTES:
        raise FormatError(f"the XTCE has {len(xtce):,} bytes; the limit is {MAX_XTCE_BYTES:,}")


def _parse(xtce: bytes, file: str) -> Element:
    if not xtce.strip():
        raise Place(file, None).fault("the XTCE is empty")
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
        where = Place(file, error.lineno or None)
        raise where.fault(f"the XTCE is not well-formed XML: {cause[:200]}") from None
    if root.getroottree().docinfo.doctype:
        cause = "the XTCE has a DOCTYPE. DTDs and entities are not read: remove it"
        raise Place(file, None).fault(cause)
    root.set(_FILE, file.encode("unicode_escape").decode() if not file.isprintable() else file)
    _drop_namespaces(root, 1)
    if root.tag != "SpaceSystem":
        raise fault(root, f"this is not XTCE: it starts with {quote(root.tag)}, not SpaceSystem")
    return root


def _drop_namespaces(element: Element, depth: int) -> None:
    """The versions of XTCE differ in namespace, but not in the names that matter here."""
    if depth > MAX_NESTING:
        raise too_deep(place(element), "elements")
    namespace, _, element.tag = element.tag.rpartition("}")
    if namespace.endswith("XInclude"):
        raise fault(element, "XInclude is not supported: remove it, and give all the files")
    for inner in element:
        _drop_namespaces(inner, depth + 1)


def place(element: Element) -> Place:
    return Place(element.getroottree().getroot().get(_FILE, ""), element.sourceline)


def fault(element: Element, cause: str) -> FormatError:
    return place(element).fault(cause)


def unsupported(element: Element, what: str | None = None) -> FormatError:
    owners = (e for e in (element, *element.iterancestors()) if e.get("name"))
    where = next((f" (in {quote(owner.get('name'))})" for owner in owners), "")
    return place(element).fault(f"{what or element.tag} is not supported{where}", UnsupportedError)


def too_deep(where: Place, what: str) -> FormatError:
    return where.fault(f"{what} are nested more than {MAX_NESTING} deep, or contain themselves")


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
