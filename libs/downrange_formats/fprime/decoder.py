"""Space packets to samples and log entries, as an F Prime dictionary defines them."""

import json
import struct
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from downrange_formats import ccsds
from downrange_formats.errors import FormatError
from downrange_formats.fprime.channel_limits import read_limits
from downrange_formats.fprime.clock import Clock
from downrange_formats.fprime.commands import ANSWERS, Answer, Commands
from downrange_formats.fprime.dictionary import Dictionary
from downrange_formats.fprime.events import event_text
from downrange_formats.fprime.meanings import Channel, Meanings, read_all
from downrange_formats.fprime.types import UNSIGNED
from downrange_formats.fprime.wire import Wire
from downrange_formats.frames import Column, make_frame
from downrange_formats.packet_frames import definition_version
from downrange_formats.xtce import DecodeOptions
from downrange_formats.xtce.decoding import Decoding, Note
from downrange_formats.xtce.report import Trouble

LOG = 0
"""The number of the channel that takes the events."""


class Readings(NamedTuple):
    """Each of F Prime's values has a time of its own, so they are listed one by one."""

    numbers: list[int]
    """Of their channels, in `Meanings.names`."""
    times: list[int]
    values: list[Any]


@dataclass(slots=True)
class FprimeDecoding(Decoding):
    """Its samples are in `readings`, and not in `frames`."""

    readings: Readings = field(default_factory=lambda: Readings([], [], []))
    answers: list[Answer] = field(default_factory=list)


class FprimeDecoder:
    """One dictionary, ready to decode with. Threads may share it."""

    prefix_bytes = 0

    def __init__(self, content: bytes, options: DecodeOptions) -> None:
        if options.time or options.prefix_bytes:
            raise FormatError("--time and --skip-bytes are for an XTCE, not an F Prime dictionary")
        if options.time_scale and not options.epoch:
            raise FormatError("--time-scale needs --epoch, the date from which the clock counts")
        self.version, self.options = definition_version(content, asdict(options)), options
        dictionary = Dictionary.parse(content)
        self.wire = wire = Wire.of(dictionary)
        self.clock = Clock(options.epoch, options.time_scale)
        self.meanings = Meanings(dictionary, wire.string_length, options.root)
        self.commands = Commands(dictionary, wire)
        self.limits = read_limits(dictionary)
        self.containers = list(dictionary.containers.values())
        self.channels = self.meanings.names[1:]

    def decoding(self, packets: bytes, received_us: int) -> FprimeDecoding:
        """They were received a microsecond apart, from `received_us` on."""
        return _Call(self, packets, received_us).decode()

    def frames(self, decoding: FprimeDecoding) -> list[pa.Table]:
        """One for each set of channels that have the same times."""
        times, values = defaultdict[int, list[int]](list), defaultdict[int, list[Any]](list)
        for number, time, value in zip(*decoding.readings, strict=True):
            times[number].append(time)
            values[number].append(value)
        alike: dict[tuple[bool, tuple[int, ...]], list[Column]] = defaultdict(list)
        for number, own in values.items():
            is_wide = type(own[0]) is int and max(own) >= 2**63
            array = pa.array(own, pa.uint64() if is_wide else None)
            said = json.loads(self.meanings.descriptions[number] or "{}")
            column = Column(self.meanings.names[number], array, said)
            alike[number == LOG, tuple(times[number])].append(column)
        return [
            make_frame(beg, own, beg if is_log else None) for (is_log, beg), own in alike.items()
        ]


class _Call:
    """The state of one call of `FprimeDecoder.decoding`."""

    def __init__(self, decoder: FprimeDecoder, data: bytes, received_us: int) -> None:
        self._decoder, self._meanings, self._data = decoder, decoder.meanings, data
        headers = ccsds.read_headers(data)
        count = len(headers.start)
        self._found = FprimeDecoding(headers, np.zeros(count, np.int64), np.zeros(count, bool))
        self._troubles: dict[tuple[Trouble, int], tuple[list[int], str]] = {}
        self._first_received, self._row, self._apid = received_us, 0, 0
        self._clockless: int | None = None
        """The time base of the packet in hand, if a time in it could not be used."""

    def decode(self) -> FprimeDecoding:
        wire, found = self._decoder.wire, self._found
        time = f"{UNSIGNED[wire.time_base]}{wire.time_context}xII"
        readers = {
            apid: (read, struct.Struct(f">{UNSIGNED[id_width]}{time}"))
            for apid, read, id_width in (
                (wire.channels_apid, self._channels, wire.channel_id),
                (wire.event_apid, self._event, wire.event_id),
                (wire.packetized_apid, self._packetized, wire.packet_id),
            )
        }
        headers, times = found.headers, found.readings.times
        rows = zip(
            headers.start.tolist(), headers.length.tolist(), headers.apid.tolist(), strict=True
        )
        for self._row, (start, length, self._apid) in enumerate(rows):
            if self._apid not in readers:
                if self._apid not in (wire.file_apid, ccsds.IDLE_APID):
                    self._note("undecodable", "it is none of F Prime's APIDs")
                continue
            before, self._clockless = len(times), None
            start, end = start + ccsds.HEADER_BYTES, start + length
            try:
                if int.from_bytes(self._data[start : start + wire.descriptor]) != self._apid:
                    raise FormatError("its descriptor is not its APID; is the dictionary right?")
                read, header = readers[self._apid]
                read(self._data[start + wire.descriptor : end], header)
            except (FormatError, struct.error) as error:
                cause = str(error) if isinstance(error, FormatError) else "it ends inside a value"
                self._note("partial" if len(times) > before else "undecodable", cause)
            if len(times) > before:
                self._conclude(max(times[before:]))
        for (trouble, apid), (own, detail) in self._troubles.items():
            found.notes.append(Note(trouble, apid, np.array(own, np.int64), detail))
        return found

    def _conclude(self, latest: int) -> None:
        self._found.times[self._row], self._found.timed[self._row] = latest, True
        if self._clockless is not None and not self._decoder.options.reception_time:
            self._note("no_clock", f"their time, of base {self._clockless}, is not Unix time")

    def _channels(self, data: bytes, header: struct.Struct) -> None:
        at, channels = 0, self._meanings.channels
        while at < len(data):
            key, *time = header.unpack_from(data, at)
            if key not in channels:
                raise FormatError(f"the dictionary has no channel with the id {key}")
            values, at = channels[key].read(data, at + header.size)
            self._add(channels[key].numbers, self._time(*time), values)

    def _packetized(self, data: bytes, header: struct.Struct) -> None:
        key, *time = header.unpack_from(data)
        if key not in self._meanings.packets:
            raise FormatError(f"the dictionary has no packet with the id {key}")
        if (members := self._meanings.packets[key]) is None:
            raise FormatError(f"several packet sets have the id {key}; choose one with --root")
        # No value names its channel, so a length that differs is the only sign of another layout.
        if len(data) != (size := header.size + sum(each.most_bytes for each in members)):
            raise FormatError(f"packet {key} has {len(data):,} bytes, and not {size:,}")
        found: list[tuple[Channel, Sequence[Any]]] = []
        at = header.size
        for each in members:
            found.append((each, each.read(data, at)[0]))
            at += each.most_bytes
        when = self._time(*time)
        for each, values in found:
            self._add(each.numbers, when, values)

    def _event(self, data: bytes, header: struct.Struct) -> None:
        key, *time = header.unpack_from(data)
        if not (event := self._meanings.events.get(key)):
            raise FormatError(f"the dictionary has no event with the id {key}")
        arguments, end = read_all(event.arguments, data, header.size)
        if end < len(data):
            self._note("too_long", f"such as the event {event.name}")
        when, text = self._time(*time), event_text(event.template, arguments)
        self._add((LOG,), when, [{"severity": event.severity, "source": event.name, "text": text}])
        outcome = ANSWERS.get(event.name.rpartition(".")[2])
        if outcome and arguments and type(arguments[0]) is int:
            received = self._first_received + self._row
            self._found.answers.append(Answer(outcome, arguments[0], when, received, text))

    def _time(self, base: int, seconds: int, useconds: int) -> int:
        if (time := self._decoder.clock.read(base, seconds, useconds)) is not None:
            return time
        self._clockless = base
        return self._first_received + self._row

    def _add(self, numbers: Sequence[int], time: int, values: Sequence[Any]) -> None:
        readings = self._found.readings
        readings.numbers.extend(numbers)
        readings.times.extend([time] * len(numbers))
        readings.values.extend(values)

    def _note(self, trouble: Trouble, detail: str) -> None:
        self._troubles.setdefault((trouble, self._apid), ([], detail))[0].append(self._row)
