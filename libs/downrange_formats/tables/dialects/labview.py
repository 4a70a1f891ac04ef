"""LabVIEW's measurement files (.lvm): a header, then segments that may each have their own."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc

from downrange_formats.errors import FormatError, quote
from downrange_formats.limits import MAX_TIME_US
from downrange_formats.tables import batches
from downrange_formats.tables.batches import BadRow, good_lines
from downrange_formats.tables.cells import NumberFormat, read_values, trim
from downrange_formats.tables.dates import parse_date
from downrange_formats.tables.doubts import local_time_warning
from downrange_formats.tables.findings import Findings
from downrange_formats.tables.options import TableOptions
from downrange_formats.tables.roles import distinct_names
from downrange_formats.tables.samples import check_sizes, long_frames
from downrange_formats.text import read_lines
from downrange_formats.times import format_time, parse_time

SIGNATURE = b"LabVIEW Measurement"
_X = "X_Value"
_EPOCH_US = parse_time("1904-01-01")
# No run lasts so long, so a larger X counts from LabVIEW's epoch.
_ABSOLUTE_S = 2 * 10**9
_KEY = re.compile(r"\*\*\*\w+\*\*\*|(?!NaN|Inf)[A-Za-z][\w ]*")


@dataclass(slots=True)
class _Segment:
    """Or a part of one, which then begins after `done` rows."""

    header: dict[str, list[str]]
    names: list[str]
    done: int = 0
    lines: list[int] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)

    def said(self, key: str, column: int) -> str:
        """What the header says of a channel. With an X for each, it stands above the value."""
        cells = self.header.get(key, [])
        return "".join(cells[column : column + 1]).strip()

    def about_time(self, key: str, column: int) -> str:
        return self.said(key, column) or self.said(key, 1)


def read_lvm(
    stream: BinaryIO, options: TableOptions, findings: Findings
) -> Iterator[list[pa.Table]]:
    findings.tool = "LabVIEW"
    reader = _Reader(options, findings)
    yield from good_lines(_segments(stream, options, findings), reader.frames, findings)


def _segments(stream: BinaryIO, options: TableOptions, findings: Findings) -> Iterator[_Segment]:
    header: dict[str, list[str]] = {}
    segment, separator, is_special = _Segment({}, []), "\t", False
    try:
        for first, block in read_lines(stream, options.encoding):
            for line, raw in enumerate(block.splitlines(), first):
                if raw.startswith((SIGNATURE + b",", b"Separator,")):
                    separator = ","
                cells = raw.decode().split(separator)
                key = cells[0].strip()
                if is_special or key == "***Start_Special***":
                    is_special = key != "***End_Special***"
                elif key == _X:
                    yield segment
                    names = [c.strip() if c.strip() != _X else "" for c in cells]
                    segment = _Segment(dict(header), distinct_names(names, findings))
                    segment.header[_X] = cells
                elif _KEY.fullmatch(key):
                    header[key] = cells
                elif any(map(str.strip, cells)):
                    if not segment.names:
                        continue  # A note may go on over several lines.
                    if "".join(cells[len(segment.names) :]).strip():
                        cause = f"the row has more cells than the {len(segment.names)} names above"
                        raise FormatError(cause, line=line)
                    segment.lines.append(line)
                    segment.rows.append(cells + [""] * (len(segment.names) - len(cells)))
                    if len(segment.rows) * len(cells) >= batches.BATCH_SAMPLES:
                        yield segment
                        done = segment.done + len(segment.rows)
                        segment = _Segment(segment.header, segment.names, done)
    except FormatError:
        yield segment
        raise
    if not segment.names:
        raise FormatError(f"this LabVIEW file has no line of names, which begins with {_X}")
    yield segment


class _Reader:
    def __init__(self, options: TableOptions, findings: Findings) -> None:
        self._options, self._findings = options, findings
        # The start and the X0 of each channel's first segment.
        self._firsts: dict[str, tuple[int, Decimal]] = {}

    def frames(self, segment: _Segment, count: int) -> list[pa.Table]:
        columns = list(zip(*segment.rows[:count], strict=False))
        found, x = [], 0
        times: dict[object, pa.Array] = {}
        for i, name in enumerate(segment.names):
            cells = trim(pa.array(columns[i], pa.string()))
            if segment.said(_X, i) == _X:
                x = i
            elif cells.null_count < count:
                key = x, *(segment.about_time(each, i) for each in ("Time", "X0", "Delta_X"))
                if key not in times:
                    times[key] = self._times(segment, i, columns[x])
                    self._findings.saw(times[key])
                found += self._channel(segment, i, name, times[key], cells)
        return found

    def _channel(
        self, segment: _Segment, column: int, name: str, times: pa.Array, cells: pa.Array
    ) -> list[pa.Table]:
        if name == "Comment" or name in self._options.text:
            parts = [cells]
        else:
            # Old files do not state their decimal mark, and none has thousands separators.
            has_commas = any("," in (cell or "") for cell in cells.to_pylist())
            parts = read_values(cells, NumberFormat("," if has_commas else None))
        check_sizes(parts, name)
        timeless = pc.and_(times.is_null(), cells.is_valid())
        batches.refuse(timeless, cells, "the value {} has no time", name)
        names = pa.repeat(pa.scalar(name or None, pa.string()), len(cells))
        units = pa.repeat(segment.said("Y_Unit_Label", column), len(cells))
        return list(long_frames(times, None, names, units, parts, column + 1))

    def _times(self, segment: _Segment, column: int, written: tuple[str, ...]) -> pa.Array:
        if (dimension := segment.about_time("X_Dimension", column)) not in ("", "Time"):
            raise BadRow(0, f"its X is {quote(dimension)}, and not time", column + 1)
        x0 = _seconds(segment.about_time("X0", column) or "0", 0)
        xs: list[Decimal | None]
        if segment.said("X_Columns", 1) == "No" or not any(map(str.strip, written)):
            step = self._step(segment, column)
            xs = [x0 + (segment.done + row) * step for row in range(len(written))]
        else:
            xs = [_seconds(x, row) if x.strip() else None for row, x in enumerate(written)]
        is_absolute = any(x and x > _ABSOLUTE_S for x in xs[:1])
        origin = _EPOCH_US if is_absolute else self._origin(segment, column, x0)
        described = {"field": _X, "unit": "s", "epoch": format_time(origin), "epoch_from": "file"}
        self._findings.time = described | self._findings.time
        times = [None if x is None else origin + round(x * 10**6) for x in xs]
        for row, time in enumerate(times):
            if time is not None and abs(time) > MAX_TIME_US:
                raise BadRow(row, "the time is outside the years 1685 to 2255", _X)
        return pa.array(times, pa.int64())

    def _step(self, segment: _Segment, column: int) -> Decimal:
        if (step := _seconds(written := segment.about_time("Delta_X", column), 0)) <= 0:
            raise BadRow(0, f"the rows have no X, and Delta_X is {quote(written)}")
        rate = 1 / step
        if re.fullmatch(r"0[.,]0\d{5}", written) and abs(rate - round(rate)) > rate / 10**5:
            self._findings.warn(
                "step",
                f"The rows have no X, and LabVIEW may have rounded their Delta_X, {written}. "
                "The times then drift: write the exact step into the file's header.",
            )
        return step

    def _origin(self, segment: _Segment, column: int, x0: Decimal) -> int:
        """The time at which X is zero."""
        start = self._start(segment, column)
        first, first_x0 = self._firsts.setdefault(segment.names[column], (start, x0))
        # A later segment states its own start, although its X may go on counting.
        origin = start if start == first else start - round((x0 - first_x0) * 10**6)
        if self._options.epoch:
            self._findings.time["epoch_from"] = "option"
            return origin - first + self._options.epoch_us()
        self._findings.time["zone"] = self._options.timezone or "UTC"
        if not self._options.timezone:
            self._findings.warn("zone", local_time_warning("LabVIEW"))
        return origin

    def _start(self, segment: _Segment, column: int) -> int:
        written = " ".join(segment.about_time(key, column) for key in ("Date", "Time")).strip()
        if not written and self._options.epoch:
            return 0
        try:
            return parse_date(written, self._options.zone(), self._options.date_order, lambda: None)
        except FormatError as error:
            raise BadRow(0, f"the header's Date and Time: {error.cause}") from None


def _seconds(cell: str, row: int) -> Decimal:
    try:
        number = Decimal(cell.strip().replace(",", "."))
        if abs(number) < 10**12:
            return number
    except ArithmeticError:
        pass
    raise BadRow(row, f"{quote(cell)} is not a number of seconds", _X)
