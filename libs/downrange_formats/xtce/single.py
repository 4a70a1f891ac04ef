"""The fast path for one live packet, for which Arrow's columns would cost more than its values.

A packet's layout follows from its length and from the few fields that conditions and sizes look
at. So a layout is found once, and used again for each packet that has the same bits there.
"""

import json
from collections import defaultdict, deque
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from downrange_formats import ccsds
from downrange_formats.xtce.columns import batches, describe, label
from downrange_formats.xtce.layout import NoContainerError, TooShortError, find_layout
from downrange_formats.xtce.model import Container, Field, NumberEncoding, UndecodableError
from downrange_formats.xtce.packet_time import PacketTime
from downrange_formats.xtce.raw import OnePacket
from downrange_formats.xtce.screening import CONTINUATION, WHOLE, Checksum
from downrange_formats.xtce.values import Evaluator

# A length or a counter that decides the layout can give a new one with every packet.
_LAYOUTS_OF_A_SIZE, _FIELDS_KEPT = 32, 50_000


@dataclass(frozen=True, slots=True, eq=False)
class KnownLayout:
    names: list[str]
    descriptions: list[bytes]
    """Of each channel, as in the metadata of a frame."""
    fields: dict[str, Field]
    batches: list[tuple[list[Field], list[int]]]
    """Fields that are decoded together, and their places among the names."""
    deciding_mask: int
    deciding_bits: int


class Reading(NamedTuple):
    apid: int
    sequence_count: int
    time: int
    layout: KnownLayout
    values: list[Any]


class SinglePackets:
    def __init__(
        self,
        roots: Sequence[Container],
        time: PacketTime,
        prefix_bytes: int,
        checksum: Checksum | None,
        heeds_flags: bool,
    ) -> None:
        self._roots, self._time, self._prefix_bytes = roots, time, prefix_bytes
        self._checksum, self._heeds_flags = checksum, heeds_flags
        self._known: dict[tuple[int, int], deque[KnownLayout]] = defaultdict(
            lambda: deque(maxlen=_LAYOUTS_OF_A_SIZE)
        )
        self._fields_kept = 0

    def read(self, data: bytes, segmenting: Collection[int] = ()) -> Reading | None:
        """None unless this is exactly one packet, and there is nothing to report about it."""
        if not (header := ccsds.only_header(data, self._prefix_bytes)):
            return None
        (apid, count), packet = header, data[self._prefix_bytes :]
        if apid == ccsds.IDLE_APID or (self._checksum and not self._checksum.holds(packet)):
            return None
        flags = packet[2] >> 6 if self._heeds_flags else WHOLE
        if flags != WHOLE and (flags != CONTINUATION or apid in segmenting):
            return None
        try:
            with np.errstate(all="ignore"):
                if not (layout := self._layout(apid, packet)):
                    return None
                reader = OnePacket(packet)
                evaluator = Evaluator(reader, layout.fields)
                times = self._time.read(evaluator)
                if times is None or (times.valid is not None and not times.valid[0]):
                    return None
                values = _values(layout, reader, evaluator)
        except (NoContainerError, TooShortError, UndecodableError):
            return None
        return Reading(apid, count, int(times.data[0]), layout, values) if values else None

    def _layout(self, apid: int, packet: bytes) -> KnownLayout | None:
        bits, key = int.from_bytes(packet), (apid, len(packet))
        for each in tuple(self._known.get(key, ())):
            if bits & each.deciding_mask == each.deciding_bits:
                return each
        reader = _Watched(packet)
        found = find_layout(self._roots, reader, len(packet), {})
        spare = self._checksum.size if self._checksum else 0
        if len(packet) - found.length not in (0, spare) or found.unread:
            return None
        places = {name: place for place, name in enumerate(found.fields)}
        layout = KnownLayout(
            list(places),
            [json.dumps(describe(each.channel)).encode() for each in found.fields.values()],
            found.fields,
            [(own, [places[f.channel.name] for f in own]) for own in batches(found.fields)],
            reader.mask,
            bits & reader.mask,
        )
        self._fields_kept += len(places)
        if self._fields_kept > _FIELDS_KEPT:
            self._known.clear()
            self._fields_kept = 0
        self._known[key].appendleft(layout)
        return layout


class _Watched(OnePacket):
    """Notes which bits of the packet are read."""

    mask = 0

    def tails(self, start: int) -> list[bytes]:
        self.mask |= 2 ** (len(self.packet) * 8 - start) - 1
        return super().tails(start)

    def read(self, fields: Sequence[Field]) -> NDArray[Any]:
        for each in fields:
            start, end = each.start, each.start + each.bits
            if getattr(each.channel.type.encoding, "packed", False):
                start, end = start // 8 * 8, (end + 7) // 8 * 8
            self.mask |= 2 ** (end - start) - 1 << len(self.packet) * 8 - end
        return super().read(fields)


def _values(layout: KnownLayout, reader: OnePacket, evaluator: Evaluator) -> list[Any] | None:
    values: list[Any] = [None] * len(layout.names)
    for fields, places in layout.batches:
        scalar = fields[0].channel.type
        encoding = scalar.encoding
        if (
            isinstance(encoding, NumberEncoding)
            and encoding.form == "unsigned"
            and not (encoding.little_endian or encoding.mirrored)
            and not (scalar.calibrator or scalar.contexts or scalar.timing)
        ):
            found: list[Any] = reader.words(fields)
            if scalar.kind == "bool":
                found = list(map(bool, found))
        else:
            alone = len(fields) == 1
            data, valid = (
                evaluator.value(fields[0], True) if alone else evaluator.calibrated(fields)
            )
            if valid is not None and not valid.all():
                return None
            found = data.tolist()
        if scalar.kind == "enum":
            found = [label(number, scalar) for number in found]
        for place, value in zip(places, found, strict=True):
            values[place] = value
    return values
