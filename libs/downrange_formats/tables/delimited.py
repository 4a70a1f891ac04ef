"""CSV and TSV."""

import re
from codecs import BOM_UTF8
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import BinaryIO

import numpy as np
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
from downrange_formats.tables.dialects import find_habits, influx, labview
from downrange_formats.tables.dialects.downrange import read_guarded
from downrange_formats.tables.doubts import local_time_warning
from downrange_formats.tables.findings import Findings
from downrange_formats.tables.header import Header, find_header
from downrange_formats.tables.kinds import Kinds, may_have_kinds, survey_kinds, undress
from downrange_formats.tables.options import TableOptions
from downrange_formats.tables.records import Dialect, Rows, is_comment, line_end, read_rows
from downrange_formats.tables.roles import ColumnRoles, column_named, find_roles
from downrange_formats.tables.samples import Framer, Parts
from downrange_formats.tables.series import telling_apart, warn_split
from downrange_formats.text import count_lines, read_lines

_JOINT = "\x1f"
_HEAD_BYTES = 2**16
_FOUND_UNITS = -1
_LIKE_GRAFANA = "This looks like an export of Grafana, which"


def read_delimited(
    stream: BinaryIO, options: TableOptions, findings: Findings
) -> Iterator[list[pa.Table]]:
    head = next(read_lines(stream, options.encoding), (1, b""))[1][:_HEAD_BYTES]
    if head.startswith(labview.SIGNATURE):
        yield from labview.read_lvm(stream, options, findings)
    elif delimiter := influx.tables_delimiter(stream, head, options):
        yield from influx.read_tables(stream, delimiter, options, findings)
    else:
        table = _Table(stream, head, options, findings)
        yield from good_lines(table.rows(), table.frames, findings)


class _Table:
    def __init__(
        self, stream: BinaryIO, head: bytes, options: TableOptions, findings: Findings
    ) -> None:
        self._stream, self._encoding, self._findings = stream, options.encoding, findings
        header = find_header(read_lines(stream, options.encoding), options)
        self._habits = habits = find_habits(header.names, head)
        findings.tool = habits.tool
        self._roles = self._find_roles(header, options)
        self._is_guarded = habits.is_guarded and options.layout in (None, habits.layout or "long")
        is_padded = not (self._is_guarded and habits.layout is None) or header.delimiter == " "
        rewrite = habits.rewrite if self._is_guarded else bytes
        self._dialect = Dialect(header.delimiter, is_padded, rewrite)

        units_row = header.units_row(self._roles.time)
        written = units_row.cells if units_row else []
        units = {i: u for i, cell in enumerate(written) if (u := cell.strip("[]() ")).strip("-")}
        self._first_line = (units_row or header.record).next_line
        # Concatenated files repeat their title, header and units rows.
        heading = [*header.above, header.record, *([units_row] if units_row else [])]
        self._heading = {_filled(record.cells) for record in heading}
        if not header.record.cells and header.above:
            said = f"The data is taken to begin on line {header.record.line}."
            findings.warn("skipped", f"{said} If not, give --header-line, the line above it.")

        if habits.tags and not options.series and (series := self._mixed_series()):
            warn_split(series, findings)
            self._roles = self._find_roles(header, replace(options, series=series))
        self._values = self._roles.holding_values
        self._numbers = self._find_numbers(options)
        if options.decimal is None and self._is_surveyed and not self._numbers.doubtful:
            options = replace(options, decimal=self._numbers.decimal)
        self._kinds = self._find_kinds(options)
        if self._roles.channel is None:
            names, found = self._roles.names, self._kinds.undressed
            units |= {i: unit for i in self._values if (unit := found.get(names[i]))}
        elif any(self._kinds.undressed.values()) and self._roles.units is None:
            # The units that were found in the cells are given as one more column.
            self._roles = replace(self._roles, units=_FOUND_UNITS)
        self._framer = Framer(self._roles, options, findings, self._survey, units)

    def rows(self) -> Iterator[Rows]:
        for rows in read_rows(self._body(), self._dialect, len(self._roles.names)):
            yield self._without_headings(rows)

    def frames(self, rows: Rows, count: int) -> list[pa.Table]:
        roles, columns = self._roles, [column[:count] for column in rows.columns]
        cells = {i: trim(columns[i]) for i in roles.describing}
        if self._is_guarded and roles.channel is not None:
            names = only(columns[roles.channel], pc.not_equal(columns[roles.channel], ""))
            cells[roles.channel] = unguard(names)
        if roles.units == _FOUND_UNITS and roles.channel is not None:
            found = self._kinds.undressed
            at = pc.index_in(cells[roles.channel], pa.array(list(found)))
            cells[_FOUND_UNITS] = pa.array(list(found.values())).take(at)
        frames = self._framer.frames(cells, self._read_values(columns) if self._values else {})
        if self._habits.is_local and self._findings.time.get("zone_from") == "default":
            self._findings.warn("zone", local_time_warning(self._habits.tool or _LIKE_GRAFANA))
        return frames

    def _read_values(self, columns: Sequence[pa.Array]) -> dict[int, Parts]:
        count = len(columns[0])
        # All columns are typed as one array, so a wide table costs no more than a narrow one.
        written = pa.concat_arrays([columns[i] for i in self._values])
        try:
            if self._is_guarded:
                parts = read_guarded(written, self._numbers)
            else:
                parts = self._typed(self._filled_cells(written, columns), columns)
        except BadRow as bad:
            column, row = divmod(bad.row, count)
            raise BadRow(row, bad.cause, self._roles.label(self._values[column])) from None
        return {
            column: [part.slice(n * count, count) for part in parts]
            for n, column in enumerate(self._values)
        }

    def _filled_cells(self, written: pa.Array, columns: Sequence[pa.Array]) -> pa.Array:
        cells, blanks = trim(written), self._habits.blanks
        if not (blanks and (is_blank := pc.is_in(cells, pa.array(blanks))).true_count):
            return cells
        is_kept = pc.is_in(self._channels(columns), pa.array(list(self._as_text), pa.string()))
        if (is_blank := pc.and_not(is_blank, is_kept)).true_count and not self._habits.tool:
            said = f"Cells with {' or '.join(blanks)} are read as no sample, as Grafana means them."
            self._findings.warn("blanks", f"{said} If they are values, give --text COLUMN.")
        return only(cells, pc.invert(is_blank))

    def _typed(self, cells: pa.Array, columns: Sequence[pa.Array]) -> list[pa.Array]:
        kinds = self._kinds
        if not (kinds.text or kinds.undressed):
            return read_values(cells, self._numbers)
        channels = self._channels(columns)
        is_text, is_dressed = (
            pc.is_in(channels, pa.array(list(names), pa.string()))
            for names in (kinds.text, kinds.undressed.keys() - kinds.text)
        )
        if is_dressed.true_count:
            cells = pc.coalesce(undress(only(cells, is_dressed)), cells)
        return [*read_values(only(cells, pc.invert(is_text)), self._numbers), only(cells, is_text)]

    def _channels(self, columns: Sequence[pa.Array]) -> pa.Array:
        """For each cell of the columns of values, its channel, whatever its series."""
        roles, count = self._roles, len(columns[0])
        names = pa.array([roles.names[i] for i in self._values], pa.string())
        found = names.take(np.repeat(np.arange(len(names)), count))
        if roles.channel is None:
            return found
        return pa.concat_arrays([trim(columns[roles.channel]), found[count:]])

    def _find_roles(self, header: Header, options: TableOptions) -> ColumnRoles:
        habits = self._habits
        names = habits.names or header.names
        if habits.is_guarded and habits.layout and options.layout != "long":
            return ColumnRoles(names, 0, None, 1, None, None, None, range(2, len(names)))
        options = replace(options, layout=options.layout or habits.layout)
        try:
            with suppress(FormatError):
                return find_roles(names, options, header.column, self._findings)
            options = replace(options, time_column=options.time_column or habits.time_column)
            return find_roles(names, options, header.column, self._findings)
        except FormatError as error:
            raise FormatError(error.cause, line=header.record.line, column=error.column) from None

    def _mixed_series(self) -> list[str]:
        """The tool's tags, as far as they are needed to keep its series apart."""
        names = self._roles.names
        tags = [i for i in self._roles.others if names[i] in self._habits.tags]
        values = [i for i in self._roles.holding_values if i not in tags]
        found: dict[tuple[str, str], None] = {}
        for block in self._survey([*tags, *values]) if tags else ():
            keys = pc.binary_join_element_wise(
                *(c.fill_null("") for c in block[: len(tags)]), _JOINT
            )
            for i, cells in zip(values, block[len(tags) :], strict=True):
                own = keys.filter(cells.is_valid()).unique().to_pylist()
                found |= {(names[i], key): None for key in own}
        columns = [names[i] for i in tags]
        tagged = (
            (name, dict(zip(columns, key.split(_JOINT), strict=False))) for name, key in found
        )
        return columns if telling_apart(tagged) else []

    def _find_numbers(self, options: TableOptions) -> NumberFormat:
        self._is_surveyed = False
        if options.decimal is None and self._is_guarded and self._dialect.delimiter == ",":
            return NumberFormat()  # We write no separators, so 1,234 is text.
        if options.decimal or not self._has_commas_in_numbers():
            return NumberFormat(options.decimal or ".")
        self._is_surveyed = True
        blocks = map(pa.concat_arrays, self._survey([*self._values, self._roles.time]))
        return survey_numbers(map(undress, blocks), self._dialect.delimiter)

    def _find_kinds(self, options: TableOptions) -> Kinds:
        names, kinds = self._roles.names, Kinds()
        text = set(options.text)
        if self._roles.channel is None:
            text = {names[column_named(names, each, "--text")] for each in text}
        self._as_text, mark = text, self._dialect.delimiter
        if self._values and not self._is_guarded and self._has(lambda b: may_have_kinds(b, mark)):
            kinds = survey_kinds(
                self._cells_and_channels(text), options.loose_numbers, self._findings
            )
        kinds.text |= text
        return kinds

    def _cells_and_channels(self, but: set[str]) -> Iterator[tuple[pa.Array, pa.Array]]:
        for columns in self._survey(range(len(self._roles.names))):
            written = pa.concat_arrays([columns[i] for i in self._values])
            cells = self._filled_cells(written, columns)
            channels = self._channels(columns)
            is_wanted = pc.invert(pc.is_in(channels, pa.array(list(but), pa.string())))
            yield cells, only(channels, is_wanted)

    def _body(self) -> Iterator[tuple[int, bytes]]:
        for line, block in read_lines(self._stream, self._encoding):
            start = 0
            if line < self._first_line and line + count_lines(block) <= self._first_line:
                continue
            while line < self._first_line:
                start, line = line_end(block, start), line + 1
            # The byte-order mark of a joined file would hide a quote behind it.
            # In our own export it may as well be the end of a text, unless a header follows.
            opening = b'"beg"' if self._is_guarded else b'"'
            joined = block[start:].replace(b"\n" + BOM_UTF8 + opening, b"\n" + opening)
            yield line, joined.removeprefix(BOM_UTF8)

    def _survey(self, columns: Sequence[int]) -> Iterator[list[pa.Array]]:
        """Some columns of the whole file, without disturbing the reading of it."""
        position = self._stream.tell()
        # A fault is reported when the reading itself comes to it.
        with suppress(FormatError):
            for rows in self.rows():
                yield [trim(rows.columns[i]) for i in columns]
        self._stream.seek(position)

    def _has_commas_in_numbers(self) -> bool:
        """A quick check, so that most files need not be read twice to find their decimal mark."""
        quoted = self._dialect.delimiter == ","
        pattern = re.compile(rb'"[^",a-zA-Z]{1,40}+,\d' if quoted else rb",\d")
        return self._has(pattern.search)

    def _has(self, finds: Callable[[bytes], object]) -> bool:
        with suppress(FormatError):
            return any(finds(block) for _, block in self._body())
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
