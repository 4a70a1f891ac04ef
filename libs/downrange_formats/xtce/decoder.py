"""Sorts packets into groups that share a layout, and decodes each group into a frame."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from downrange_formats import ccsds
from downrange_formats.errors import quote
from downrange_formats.xtce.columns import build_frame
from downrange_formats.xtce.containers import ContainerReader
from downrange_formats.xtce.document import Document
from downrange_formats.xtce.layout import (
    ConditionDiffersError,
    Layout,
    NoContainerError,
    SizeDiffersError,
    TooShortError,
    find_layout,
)
from downrange_formats.xtce.model import Channel, Container, Field, TimeScale, UndecodableError
from downrange_formats.xtce.packet_time import PacketTime
from downrange_formats.xtce.parameter_types import ParameterReader
from downrange_formats.xtce.raw import ByColumn, OneByOne, Packets
from downrange_formats.xtce.report import PacketReport
from downrange_formats.xtce.survey import Survey
from downrange_formats.xtce.values import Evaluator

# Numbers of packets within one call, from 0.
Rows = NDArray[np.int64]


@dataclass(frozen=True)
class DecodeOptions:
    """The options `--time`, `--epoch`, `--time-scale`, `--root` and `--skip-bytes`."""

    time: str | None = None
    epoch: str | None = None
    time_scale: TimeScale | None = None
    root: str | None = None
    prefix_bytes: int = 0


class Decoder:
    """One XTCE document, ready to decode with. It never changes, so threads may share it."""

    def __init__(self, xtce: bytes, options: DecodeOptions) -> None:
        """Raises FormatError for whatever is wrong or unsupported in the XTCE or the options."""
        ccsds.check_prefix(options.prefix_bytes)
        self._prefix_bytes = options.prefix_bytes
        self._time = PacketTime(options.time, options.epoch, options.time_scale)
        document = Document(xtce)
        parameters = ParameterReader(document, self._time.epoch_for)
        self._root = ContainerReader(document, parameters).root(options.root)
        survey = Survey(self._root)
        self._time.check(survey.channels)
        self.containers = survey.containers
        self.channels = list(survey.channels)

    def decode(self, packets: bytes, report: PacketReport) -> list[pa.Table]:
        """A frame for each set of channels, with its rows in the order of the packets.

        Raises FormatError, before `report` is touched, unless `packets` is whole packets.
        """
        return [frame for _, frame in self.decode_numbered(packets, report)]

    def headers(self, packets: bytes) -> ccsds.Headers:
        return ccsds.read_headers(packets, prefix_bytes=self._prefix_bytes)

    def decode_numbered(self, packets: bytes, report: PacketReport) -> list[tuple[Rows, pa.Table]]:
        """As `decode`, with the number of the packet that each row came from."""
        headers = self.headers(packets)
        # Telemetry holds NaNs and overflows as a matter of course.
        with np.errstate(all="ignore"):
            return _Call(self._root, self._time, packets, headers, report).decode()


class _Call:
    """The state of one call of `Decoder.decode`."""

    def __init__(
        self,
        root: Container,
        time: PacketTime,
        data: bytes,
        headers: ccsds.Headers,
        report: PacketReport,
    ) -> None:
        self._root, self._time, self._headers, self._report = root, time, headers, report
        self._data = np.frombuffer(data, np.uint8)
        self._times = np.zeros(len(headers.start), np.int64)
        self._timed = np.zeros(len(headers.start), bool)
        self._parts: dict[tuple[Channel, ...], list[tuple[Rows, pa.Table]]] = defaultdict(list)

    def decode(self) -> list[tuple[Rows, pa.Table]]:
        headers, report = self._headers, self._report
        report.packets += len(headers.start)
        for apid, rows in _group(np.arange(len(headers.start)), headers.apid):
            if apid == ccsds.IDLE_APID:
                report.idle += len(rows)
                continue
            for length, alike in _group(rows, headers.length):
                self._by_column(apid, length, alike)
            report.follow(apid, headers.count[rows], self._times[rows], self._timed[rows])
        return [_join(parts) for parts in self._parts.values()]

    def _by_column(self, apid: int, length: int, rows: Rows) -> None:
        windows = sliding_window_view(self._data, length)
        pending = [rows]
        while pending:
            rows = pending.pop()
            matrix = windows[self._headers.start[rows]]
            packets = ByColumn(matrix)
            try:
                with self._counting_failure(apid, length, len(rows)):
                    layout = find_layout(self._root, packets, length, {})
                    self._keep(apid, length, rows, packets, layout)
            except ConditionDiffersError as differs:
                pending += [rows[~differs.holds], rows[differs.holds]]
            except SizeDiffersError:
                self._one_by_one(apid, length, rows, [packet.tobytes() for packet in matrix])

    def _one_by_one(self, apid: int, length: int, rows: Rows, packets: list[bytes]) -> None:
        groups: dict[object, list[tuple[int, Layout]]] = defaultdict(list)
        for n, packet in enumerate(packets):
            with self._counting_failure(apid, length, 1):
                fields: dict[str, Field] = {}
                layout = find_layout(self._root, OneByOne([(packet, fields)]), length, fields)
                groups[_channels(layout), layout.length].append((n, layout))
        for group in groups.values():
            together = OneByOne([(packets[n], layout.fields) for n, layout in group])
            with self._counting_failure(apid, length, len(group)):
                self._keep(apid, length, rows[[n for n, _ in group]], together, group[0][1])

    @contextmanager
    def _counting_failure(self, apid: int, length: int, count: int) -> Iterator[None]:
        try:
            yield
        except NoContainerError:
            self._report.note("unknown", apid, count)
        except TooShortError:
            self._report.note("too_short", apid, count, f"such as one of {length:,} bytes")
        except UndecodableError as error:
            self._report.note("undecodable", apid, count, str(error))

    def _keep(self, apid: int, length: int, rows: Rows, packets: Packets, layout: Layout) -> None:
        report, evaluator = self._report, Evaluator(packets, layout.fields)
        if (times := self._time.read(evaluator)) is None:
            report.note("bad_time", apid, len(rows), "the container lacks the time fields")
            return
        frame, has_nulls = build_frame(evaluator, times.data)
        if times.valid is not None and not times.valid.all():
            frame, timed = frame.filter(times.valid), rows[times.valid]
            why = "it is no number, or outside the years 1685 to 2255"
            report.note("bad_time", apid, len(rows) - len(timed), why)
        else:
            timed = rows
        if not len(timed):
            return
        self._times[rows], self._timed[timed] = times.data, True
        self._parts[_channels(layout)].append((timed, frame))
        report.decoded += len(timed)
        if layout.length < length:
            sizes = f"such as {length:,} bytes instead of {layout.length:,}"
            report.note("too_long", apid, len(timed), sizes)
        if has_nulls:
            for name, column in zip(frame.column_names, frame.columns, strict=True):
                report.note("invalid_values", apid, column.null_count, f"such as in {quote(name)}")


def _group(rows: Rows, keys: NDArray[np.int64]) -> Iterator[tuple[int, Rows]]:
    """`rows` by their element of `keys`, each group in its original order."""
    ordered = rows[np.argsort(keys[rows], kind="stable")]
    for group in np.split(ordered, np.flatnonzero(np.diff(keys[ordered])) + 1):
        if len(group):
            yield int(keys[group[0]]), group


def _channels(layout: Layout) -> tuple[Channel, ...]:
    return tuple(field.channel for field in layout.fields.values())


def _join(parts: list[tuple[Rows, pa.Table]]) -> tuple[Rows, pa.Table]:
    if len(parts) == 1:
        return parts[0]
    rows = np.concatenate([rows for rows, _ in parts])
    order = np.argsort(rows)
    return rows[order], pa.concat_tables([frame for _, frame in parts]).take(order)
