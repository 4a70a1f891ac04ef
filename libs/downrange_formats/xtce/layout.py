"""Finds where the fields lie in packets of one APID and length, by walking the containers.

The walk is made once for the whole group, and evaluates conditions and sizes on columns. Where the
packets disagree it stops with an exception, and the caller tries again with smaller groups.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache
from itertools import count

import numpy as np

from downrange_formats.errors import quote
from downrange_formats.limits import MAX_CHANNELS
from downrange_formats.xtce.model import (
    RAW_SUFFIX,
    Aggregate,
    Amount,
    Channel,
    Condition,
    Container,
    CucSize,
    Dynamic,
    Entry,
    Field,
    Lookup,
    NumberEncoding,
    Opaque,
    ParameterType,
    Scalar,
    StringEncoding,
    UndecodableError,
    is_padding,
)
from downrange_formats.xtce.raw import Packets
from downrange_formats.xtce.values import Evaluator, Mask, content_end

_BYTE = Scalar("int", NumberEncoding("unsigned", 8, False))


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
    unread: str = ""
    """Why some of the packet's fields could not be placed, if so."""
    has_trailer: bool = False


def find_layout(
    roots: Sequence[Container], packets: Packets, length: int, fields: dict[str, Field]
) -> PacketLayout:
    """Fills `fields` as it goes, since `OneByOne` needs them to read what decides the rest."""
    failure: type[Exception] = NoContainerError
    for root in roots:
        fields.clear()
        walk = _Walk(Evaluator(packets, fields), fields, length * 8)
        try:
            concrete = None if root.unsupported else walk.container(root, 0, ())
            walk.finish()
        except NoContainerError:
            continue
        except TooShortError:
            failure = TooShortError
            continue
        has_trailer = walk.trailer is not None
        defined = (walk.position + 7) // 8
        # Many definitions leave the header container concrete, but a header is not the packet.
        ends = length * 8 if walk.trailer is None else walk.trailer
        only_header = root.inheritors and concrete is root and defined * 8 < ends
        if concrete is not None and not only_header:
            defined = length if has_trailer or walk.unread else defined
            return PacketLayout(fields, defined, walk.unread, has_trailer)
    raise failure


class _Walk:
    def __init__(self, evaluator: Evaluator, fields: dict[str, Field], packet_bits: int) -> None:
        self.position, self.unread = 0, ""
        self.trailer: int | None = None
        """Where the entries begin that are placed from the end of the packet."""
        self._evaluator = evaluator
        self._fields = fields
        self._packet_bits = packet_bits
        self._rounds = 0
        # A field of unknown size has come, and no fixed location since.
        self._is_lost = False
        self._packed_end = -1
        self._earlier: dict[str, list[Field]] = {}

    def container(
        self, container: Container, origin: int, repeats: tuple[str, ...], end: int | None = None
    ) -> Container | None:
        """Places it and each inheritor that matches. Returns the most derived, if concrete."""
        furthest = last = self.position
        is_trailer, is_lost = False, self._is_lost
        if isinstance(container.bits, int):
            end = origin + container.bits
        for entry in container.entries:
            if entry.condition and not self._holds(entry.condition, repeats):
                continue
            if entry.location or entry.anchor != "previousEntry":
                is_trailer = self._locate(entry, origin, end, repeats, is_trailer)
            self._entry(entry, repeats)
            # An inheritor goes after its parent's last entry, but before a trailer.
            if not is_trailer:
                last, is_lost = self.position, self._is_lost
                if last > furthest:
                    furthest = last
        matches = []
        for inheritor in container.inheritors:
            self.position, self._is_lost = last, is_lost
            if not inheritor.unsupported and self._holds(inheritor.restriction, repeats):
                matches.append(self.container(inheritor, origin, repeats, end))
                furthest = max(furthest, self.position)
        self._is_lost = bool(self.unread)
        if container.bits is not None:
            furthest = max(furthest, origin + self._amount(container.bits, repeats))
        self._move_to(furthest)
        if matches:
            return next(filter(None, matches), None)
        return None if container.abstract else container

    def finish(self) -> None:
        """A parameter that stood several times gets numbered, as a repeated entry does.

        Its plain name keeps the last value, which is the one that other readers give.
        """
        if self.trailer is not None and self.position > self.trailer:
            raise TooShortError
        if not self._earlier:
            return
        placed = dict(self._fields)
        self._fields.clear()
        for name, field in placed.items():
            if earlier := self._earlier.get(name):
                free = (own for n in count() if (own := f"{name}[{n}]") not in placed)
                for each, own in zip([*earlier, field], free, strict=False):
                    self._fields[own] = each._replace(channel=each.channel._replace(name=own))
            self._fields[name] = field

    def _locate(
        self, entry: Entry, origin: int, end: int | None, repeats: tuple[str, ...], is_trailer: bool
    ) -> bool:
        """Returns whether the entry belongs to the packet's trailer."""
        if entry.anchor == "previousEntry":
            if not self._is_lost:
                self._move_to(self.position + self._amount(entry.location, repeats))
            return is_trailer
        offset, self._is_lost = self._amount(entry.location, repeats), False
        if entry.anchor == "containerStart":
            self._move_to(origin + offset)
            return False
        if not offset and origin and end is None:
            return is_trailer  # An included container of no stated size ends where it has got to.
        # Nothing can begin at the very end, so there it is meant to end.
        offset = offset or _fixed_bits(entry)
        # The offset counts backwards, whichever sign its writer gave it.
        start = (self._packet_bits if end is None else end) - abs(offset)
        if start < 0:
            raise TooShortError
        self._move_to(start)
        if end is None:
            self.trailer = start if self.trailer is None else min(self.trailer, start)
        return True

    def _entry(self, entry: Entry, repeats: tuple[str, ...]) -> None:
        if self._is_lost:
            return
        if entry.repeat is None:
            self._content(entry, repeats)
            return
        for index in self._indices(0, self._amount(entry.repeat, repeats) - 1):
            if index:
                self._move_to(self.position + self._amount(entry.repeat_gap, repeats))
            self._content(entry, (*repeats, f"[{index}]"))

    def _content(self, entry: Entry, repeats: tuple[str, ...]) -> None:
        content = entry.content
        if not isinstance(content, Container):
            name = content.name + "".join(repeats) if repeats else content.name
            self._value(name, content.type, content.description, repeats)
        elif content.unsupported:
            self._lose(content.name)
        # An abstract container is often included just for its entries.
        elif self.container(content, self.position, repeats) is None and content.inheritors:
            raise NoContainerError

    def _lose(self, name: str) -> None:
        self._is_lost = True
        self.unread = self.unread or f"{quote(name)} is not supported, and its size is unknown"

    def _value(
        self, name: str, of: ParameterType, description: str, repeats: tuple[str, ...]
    ) -> None:
        if self._is_lost:
            return
        if isinstance(of, Scalar):
            self._scalar(name, of, description, repeats)
        elif isinstance(of, Opaque):
            if of.bits is None:
                self._lose(name)
            elif isinstance(of.bits, CucSize):
                self._skip_time_code(name)
            else:
                self._move_to(self.position + self._amount(of.bits, repeats))
        elif isinstance(of, Aggregate):
            for member in of.members:
                said = member.description or description
                self._value(f"{name}.{member.name}", member.type, said, repeats)
        else:
            first, last = self._amount(of.first, repeats), self._amount(of.last, repeats)
            for index in self._indices(first, last):
                self._value(f"{name}[{index}]", of.element, description, repeats)

    def _skip_time_code(self, name: str) -> None:
        start = self.position
        self._move_to(start + 8)
        self._fields[name] = field = Field(Channel(name, _BYTE, ""), start, 8, ())
        preamble = _agreed(self._evaluator.packets.read([field]).tolist())
        del self._fields[name]
        if preamble & 0x80:  # It goes on in a second byte.
            self._lose(name)
        else:
            self._move_to(self.position + CucSize.bits(preamble))

    def _scalar(self, name: str, of: Scalar, description: str, repeats: tuple[str, ...]) -> None:
        start, encoding = self.position, of.encoding
        if not isinstance(bits := encoding.bits, int):
            bits = self._size(name, of, repeats)
        self._move_to(start + bits)
        if isinstance(encoding, NumberEncoding) and encoding.little_endian:
            # Whole bytes among bit fields lie as those do.
            if start % 8 and start == self._packed_end:
                of, self._packed_end = _packed(of), start + bits
            elif encoding.packed:
                self._packed_end = start + bits
        self._place(Field(Channel(name, of, description), start, bits, repeats))
        if of.counts:
            self._place(Field(Channel(name + RAW_SUFFIX, of.counts, ""), start, bits, repeats))

    def _place(self, field: Field) -> None:
        name = field.channel.name
        if (
            (earlier := self._fields.get(name))
            and earlier.start != field.start
            and not is_padding(name)
        ):
            self._earlier.setdefault(name, []).append(earlier)
        self._fields[name] = field

    def _indices(self, first: int, last: int) -> Iterator[int]:
        if first < 0 or last < first - 1:
            raise UndecodableError("an array or a repeated entry has a negative size or index")
        if last - first >= self._packet_bits:
            raise TooShortError
        for index in range(first, last + 1):
            if self._is_lost:
                return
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


def _fixed_bits(entry: Entry) -> int:
    of = getattr(entry.content, "type", None)
    return of.encoding.bits if isinstance(of, Scalar) and isinstance(of.encoding.bits, int) else 0


@lru_cache(maxsize=4096)
def _packed(scalar: Scalar) -> Scalar:
    assert isinstance(scalar.encoding, NumberEncoding)
    counts = scalar.counts and _packed(scalar.counts)
    return replace(scalar, encoding=scalar.encoding._replace(packed=True), counts=counts)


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
