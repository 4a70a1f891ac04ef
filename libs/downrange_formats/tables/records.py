"""Delimited text as columns of cells, with the line that each row begins on."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import pyarrow as pa
import pyarrow.csv

from downrange_formats.errors import FormatError, quote
from downrange_formats.limits import MAX_CHANNELS
from downrange_formats.tables import batches
from downrange_formats.tables.cells import PADDING
from downrange_formats.text import MAX_LINE_BYTES, count_lines

# The module has one limit for the whole process, and its default is below that of a value.
csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_LINE_BYTES))
# Arrow's parser takes some 10 kB for each column.
_ARROW_COLUMNS = 5_000


@dataclass(frozen=True, slots=True)
class Rows:
    lines: Sequence[int]
    columns: list[pa.Array]


@dataclass(frozen=True, slots=True)
class Dialect:
    delimiter: str
    # Our own export has no padding, so a space at the start of a cell belongs to it.
    padded: bool = True
    rewrite: Callable[[bytes], bytes] = bytes
    """For whole records, to keep what their quotes say beyond the cells' text."""

    def split(self, record: bytes) -> list[str]:
        """The trimmed cells of one record, or enough of them to show that it has too many."""
        return [cell.strip(PADDING) for cell in next(self.reader(record), [])[: MAX_CHANNELS + 1]]

    def reader(self, records: bytes) -> Any:
        lines = io.StringIO(records.decode(), newline="")
        return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=self.padded)


@cache
def _patterns(delimiter: str) -> tuple[re.Pattern[bytes], re.Pattern[bytes]]:
    """Patterns for a whole record, and for one that is cut off inside quotes.

    The parsers accept any quoting, and a stray quote would make them swallow the rows below it.
    """
    mark, pad = re.escape(delimiter), "" if delimiter == " " else " *+"
    opened = ' *+"' + _many('[^"]++|""')
    cell = rf'(?>{opened}"(?!"){pad}|(?! *+")[^{mark}\r\n]*+)'
    cells = _many(cell + mark)
    whole, cut = rf"{cells}{cell}(?:\r\n|\r|\n)", rf"{cells}{opened}\Z"
    return re.compile(whole.encode()), re.compile(cut.encode())


def _many(pattern: str) -> str:
    # Repeat in atomic runs, because `re` keeps backtracking state for every repeat in a group.
    return f"(?>(?>(?:{pattern}){{1,1000}})*)"


def record_end(data: bytes, start: int, delimiter: str) -> int | None:
    match = _patterns(delimiter)[0].match(data, start)
    return match.end() if match else None


def line_end(data: bytes, start: int) -> int:
    match = re.compile(rb"\r\n|\r|\n").search(data, start)
    return match.end() if match else len(data)


def is_comment(cells: Sequence[str]) -> bool:
    # A spreadsheet's #N/A at the start of a row of values is not a comment.
    first = cells[0].lstrip() if cells else ""
    return first.startswith("# ") or (first.startswith(("#", "```")) and not any(cells[1:]))


def read_rows(blocks: Iterable[tuple[int, bytes]], dialect: Dialect, width: int) -> Iterator[Rows]:
    """Short rows are filled with empty cells. Every row above a fault is given before it."""
    step = max(batches.BATCH_SAMPLES // width, 1)
    for line, written in _whole_records(blocks, dialect.delimiter):
        data = dialect.rewrite(written)
        if (table := _parse_regular(data, dialect, width)) is None:
            yield from _parse_any(line, data, dialect, width, step)
            continue
        columns = [column.combine_chunks() for column in table.columns]
        lines = range(line, line + len(table))
        for at in range(0, len(table), step):
            yield Rows(lines[at : at + step], [column[at : at + step] for column in columns])


def read_records(
    blocks: Iterable[tuple[int, bytes]], dialect: Dialect
) -> Iterator[tuple[int, list[str]]]:
    """Those that are not empty, one at a time with their lines, for rows of differing widths."""
    for first, data in _whole_records(blocks, dialect.delimiter):
        reader, line = dialect.reader(data), first
        for cells in reader:
            if "".join(cells).strip(PADDING):
                yield line, cells
            line = first + reader.line_num


def _whole_records(
    blocks: Iterable[tuple[int, bytes]], delimiter: str
) -> Iterator[tuple[int, bytes]]:
    whole, cut = _patterns(delimiter)
    rest, line = b"", 0
    for first, block in blocks:
        data, line = rest + block, line if rest else first
        end = 0 if b'"' in data else len(data)
        while match := whole.match(data, end):
            end = match.end()
        if end:
            yield line, data[:end]
        rest = data[end:]
        if rest:
            line += count_lines(data[:end])
            if len(rest) > MAX_LINE_BYTES or not cut.match(rest):
                break
    if rest:
        text = rest[: min(line_end(rest, 0), 200)].decode(errors="ignore").strip()
        raise FormatError(
            f"a quoted cell in {quote(text)} does not end at a delimiter: "
            'close the quotes, and write a quote inside them as ""',
            line=line,
        )


def _parse_regular(data: bytes, dialect: Dialect, width: int) -> pa.Table | None:
    """The fast way, for a block where each line is one row of the header's width."""
    padded_quote = re.compile(b'(?:^|[\r\n%b]) +"' % re.escape(dialect.delimiter).encode())
    padded = dialect.delimiter == " " or (b' "' in data and padded_quote.search(data))
    if padded or width > _ARROW_COLUMNS:
        return None
    names = [str(i) for i in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=False, block_size=len(data) + 1
            ),
            pyarrow.csv.ParseOptions(delimiter=dialect.delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    return table if len(table) == count_lines(data) else None


def _parse_any(first: int, data: bytes, dialect: Dialect, width: int, step: int) -> Iterator[Rows]:
    lines: list[int] = []
    cells: list[str] = []

    def gathered() -> Rows:
        return Rows(lines, [pa.array(cells[i::width], pa.string()) for i in range(width)])

    reader, line = dialect.reader(data), first
    for row in reader:
        if not row:
            pass
        elif len(row) <= width or not "".join(row[width:]).strip(PADDING):
            lines.append(line)
            cells += row[:width] + [""] * (width - len(row))
        elif not is_comment(row):
            yield gathered()
            extra = next(i for i in range(width, len(row)) if row[i].strip(PADDING))
            raise FormatError(
                f"{quote(row[extra])} lies beyond the header's {width} columns: put quotes around "
                f"a cell that holds {dialect.delimiter!r}, or check --delimiter and --header-line",
                line=line,
                column=extra + 1,
            )
        line = first + reader.line_num
        if len(lines) == step:
            yield gathered()
            lines, cells = [], []
    yield gathered()
