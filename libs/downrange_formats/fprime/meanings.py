"""What the ids in a deployment's packets stand for: channels, events and packetized channels."""

import json
import struct
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from downrange_formats.errors import FormatError, quote
from downrange_formats.fprime import values
from downrange_formats.fprime.dictionary import Dictionary
from downrange_formats.fprime.types import (
    Bool,
    Enum,
    Number,
    Scalar,
    String,
    count_scalars,
    scalars_of,
    well_formed,
)
from downrange_formats.limits import MAX_CHANNELS, NOTIFICATION, check_channel_name

ReadScalars = Callable[[bytes, int], tuple[Sequence[Any], int]]


@dataclass(frozen=True, slots=True)
class Channel:
    """One of F Prime's, which is several of ours if it is a struct or an array."""

    numbers: range
    """The places of its scalars in `Meanings.names`."""
    read: ReadScalars
    most_bytes: int


@dataclass(frozen=True, slots=True)
class Event:
    name: str
    severity: str
    template: str
    arguments: tuple[values.Read, ...]


class Meanings:
    def __init__(self, dictionary: Dictionary, string_length: int, packet_set: str | None) -> None:
        self._types, self._string_length = dictionary.types, string_length
        self._readers = values.Readers(string_length, is_strict=False)
        self.names = [NOTIFICATION]
        self.descriptions = [b""]
        """Of each name, as in the metadata of a frame."""
        self.channels: dict[int, Channel] = {}
        self.events: dict[int, Event] = {}
        self._by_name: dict[str, Channel] = {}
        for entry in _entries(dictionary, "telemetryChannels"):
            with well_formed(f"the dictionary's channel {quote(entry.get('name'))}"):
                _add(self.channels, entry["id"], self._channel(entry), "channels")
        for entry in _entries(dictionary, "events"):
            with well_formed(f"the dictionary's event {quote(entry.get('name'))}"):
                _add(self.events, entry["id"], self._event(entry), "events")
        with well_formed("the dictionary's `telemetryPacketSets`"):
            self.packets = self._packets(_entries(dictionary, "telemetryPacketSets"), packet_set)
        """The members of each packet. None if the packet sets disagree on them."""

    def _channel(self, entry: dict[str, Any]) -> Channel:
        name, type_ = str(entry["name"]), self._types.resolve(entry["type"])
        if (first := len(self.names)) + count_scalars(type_) > MAX_CHANNELS:
            raise FormatError(f"the dictionary has over {MAX_CHANNELS:,} channels and members")
        if name in self._by_name or name.startswith("_"):
            raise FormatError(f"the dictionary's channel name {quote(name)} is taken or reserved")
        scalars = []
        for member, scalar in scalars_of(name, type_):
            check_channel_name(member)
            self.names.append(member)
            self.descriptions.append(_describe(scalar, entry.get("annotation")))
            scalars.append(scalar)
        size = sum(map(self._most_bytes, scalars))
        self._by_name[name] = Channel(range(first, len(self.names)), self._read_of(scalars), size)
        return self._by_name[name]

    def _most_bytes(self, scalar: Scalar) -> int:
        if isinstance(scalar, String):
            return self._string_length + scalar.most_bytes
        return struct.calcsize(f">{_code(scalar)}")

    def _read_of(self, scalars: list[Scalar]) -> ReadScalars:
        if any(isinstance(each, String) for each in scalars):
            reads = [self._readers.of(each).one for each in scalars]
            return lambda data, at: read_all(reads, data, at)
        layout = struct.Struct(f">{''.join(map(_code, scalars))}")
        unpack, size = layout.unpack_from, layout.size
        enums = [(n, values.Labels(e.labels)) for n, e in enumerate(scalars) if isinstance(e, Enum)]

        def labelled(data: bytes, at: int) -> tuple[Sequence[Any], int]:
            found = list(unpack(data, at))
            for place, labels in enums:
                found[place] = labels[found[place]]
            return found, at + size

        return labelled if enums else lambda data, at: (unpack(data, at), at + size)

    def _event(self, entry: dict[str, Any]) -> Event:
        types = (self._types.resolve(each["type"]) for each in entry.get("formalParams", ()))
        reads = tuple(self._readers.of(each).one for each in types)
        return Event(str(entry["name"]), str(entry["severity"]), str(entry["format"]), reads)

    def _packets(
        self, sets: Iterator[dict[str, Any]], chosen: str | None
    ) -> dict[int, list[Channel] | None]:
        by_name = {str(each["name"]): each["members"] for each in sets}
        if chosen is not None and chosen not in by_name:
            known = ", ".join(by_name) or "none"
            raise FormatError(f"--root: {quote(chosen)} is no packet set; there is {known}")
        packets: dict[int, list[Channel] | None] = {}
        for packet in (p for name, own in by_name.items() if chosen in (None, name) for p in own):
            if unknown := [each for each in packet["members"] if each not in self._by_name]:
                raise FormatError(f"a packet of the dictionary has no channel {quote(unknown[0])}")
            members = [self._by_name[each] for each in packet["members"]]
            packets[packet["id"]] = (
                members if packets.get(packet["id"], members) == members else None
            )
        return packets


def read_all(reads: Sequence[values.Read], data: bytes, at: int) -> tuple[list[Any], int]:
    found = []
    for read in reads:
        value, at = read(data, at)
        found.append(value)
    return found, at


def _entries(dictionary: Dictionary, section: str) -> Iterator[dict[str, Any]]:
    entries = dictionary.document.get(section) or []
    if not isinstance(entries, list) or not all(isinstance(each, dict) for each in entries):
        raise FormatError(f"the dictionary's `{section}` must be a list of objects")
    return iter(entries)


def _add(known: dict[int, Any], key: Any, meaning: object, what: str) -> None:
    if type(key) is not int:
        raise FormatError(f"one of the dictionary's {what} has the id {quote(key)}")
    if key in known:
        raise FormatError(f"two of the dictionary's {what} have the id {key}")
    known[key] = meaning


def _code(scalar: Scalar) -> str:
    number = scalar.number if isinstance(scalar, Enum) else scalar
    return number.code if isinstance(number, Number) else "?"


def _describe(scalar: Scalar, annotation: object) -> bytes:
    said: dict[str, Any] = {"type": "bool" if isinstance(scalar, Bool) else "text"}
    if isinstance(scalar, Number):
        said["type"] = "float" if scalar.is_float else "int"
    elif isinstance(scalar, Enum):
        said = {"type": "enum", "labels": {str(n): text for n, text in scalar.labels.items()}}
    return json.dumps(said | ({"description": str(annotation)} if annotation else {})).encode()
