"""Sorts packets into groups that share a layout, and decodes each group into a frame."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass

import numpy as np
import pyarrow as pa
from numpy.lib.stride_tricks import sliding_window_view

from downrange_formats import ccsds
from downrange_formats.errors import quote
from downrange_formats.packet_frames import definition_version
from downrange_formats.xtce import screening
from downrange_formats.xtce.alarms import read_limits
from downrange_formats.xtce.columns import build_frame
from downrange_formats.xtce.containers import ContainerReader
from downrange_formats.xtce.decoding import Decoding, Note, Rows, group
from downrange_formats.xtce.document import Document
from downrange_formats.xtce.layout import (
    ConditionDiffersError,
    NoContainerError,
    PacketLayout,
    SizeDiffersError,
    TooShortError,
    find_layout,
)
from downrange_formats.xtce.model import Channel, Container, Field, TimeScale, UndecodableError
from downrange_formats.xtce.packet_time import PacketTime
from downrange_formats.xtce.parameter_types import ParameterReader
from downrange_formats.xtce.pruning import usable_part
from downrange_formats.xtce.raw import ByColumn, OneByOne, Packets
from downrange_formats.xtce.report import PacketReport, Trouble
from downrange_formats.xtce.single import SinglePackets
from downrange_formats.xtce.summary import find_warnings, naming_left_out
from downrange_formats.xtce.values import Evaluator, Mask, Values


@dataclass(frozen=True)
class DecodeOptions:
    """The options `--time`, `--epoch`, `--time-scale`, `--root` and the like."""

    time: str | None = None
    epoch: str | None = None
    time_scale: TimeScale | None = None
    root: str | None = None
    prefix_bytes: int = 0
    reception_time: bool = False
    raw_counts: bool = False
    checksum: screening.ChecksumName | None = None
    ignore_sequence_flags: bool = False


class Decoder:
    """One XTCE document or a `bundle` of them, ready to decode with. Threads may share it."""

    def __init__(self, xtce: bytes, options: DecodeOptions) -> None:
        """Raises FormatError for whatever is wrong in the XTCE or the options."""
        ccsds.check_prefix(options.prefix_bytes)
        self.prefix_bytes = options.prefix_bytes
        self.version, self.options = definition_version(xtce, asdict(options)), options
        self._time = PacketTime(
            options.time, options.epoch, options.time_scale, options.reception_time
        )
        self._checksum = screening.find_checksum(options.checksum)
        document = Document(xtce)
        parameters = ParameterReader(document, self._time.epoch_for, options.raw_counts)
        self._roots, survey = usable_part(ContainerReader(document, parameters).roots(options.root))
        with naming_left_out(survey):
            self._time.settle(survey.channels, survey.packets)
        self.containers, self.channels = list(survey.packets), list(survey.channels)
        self.clocks = {name: self._time.clock_of(each) for name, each in survey.packets.items()}
        """The fields that give each kind of packet its time."""
        self._packets = survey.packets
        self.left_out = list(dict.fromkeys(n for own in survey.left_out.values() for n in own))
        self.warnings = find_warnings(survey, self._time)
        self.limits = read_limits(document, parameters.types, survey.channels)
        heeds_flags = not options.ignore_sequence_flags
        self.single = SinglePackets(
            self._roots, self._time, self.prefix_bytes, self._checksum, heeds_flags
        )

    def describe_time(self, channels: Collection[str]) -> dict[str, str | None]:
        """The `field`, `unit`, `epoch` and `zone` of the clocks that gave these channels."""
        found: dict[str, dict[str, None]] = defaultdict(dict)
        for name, clock in self.clocks.items():
            if clock and all(field in channels for field in clock):
                fields = {field: self._packets[name].fields[field] for field in clock}
                for key, said in (
                    {"field": " + ".join(clock)} | self._time.described(fields)
                ).items():
                    found[key][said or ""] = None
        return {key: "; ".join(said) for key, said in found.items()}

    def decode(self, packets: bytes, report: PacketReport) -> list[pa.Table]:
        """A frame for each set of channels, with its rows in the order of the packets.

        Raises FormatError, before `report` is touched, unless `packets` is whole packets.
        """
        decoding = self.decoding(packets, segmenting=report.segmenting)
        decoding.tell(report)
        return [frame for _, frame in decoding.frames]

    def decoding(
        self,
        packets: bytes,
        received_us: int | None = None,
        segmenting: frozenset[int] = frozenset(),
    ) -> Decoding:
        """As `decode`, with what became of each packet.

        They were received a microsecond apart, from `received_us` on. `segmenting` is that of the
        report on the packets before them.
        """
        headers = ccsds.read_headers(packets, prefix_bytes=self.prefix_bytes)
        # Telemetry holds NaNs and overflows as a matter of course.
        with np.errstate(all="ignore"):
            call = _Call(self._roots, self._time, packets, headers, received_us)
            if self._checksum:
                call.verify(self._checksum, packets)
            if not self.options.ignore_sequence_flags:
                call.skip_segments(segmenting)
            return call.decode()


class _Call:
    """The state of one call of `Decoder.decoding`."""

    def __init__(
        self,
        roots: Sequence[Container],
        time: PacketTime,
        data: bytes,
        headers: ccsds.Headers,
        received_us: int | None,
    ) -> None:
        self._received_us = received_us if time.may_lack else None
        self._roots, self._time, self._headers = roots, time, headers
        self._data, count = np.frombuffer(data, np.uint8), len(headers.start)
        self._found = Decoding(headers, np.zeros(count, np.int64), np.zeros(count, bool))
        self._parts: dict[tuple[Channel, ...], list[tuple[Rows, pa.Table]]] = defaultdict(list)
        self._rows, self._spare_bytes = np.arange(count), 0
        self._is_first = np.zeros(count, bool)

    def verify(self, checksum: screening.Checksum, data: bytes) -> None:
        self._spare_bytes = checksum.size  # A definition need not list it.
        self._skip("bad_checksum", checksum.failures(data, self._headers))

    def skip_segments(self, segmenting: frozenset[int]) -> None:
        flags, apids = self._data[self._headers.start + 2] >> 6, self._headers.apid
        if (flags == screening.WHOLE).all():
            return
        self._is_first = flags == screening.FIRST
        marked = self._rows[(self._is_first | (flags == screening.LAST))[self._rows]]
        self._found.segmenting = segmenting = segmenting | frozenset(apids[marked].tolist())
        self._note_each("first_segments", self._is_first)
        self._skip("segments", screening.later_segments(flags, apids, segmenting))

    def _skip(self, trouble: Trouble, is_bad: Mask) -> None:
        self._note_each(trouble, is_bad)
        self._rows = self._rows[~is_bad[self._rows]]

    def _note_each(self, trouble: Trouble, applies: Mask) -> None:
        for apid, rows in group(self._rows[applies[self._rows]], self._headers.apid):
            if apid != ccsds.IDLE_APID:
                self._note(trouble, apid, rows)

    def decode(self) -> Decoding:
        headers = self._headers
        for apid, rows in group(self._rows, headers.apid):
            for length, alike in group(rows, headers.length) if apid != ccsds.IDLE_APID else ():
                self._by_column(apid, length, alike)
        self._found.frames = [_join(parts) for parts in self._parts.values()]
        return self._found

    def _by_column(self, apid: int, length: int, rows: Rows) -> None:
        windows = sliding_window_view(self._data, length)
        pending = [rows]
        while pending:
            rows = pending.pop()
            matrix = windows[self._headers.start[rows]]
            packets = ByColumn(matrix)
            try:
                with self._counting_failure(apid, length, rows):
                    layout = find_layout(self._roots, packets, length, {})
                    if layout.has_trailer and (firsts := self._is_first[rows]).any():
                        if not firsts.all():
                            raise ConditionDiffersError(firsts)
                        raise TooShortError  # The end of a first segment is not that of its packet.
                    self._keep(apid, length, rows, packets, layout)
            except ConditionDiffersError as differs:
                pending += [rows[~differs.holds], rows[differs.holds]]
            except SizeDiffersError:
                self._one_by_one(apid, length, rows, [packet.tobytes() for packet in matrix])

    def _one_by_one(self, apid: int, length: int, rows: Rows, packets: list[bytes]) -> None:
        groups: dict[object, list[tuple[int, PacketLayout]]] = defaultdict(list)
        for n, packet in enumerate(packets):
            with self._counting_failure(apid, length, rows[n : n + 1]):
                fields: dict[str, Field] = {}
                layout = find_layout(self._roots, OneByOne([(packet, fields)]), length, fields)
                if layout.has_trailer and self._is_first[rows[n]]:
                    raise TooShortError
                groups[_channels(layout), layout.length, layout.unread].append((n, layout))
        for alike in groups.values():
            together = OneByOne([(packets[n], layout.fields) for n, layout in alike])
            with self._counting_failure(apid, length, own := rows[[n for n, _ in alike]]):
                self._keep(apid, length, own, together, alike[0][1])

    def _note(self, trouble: Trouble, apid: int, rows: Rows, detail: str = "") -> None:
        self._found.notes.append(Note(trouble, apid, rows, detail))

    @contextmanager
    def _counting_failure(self, apid: int, length: int, rows: Rows) -> Iterator[None]:
        try:
            yield
        except NoContainerError:
            self._note("unknown", apid, rows)
        except TooShortError:
            self._note("too_short", apid, rows, f"such as one of {length:,} bytes")
        except UndecodableError as error:
            self._note("undecodable", apid, rows, str(error))

    def _keep(
        self, apid: int, length: int, rows: Rows, packets: Packets, layout: PacketLayout
    ) -> None:
        evaluator = Evaluator(packets, layout.fields)
        if (times := self._time.read(evaluator)) is None and self._received_us is not None:
            times = Values(self._received_us + rows, None)
        if times is None:
            why = "the container lacks the time fields; --reception-time would keep them"
            self._note("bad_time", apid, rows, why)
            return
        frame, has_nulls = build_frame(evaluator, times.data)
        if times.valid is not None and not times.valid.all():
            frame, timed = frame.filter(times.valid), rows[times.valid]
            why = "it is no number, or outside the years 1685 to 2255"
            self._note("bad_time", apid, rows[~times.valid], why)
        else:
            timed = rows
        if not len(timed):
            return
        self._found.times[rows], self._found.timed[timed] = times.data, True
        self._parts[_channels(layout)].append((timed, frame))
        if layout.unread:
            self._note("partial", apid, timed, layout.unread)
        if length - layout.length not in (0, self._spare_bytes):
            sizes = f"such as {length:,} bytes instead of {layout.length:,}"
            self._note("too_long", apid, timed, sizes)
        for name, column in (
            zip(frame.column_names, frame.columns, strict=True) if has_nulls else ()
        ):
            if column.null_count:
                invalid = timed[column.is_null().to_numpy()]
                self._note("invalid_values", apid, invalid, f"such as in {quote(name)}")


def _channels(layout: PacketLayout) -> tuple[Channel, ...]:
    return tuple(field.channel for field in layout.fields.values())


def _join(parts: list[tuple[Rows, pa.Table]]) -> tuple[Rows, pa.Table]:
    if len(parts) == 1:
        return parts[0]
    rows = np.concatenate([rows for rows, _ in parts])
    order = np.argsort(rows)
    return rows[order], pa.concat_tables([frame for _, frame in parts]).take(order)
