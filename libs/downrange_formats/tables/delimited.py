"""CSV and TSV."""

import re
from codecs import BOM_UTF8
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc

from downrange_formats.errors import FormatError
from downrange_formats.formulas import unguard
from downrange_formats.tables.batches import BadRow, good_lines
from downrange_formats.tables.cells import (
    PADDING,
    NumberFormat,
    only,
    read_values,
    survey_numbers,
    trim,
)
from downrange_formats.tables.header import find_header
from downrange_formats.tables.options import TableOptions
from downrange_formats.tables.records import Dialect, Rows, is_comment, line_end, read_rows
from downrange_formats.tables.roles import find_roles, unit_of
from downrange_formats.tables.samples import Framer, Parts
from downrange_formats.tables.values import exported_objects
from downrange_formats.text import count_lines, read_lines

_JOINT = "\x1f"
_EXPORT_HEADERS = (["channel", "beg", "end", "val"], ["channel", "beg", "end", "val", "min", "max"])
# `archive export` quotes every name, which tells it from most files that have the same columns.
_WIDE_EXPORT = b'"beg","end",'


def read_delimited(stream: BinaryIO, options: TableOptions) -> Iterator[list[pa.Table]]:
    table = _Table(stream, options)
    yield from good_lines(table.rows(), table.frames)


class _Table:
    def __init__(self, stream: BinaryIO, options: TableOptions) -> None:
        self._stream, self._encoding = stream, options.encoding
        header = find_header(read_lines(stream, options.encoding), options)
        names = header.names
        is_wide_export = names[:2] == ["beg", "end"] and self._starts_with(_WIDE_EXPORT)
        if is_wide_export:
            names = unguard(pa.array(names)).to_pylist()
        try:
            self._roles = roles = find_roles(names, options, header.holds_times)
        except FormatError as error:
            raise FormatError(error.cause, line=header.record.line, column=error.column) from None
        is_long_export = names in _EXPORT_HEADERS and roles.channel is not None
        self._exported = is_long_export or (is_wide_export and roles.channel is None)
        self._dialect = Dialect(header.delimiter, not is_long_export or header.delimiter == " ")
        self._values = [*([] if roles.value is None else [roles.value]), *roles.others]

        units_row = header.units_row(roles.time)
        written = units_row.cells if units_row else []
        units = {i: u for i, cell in enumerate(written) if (u := cell.strip("[]() ")).strip("-")}
        self._first_line = (units_row or header.record).next_line
        # Concatenated files repeat their title, header and units rows.
        heading = [*header.above, header.record, *([units_row] if units_row else [])]
        self._heading = {_filled(record.cells) for record in heading}

        self._numbers = NumberFormat(options.decimal or ".")
        if options.decimal is None and is_long_export and header.delimiter == ",":
            self._numbers = NumberFormat()  # We write no separators, so 1,234 is text.
        elif options.decimal is None and self._has_commas_in_numbers():
            surveyed = [*self._values, roles.time]
            self._numbers = survey_numbers(self._survey(*surveyed), header.delimiter)
            if not self._numbers.doubtful:
                options = replace(options, decimal=self._numbers.decimal)
        time_unit = unit_of(units.get(roles.time, ""))
        self._framer = Framer(roles, options, self._survey, units, time_unit)

    def rows(self) -> Iterator[Rows]:
        for rows in read_rows(self._body(), self._dialect, len(self._roles.names)):
            yield self._without_headings(rows)

    def frames(self, rows: Rows, count: int) -> list[pa.Table]:
        roles = self._roles
        used = (roles.time, roles.date, roles.end, roles.channel, roles.units)
        cells = {i: trim(rows.columns[i][:count]) for i in used if i is not None}
        if self._exported and roles.channel is not None:
            cells[roles.channel] = unguard(cells[roles.channel])
        if not self._values:
            return self._framer.frames(cells, {})
        # All columns are typed as one array, so a wide table costs no more than a narrow one.
        written = pa.concat_arrays([rows.columns[i][:count] for i in self._values])
        try:
            parts = self._read_export(written) if self._exported else self._read(written)
        except BadRow as bad:
            column, row = divmod(bad.row, count)
            raise BadRow(row, bad.cause, roles.label(self._values[column])) from None
        values = {
            column: [part.slice(n * count, count) for part in parts]
            for n, column in enumerate(self._values)
        }
        return self._framer.frames(cells, values)

    def _read(self, written: pa.Array) -> Parts:
        return read_values(trim(written), self._numbers)

    def _read_export(self, written: pa.Array) -> Parts:
        parts = list(self._read(written))
        if parts and parts[-1].type == pa.string():
            objects = exported_objects(parts[-1])
            is_text = pc.and_(parts[-1].is_valid(), objects.is_null())
            parts[-1:] = [objects, unguard(only(written, is_text))]
        return parts

    def _starts_with(self, start: bytes) -> bool:
        _, first = next(iter(read_lines(self._stream, self._encoding)))
        return first.startswith(start)

    def _body(self) -> Iterator[tuple[int, bytes]]:
        for line, block in read_lines(self._stream, self._encoding):
            start = 0
            if line < self._first_line and line + count_lines(block) <= self._first_line:
                continue
            while line < self._first_line:
                start, line = line_end(block, start), line + 1
            # The byte-order mark of a joined file would hide a quote behind it.
            yield line, block[start:].replace(b'\n\xef\xbb\xbf"', b'\n"').removeprefix(BOM_UTF8)

    def _survey(self, *columns: int) -> Iterator[pa.Array]:
        """Some columns of the whole file, without disturbing the reading of it."""
        position = self._stream.tell()
        # A fault is reported when the reading itself comes to it.
        with suppress(FormatError):
            for rows in self.rows():
                yield pa.concat_arrays([rows.columns[i] for i in columns])
        self._stream.seek(position)

    def _has_commas_in_numbers(self) -> bool:
        """A quick check, so that most files need not be read twice to find their decimal mark."""
        quoted = self._dialect.delimiter == ","
        pattern = re.compile(rb'"[^",a-zA-Z]{1,40}+,\d' if quoted else rb",\d")
        with suppress(FormatError):
            return any(pattern.search(block) for _, block in self._body())
        return False

    def _without_headings(self, rows: Rows) -> Rows:
        first, time = rows.columns[0], rows.columns[self._roles.time]
        suspect = pc.or_(
            pc.match_substring_regex(first, r"^\s*[#`]"),
            pc.invert(pc.match_substring_regex(time, r"^\s*-?\d")),
        )
        if not suspect.true_count:
            return rows
        # Such rows are mostly alike, so each distinct one is judged once.
        picked = (column.filter(suspect) for column in rows.columns)
        joined = pc.binary_join_element_wise(*picked, _JOINT).dictionary_encode()
        verdicts = [self._is_data(row.split(_JOINT)) for row in joined.dictionary.to_pylist()]
        kept = pa.array(verdicts).take(joined.indices)
        keep = pc.replace_with_mask(pc.invert(suspect), suspect, kept)
        lines = pa.array(rows.lines).filter(keep).to_pylist()
        return Rows(lines, [column.filter(keep) for column in rows.columns])

    def _is_data(self, row: Sequence[str]) -> bool:
        # In a long table, `# 3` may be the name of a channel.
        dated = row[self._roles.time].strip()[:1].isdigit()
        filled = _filled(row)
        return bool(filled) and filled not in self._heading and (dated or not is_comment(row))


def _filled(cells: Sequence[str]) -> str:
    return "\n".join(cell.strip(PADDING) for cell in cells).rstrip("\n")
