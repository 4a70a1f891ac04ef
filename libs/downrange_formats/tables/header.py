"""Where the header of delimited text is, and which delimiter it uses."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum, auto
from itertools import islice

from downrange_formats.errors import FormatError, quote
from downrange_formats.tables.dates import is_date, is_time
from downrange_formats.tables.options import TableOptions, is_delimiter
from downrange_formats.tables.records import Dialect, is_comment, line_end, record_end
from downrange_formats.tables.roles import is_plain_time_name, named_times, unit_of
from downrange_formats.tables.zones import without_zone
from downrange_formats.text import MAX_LINE_BYTES, count_lines

# The comma is tried last, because a file with another delimiter may have decimal commas.
_DELIMITERS = "\t;|,"
_SEARCH_LINES = 1000
_LOOK_AHEAD = 5
_NUMERIC = re.compile(r"[+-]?[.,]?\d[\d.,:' \xa0]*([eE][+-]?\d+)?( ?[AP]M|Z)?")
_TIME_FORMAT = re.compile(r"\W*(|utc|gmt|iso.*|units?|(yy|dd|mm|hh).*)\W*", re.IGNORECASE)


class _Fit(IntEnum):
    """How well a line would do as the header, best first."""

    NAMES_THE_TIME_BELOW = auto()
    OVER_DATES = auto()
    NAMES_A_TIME = auto()
    OVER_NUMBERS = auto()
    NONE = auto()


@dataclass(frozen=True, slots=True)
class CsvRecord:
    line: int
    next_line: int
    cells: list[str]


@dataclass(frozen=True, slots=True)
class Header:
    delimiter: str
    record: CsvRecord
    above: Sequence[CsvRecord]
    below: Sequence[CsvRecord]
    given: Sequence[str] = ()
    """Those of `--names`. If the file has no header, `record` is empty."""

    @property
    def names(self) -> list[str]:
        if self.given:
            return [name.strip() for name in self.given]
        # numpy and gnuplot write the header as a comment.
        first, *rest = self.record.cells
        return [re.sub(r"^#\s*(?=\S)", "", first), *rest]

    def column(self, index: int) -> list[str]:
        """The first few cells of a column that are not empty."""
        return [cell for row in self.below for cell in row.cells[index : index + 1] if cell]

    def units_row(self, time: int) -> CsvRecord | None:
        """The row below the header, if it holds units and not samples."""
        if not self.below:
            return None
        cells = self.below[0].cells
        own = cells[time] if time < len(cells) else ""
        if any(map(_is_datum, cells)) or not _is_time_unit(own):
            return None
        over_numbers = any(
            cell and any(map(_is_datum, self.column(i))) for i, cell in enumerate(cells)
        )
        return self.below[0] if over_numbers else None


def find_header(blocks: Iterable[tuple[int, bytes]], options: TableOptions) -> Header:
    data, fault = _head(blocks, (options.header_line or 0) + _SEARCH_LINES)
    stated = re.match(rb'"?sep=(.)', data, re.IGNORECASE)
    delimiters = options.separator() or _DELIMITERS
    if stated and not options.delimiter and is_delimiter(char := stated[1].decode("latin-1")):
        delimiters = char
    if options.names and (named := _named(data, delimiters, options)):
        return named
    found: list[tuple[_Fit, int, int, Header]] = []
    for delimiter in delimiters:
        records = list(_records(data, delimiter, options.header_line))
        for at, record in enumerate(records):
            if options.header_line not in (None, record.line) or len(record.cells) < 2:
                continue
            rest = (row for row in islice(records, at + 1, None) if not is_comment(row.cells))
            header = Header(delimiter, record, records[:at], list(islice(rest, _LOOK_AHEAD)))
            found.append((_fit(header, options), record.line, len(found), header))
            # Stop at a good header: choosing a later one would lose the rows above it.
            if found[-1][0] <= _Fit.OVER_DATES:
                break
    if found and (min(found)[0] < _Fit.NONE or not fault):
        header = min(found)[3]
        if not options.header_line and _is_data(header.names, options):
            raise FormatError(
                "there is no header above the data: name the columns with --names, as "
                "time,volts,amps, or point to their line with --header-line",
                line=header.record.line,
            )
        return replace(header, given=options.names)
    if fault:
        raise fault
    if not data.strip():
        raise FormatError("the file is empty: check the program that wrote it")
    lines = data.splitlines()[(options.header_line or 1) - 1 :]
    if not lines:
        raise FormatError(f"the file ends before --header-line {options.header_line}")
    raise FormatError(
        f"{quote(lines[0].decode())} is not a header with a time and a channel: "
        "check --delimiter and --header-line",
        line=options.header_line or 1,
    )


def _named(data: bytes, delimiters: str, options: TableOptions) -> Header | None:
    """With `--names`, the data begins at the first row that has a time."""
    if options.header_line:
        return None
    names, wanted = options.names, options.time_column or ""
    found: list[tuple[bool, int, int, Header]] = []
    times = named_times(names, options.time_column)
    at = times[0] if times else int(wanted) - 1 if re.fullmatch("[1-9][0-9]?", wanted) else 0
    for delimiter in delimiters + " " * (delimiters == _DELIMITERS):
        records = list(_records(data, delimiter, None))
        for number, record in enumerate(records):
            cell = "".join(record.cells[at : at + 1])
            is_timed = _is_datum(cell) or is_time(cell, options.time_format)
            if is_timed and len(record.cells) > 1 and not is_comment(record.cells):
                empty = CsvRecord(record.line, record.line, [])
                below = records[number : number + _LOOK_AHEAD]
                header = Header(delimiter, empty, records[:number], below, names)
                found.append((len(record.cells) != len(names), record.line, len(found), header))
                break
    if not found:
        raise FormatError(
            f"no row has a time in the column {quote(names[min(at, len(names) - 1)])}: "
            "check --names, --time-column, --time-format and --delimiter"
        )
    header = min(found)[3]
    # A name too many would shift the others without a word.
    if (width := max(len(each.cells) for each in header.below)) < len(names):
        cause = f"--names gives {len(names)} names, and the rows have {width} cells"
        raise FormatError(cause, line=header.record.line)
    return header


def _is_data(cells: Sequence[str], options: TableOptions) -> bool:
    if any(is_date(cell) or is_time(cell, options.time_format) for cell in cells):
        return True
    # pandas numbers the columns that have no names.
    is_numbering = list(cells) == list(map(str, range(len(cells))))
    if is_numbering or any(
        not _is_datum(cells[i]) for i in named_times(cells, options.time_column)
    ):
        return False
    wanted = options.time_column or ""
    at = int(wanted) - 1 if re.fullmatch("[1-9][0-9]?", wanted) else 0
    return any(map(_is_datum, cells[at : at + 1]))


def _fit(header: Header, options: TableOptions) -> _Fit:
    names, wanted = header.names, options.time_column
    if any(map(is_date, names)):
        return _Fit.NONE
    labels = not any(map(_is_datum, names))
    times = named_times(names, wanted)
    sure = any(is_plain_time_name(names[i]) or (wanted and labels) for i in times)
    rows: list[list[str]] = []
    for row in header.below:
        if row.cells == header.record.cells:
            continue
        # A title such as `Time,local` is followed by the real header, not by data.
        if any(map(is_plain_time_name, row.cells)) and not any(map(_is_datum, row.cells)):
            if not (sure and any(map(_is_datum, _column(rows, times[0])))):
                return _Fit.NONE
            break
        rows.append(row.cells)
    fitting = [cells for cells in rows if not any(cells[len(names) :])]
    below = [cell for i in times for cell in _column(fitting, i)]
    if any(map(_is_datum if sure else is_date, below)):
        return _Fit.NAMES_THE_TIME_BELOW
    if not labels:
        return _Fit.NONE
    for i in range(len(names) if fitting else 0):
        first, *rest = _column(fitting, i)
        dates = is_date(first) + sum(map(is_date, rest))
        if 2 * dates >= len(rows) and (is_date(first) or (names[i] and _is_time_unit(first))):
            return _Fit.OVER_DATES
    if sure:
        return _Fit.NAMES_A_TIME
    if rows and len(rows[0]) == len(names) and any(map(_is_datum, rows[0])):
        return _Fit.OVER_NUMBERS
    return _Fit.NONE


def _column(rows: Sequence[list[str]], index: int) -> list[str]:
    return [cells[index] if index < len(cells) else "" for cells in rows]


def _is_time_unit(cell: str) -> bool:
    return bool(unit_of(cell) or _TIME_FORMAT.fullmatch(without_zone(cell)))


def _is_datum(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell)) or is_date(cell)


def _head(blocks: Iterable[tuple[int, bytes]], lines: int) -> tuple[bytes, FormatError | None]:
    """Enough of the file to find the header in; and the fault that cut it short, if any."""
    data = b""
    try:
        for line, block in blocks:
            data += block
            if line + count_lines(block) > lines or len(data) > 2 * MAX_LINE_BYTES:
                break
    except FormatError as fault:
        return data, fault
    return data, None


def _records(data: bytes, delimiter: str, start_line: int | None) -> Iterator[CsvRecord]:
    """The records that are not empty. A title may have stray quotes, so bad lines are skipped."""
    dialect, at, line, given = Dialect(delimiter), 0, 1, 0
    while at < len(data) and line <= (start_line or 0) + _SEARCH_LINES:
        # Long rows are costly to split, and a few of them are enough.
        if at > 2**20 and given > 4 * _LOOK_AHEAD:
            return
        end = None if line < (start_line or 0) else record_end(data, at, delimiter)
        stop = end or line_end(data, at)
        next_line = line + count_lines(data[at:stop])
        if end and any(cells := dialect.split(data[at:end])):
            yield CsvRecord(line, next_line, cells)
            given += 1
        at, line = stop, next_line
