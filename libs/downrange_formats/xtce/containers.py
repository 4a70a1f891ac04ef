"""Reads the trees of containers that grow from the roots, and finds those roots."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate, islice
from typing import Any, get_args

from downrange_formats.errors import FormatError, quote
from downrange_formats.limits import MAX_NESTING
from downrange_formats.xtce import document as xml
from downrange_formats.xtce.document import Document, Element
from downrange_formats.xtce.expressions import read_amount, read_criteria
from downrange_formats.xtce.model import (
    MAY_BE_MISSING,
    Aggregate,
    Anchor,
    Container,
    Entry,
    Opaque,
    Parameter,
    ParameterType,
    Scalar,
    UnsupportedError,
)
from downrange_formats.xtce.parameter_types import ParameterReader

_ENTRY_PARTS = ("LocationInContainerInBits", "RepeatEntry", "IncludeCondition", "DimensionList")
_CONTAINER_PARTS = ("EntryList", "BaseContainer", "BinaryEncoding")
_REMARKS = ("LongDescription", "AliasSet", "DefaultRateInStream", "RateInStreamSet")


class ContainerReader:
    def __init__(self, document: Document, parameters: ParameterReader) -> None:
        self._document = document
        self._parameters = parameters
        self._all = list(document.named["container"].values())
        self._built: dict[Element, Container] = {}
        self._bases: dict[Element, Element] = {}
        self._inheritors: dict[Element, list[Element]] = defaultdict(list)
        self._orphans: dict[Element, str] = {}
        for element in self._all:
            if (base := element.find("BaseContainer")) is not None:
                try:
                    self._bases[element] = document.follow("container", base, "containerRef")
                    self._inheritors[self._bases[element]].append(element)
                except UnsupportedError as error:
                    self._orphans[element] = str(error)
        for element in self._all:
            self._ancestors(element)

    def roots(self, name: str | None) -> tuple[Container, ...]:
        if not self._all:
            raise FormatError(
                "the XTCE defines no packets: it has no telemetry SequenceContainer. "
                + MAY_BE_MISSING
            )
        # No packet matches one whose base is missing, but the survey lists it.
        tops = [*self._find_roots(), *self._orphans] if name is None else [self._named(name)]
        return tuple(map(self._root, tops))

    def _root(self, element: Element) -> Container:
        """A named root that has a base keeps what it inherits, and leaves out its siblings."""
        root = self._container(element, 1)
        for base in self._ancestors(element):
            root = replace(self._own_part(base, 1), abstract=True, inheritors=(root,))
        return root

    def _ancestors(self, element: Element) -> list[Element]:
        chain = [element]
        while chain[-1] in self._bases:
            if len(chain) > MAX_NESTING:
                raise xml.too_deep(xml.place(element), "containers")
            chain.append(self._bases[chain[-1]])
        return chain[1:]

    def _name(self, element: Element) -> str:
        return self._document.name("container", element)

    def _named(self, name: str) -> Element:
        known = self._document.named["container"] | {self._name(e): e for e in self._all}
        if name not in known:
            raise FormatError(
                f"--root: there is no container {quote(name)}{xml.nearest(name, known)}"
            )
        return known[name]

    def _find_roots(self) -> list[Element]:
        included = {
            self._document.find("container", xml.attribute(entry, "containerRef"), entry)
            for element in self._all
            for entry in element.iterfind("EntryList/ContainerRefEntry")
        }
        tops = [element for element in self._all if element.find("BaseContainer") is None]
        tops = [element for element in tops if element not in included] or tops
        tops = [element for element in tops if self._inheritors[element]] or tops
        if len(tops) > 1:
            # The others describe frames or parts of packets. Each file may have its own header.
            packets = [each for each in tops if _has_primary_header(self._own_part(each, 1))]
            files = {xml.place(each).file for each in packets} - {""}
            if packets and len(files) == len(packets):
                return packets
            names = ", ".join(quote(self._name(element)) for element in tops[:8])
            raise FormatError(
                f"{len(tops)} containers could be the root ({names}): name one with --root"
            )
        return tops

    def _container(self, element: Element, depth: int) -> Container:
        if depth > MAX_NESTING:
            raise xml.too_deep(xml.place(element), "containers")
        if element not in self._built:
            own = self._own_part(element, depth)
            inheritors = tuple(self._container(e, depth + 1) for e in self._inheritors[element])
            self._built[element] = replace(own, inheritors=inheritors)
        return self._built[element]

    def _own_part(self, element: Element, depth: int) -> Container:
        if not (why := self._orphans.get(element, "")):
            try:
                return self._supported_part(element, depth)
            except UnsupportedError as error:
                why = str(error)
        name, abstract = self._name(element), xml.flag(element, "abstract", False)
        return Container(name, xml.place(element), abstract, None, (), (), None, why)

    def _supported_part(self, element: Element, depth: int) -> Container:
        xml.allow_only(element, *_CONTAINER_PARTS, *_REMARKS)
        restriction = bits = None
        if (base := element.find("BaseContainer")) is not None:
            xml.allow_only(base, "RestrictionCriteria")
            if (criteria := base.find("RestrictionCriteria")) is not None and len(criteria):
                restriction = read_criteria(self._document, criteria)
        if (encoding := element.find("BinaryEncoding")) is not None:
            xml.allow_only(encoding, "SizeInBits", "ErrorDetectCorrect")
            for key, usual in ("byteOrder", "Byte"), ("bitOrder", "Bit"):
                order = f"mostSignificant{usual}First"
                xml.choice(encoding, key, [order], order)
            if (size := encoding.find("SizeInBits")) is not None:
                bits = read_amount(self._document, size)
        entries = tuple(self._entry(entry, depth) for entry in element.iterfind("EntryList/*"))
        abstract = xml.flag(element, "abstract", False)
        name = self._name(element)
        return Container(name, xml.place(element), abstract, restriction, entries, (), bits)

    def _entry(self, element: Element, depth: int) -> Entry:
        try:
            return self._supported_entry(element, depth)
        except UnsupportedError as error:
            name = element.get("parameterRef") or element.get("containerRef") or element.tag
            return Entry(Parameter(name, Opaque(None, str(error)), ""), xml.place(element))

    def _supported_entry(self, element: Element, depth: int) -> Entry:
        entry = Entry(self._content(element, depth), xml.place(element))
        if not len(element):
            return entry
        xml.allow_only(element, *_ENTRY_PARTS, "TimeAssociation")
        if (condition := element.find("IncludeCondition")) is not None:
            entry = replace(entry, condition=read_criteria(self._document, condition))
        if (location := element.find("LocationInContainerInBits")) is not None:
            anchor: Any = xml.choice(location, "referenceLocation", get_args(Anchor), entry.anchor)
            entry = replace(entry, location=read_amount(self._document, location), anchor=anchor)
        if (repeat := element.find("RepeatEntry")) is not None:
            xml.allow_only(repeat, "Count", "Offset")
            entry = replace(entry, repeat=read_amount(self._document, xml.child(repeat, "Count")))
            if (gap := repeat.find("Offset")) is not None:
                entry = replace(entry, repeat_gap=read_amount(self._document, gap))
        if (timed := element.find("TimeAssociation")) is not None:
            # It has another time than its packet's, which a frame cannot give it.
            why, content = str(xml.unsupported(timed)), entry.content
            of = content.type if isinstance(content, Parameter) else None
            bits = of.encoding.bits if isinstance(of, Scalar) else None
            entry = replace(entry, content=Parameter(content.name, Opaque(bits, why), ""))
        return entry

    def _content(self, entry: Element, depth: int) -> Parameter | Container:
        if entry.tag in ("ParameterRefEntry", "ArrayParameterRefEntry"):
            parameter = self._document.follow("parameter", entry, "parameterRef")
            return self._parameters.parameter(parameter, entry.find("DimensionList"))
        if entry.tag != "ContainerRefEntry":
            raise xml.unsupported(entry)
        included = self._document.follow("container", entry, "containerRef")
        if included in self._bases:
            raise xml.unsupported(entry, "a ContainerRefEntry to a container with a BaseContainer")
        return self._container(included, depth + 1)


def _has_primary_header(container: Container) -> bool:
    """Whether its first fields end where the APID, the sequence count and the length do."""
    return {16, 32, 48} <= (ends := set(accumulate(islice(_sizes(container), 16)))) and 5 in ends


def _sizes(part: Container | ParameterType) -> Iterator[int]:
    if isinstance(part, Container):
        for entry in part.entries[:16]:
            content = entry.content
            yield from _sizes(content if isinstance(content, Container) else content.type)
    elif isinstance(part, Aggregate):
        for member in part.members:
            yield from _sizes(member.type)
    else:
        bits = part.encoding.bits if isinstance(part, Scalar) else None
        yield bits if isinstance(bits, int) else 64
