"""Finds where the fields lie in packets of one APID and length, by walking the containers.

The walk is made once for the whole group, and evaluates conditions and sizes on columns. Where the
packets disagree it stops with an exception, and the caller tries again with smaller groups.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from downrange_formats.errors import quote
from downrange_formats.limits import MAX_CHANNELS
from downrange_formats.xtce.model import (
    Aggregate,
    Amount,
    Channel,
    Condition,
    Container,
    Dynamic,
    Entry,
    Field,
    Lookup,
    ParameterType,
    Scalar,
    StringEncoding,
    UndecodableError,
)
from downrange_formats.xtce.raw import Packets
from downrange_formats.xtce.values import Evaluator, Mask, content_end


class ConditionDiffersError(Exception):
    """A condition holds for some packets only. Each part may still have a fixed layout."""

    def __init__(self, holds: Mask) -> None:
        self.holds = holds


class SizeDiffersError(Exception):
    """A size differs among the packets: they have no fixed layout."""


class NoContainerError(Exception):
    """No concrete container describes the packets."""


class TooShortError(Exception):
    """The packets end before their definition does."""


@dataclass(frozen=True, slots=True)
class PacketLayout:
    fields: dict[str, Field]
    length: int  # in bytes, by the definition


def find_layout(
    root: Container, packets: Packets, length: int, fields: dict[str, Field]
) -> PacketLayout:
    """Fills `fields` as it goes, since `OneByOne` needs them to read what decides the rest."""
    walk = _Walk(Evaluator(packets, fields), fields, length * 8)
    concrete = walk.container(root, 0, ())
    defined = (walk.position + 7) // 8
    # Many definitions leave the header container concrete, but a header is not the packet.
    only_header = root.inheritors and concrete is root and defined < length
    if concrete is None or only_header:
        raise NoContainerError
    return PacketLayout(fields, defined)


class _Walk:
    def __init__(self, evaluator: Evaluator, fields: dict[str, Field], packet_bits: int) -> None:
        self.position = 0
        self._evaluator = evaluator
        self._fields = fields
        self._packet_bits = packet_bits
        self._rounds = 0

    def container(
        self, container: Container, origin: int, repeats: tuple[str, ...]
    ) -> Container | None:
        """Places it and each inheritor that matches. Returns the most derived, if concrete."""
        end = self.position
        for entry in container.entries:
            self._entry(entry, origin, repeats)
            if self.position > end:
                end = self.position
        matches, furthest = [], end
        for inheritor in container.inheritors:
            if self._holds(inheritor.restriction, repeats):
                self.position = end
                matches.append(self.container(inheritor, origin, repeats))
                furthest = max(furthest, self.position)
        if container.bits is not None:
            furthest = max(furthest, origin + self._amount(container.bits, repeats))
        self._move_to(furthest)
        if matches:
            return next(filter(None, matches), None)
        return None if container.abstract else container

    def _entry(self, entry: Entry, origin: int, repeats: tuple[str, ...]) -> None:
        if entry.condition and not self._holds(entry.condition, repeats):
            return
        if entry.location or entry.from_start:
            anchor = origin if entry.from_start else self.position
            self._move_to(anchor + self._amount(entry.location, repeats))
        if entry.repeat is None:
            self._content(entry, repeats)
            return
        for index in self._indices(0, self._amount(entry.repeat, repeats) - 1):
            if index:
                self._move_to(self.position + self._amount(entry.repeat_gap, repeats))
            self._content(entry, (*repeats, f"[{index}]"))

    def _content(self, entry: Entry, repeats: tuple[str, ...]) -> None:
        content = entry.content
        if isinstance(content, Container):
            # An abstract container is often included just for its entries.
            if self.container(content, self.position, repeats) is None and content.inheritors:
                raise NoContainerError
        else:
            name = content.name + "".join(repeats) if repeats else content.name
            self._value(name, content.type, content.description, repeats)

    def _value(
        self, name: str, of: ParameterType, description: str, repeats: tuple[str, ...]
    ) -> None:
        if isinstance(of, Scalar):
            start, bits = self.position, of.encoding.bits
            if not isinstance(bits, int):
                bits = self._size(name, of, repeats)
            self._move_to(start + bits)
            self._fields[name] = Field(Channel(name, of, description), start, bits, repeats)
        elif isinstance(of, Aggregate):
            for member in of.members:
                said = member.description or description
                self._value(f"{name}.{member.name}", member.type, said, repeats)
        else:
            first, last = self._amount(of.first, repeats), self._amount(of.last, repeats)
            for index in self._indices(first, last):
                self._value(f"{name}[{index}]", of.element, description, repeats)

    def _indices(self, first: int, last: int) -> Iterator[int]:
        if first < 0 or last < first - 1:
            raise UndecodableError("an array or a repeated entry has a negative size or index")
        if last - first >= self._packet_bits:
            raise TooShortError
        for index in range(first, last + 1):
            self._rounds += 1
            if len(self._fields) >= MAX_CHANNELS or self._rounds > 5 * MAX_CHANNELS:
                raise UndecodableError(f"a packet has more than {MAX_CHANNELS:,} fields")
            yield index

    def _move_to(self, position: int) -> None:
        if position > self._packet_bits:
            raise TooShortError
        if position < 0:
            raise UndecodableError("an entry is located before the start of the packet")
        self.position = position

    def _holds(self, condition: Condition | None, repeats: tuple[str, ...]) -> bool:
        if condition is None:
            return True
        holds = self._evaluator.holds(condition, repeats)
        if 0 < np.count_nonzero(holds) < len(holds):
            raise ConditionDiffersError(holds)
        return bool(holds[0])

    def _size(self, name: str, scalar: Scalar, repeats: tuple[str, ...]) -> int:
        encoding = scalar.encoding
        if encoding.bits is not None:
            bits = self._amount(encoding.bits, repeats)
        else:
            assert isinstance(encoding, StringEncoding)
            tails = self._evaluator.packets.tails(self.position)
            bits = _agreed(_string_bits(tail, encoding) for tail in tails)
        if bits < 0:
            raise UndecodableError(f"the size of {quote(name)} is negative")
        return bits

    def _amount(self, amount: Amount, repeats: tuple[str, ...]) -> int:
        if isinstance(amount, Dynamic):
            return self._dynamic(amount, repeats)
        if isinstance(amount, Lookup):
            for condition, value in amount.cases:
                if self._holds(condition, repeats):
                    return value
            raise UndecodableError("no case of a DiscreteLookupList matches")
        return amount

    def _dynamic(self, amount: Dynamic, repeats: tuple[str, ...]) -> int:
        if field := self._evaluator.find(amount.reference, repeats):
            data, valid = self._evaluator.value(field, amount.reference.calibrated)
            usable = np.isfinite(data) if valid is None else np.isfinite(data) & valid
            if _agreed(usable.tolist()):
                number = Fraction(_agreed(data.tolist()))
                return math.floor(number * amount.slope + amount.intercept)
        raise UndecodableError(f"{quote(amount.reference.name)} gives a size but has no value")


def _agreed(values: Iterable[int]) -> int:
    first, *others = set(values)
    if others:
        raise SizeDiffersError
    return first


def _string_bits(tail: bytes, encoding: StringEncoding) -> int:
    """The size of a string that ends itself. One that fills its maximum needs no terminator."""
    if encoding.max_bits and not encoding.tag_bytes:
        tail = tail[: encoding.max_bits // 8]
    if (end := content_end(tail, encoding)) is not None:
        return (end + len(encoding.terminator)) * 8
    return encoding.max_bits or (len(tail) + 1) * 8
