"""InfluxDB 1's CSV, and the annotated CSV of InfluxDB 2. A file may hold many tables."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import BinaryIO

import pyarrow as pa

from downrange_formats.errors import FormatError, quote
from downrange_formats.tables import batches
from downrange_formats.tables.batches import BadRow, good_lines, refuse
from downrange_formats.tables.cells import PADDING, NumberFormat, read_values, trim
from downrange_formats.tables.dialects.habits import Habits
from downrange_formats.tables.findings import Findings
from downrange_formats.tables.options import TableOptions
from downrange_formats.tables.records import Dialect, is_comment, read_records
from downrange_formats.tables.roles import ColumnRoles
from downrange_formats.tables.samples import Framer
from downrange_formats.tables.series import telling_apart, warn_split
from downrange_formats.text import read_lines

_FIRST = re.compile(rb"^name,(?:tags,)?time,[^\r\n]*", re.MULTILINE)
# A spreadsheet may have saved it again, with quotes, padding or another delimiter.
_SECOND = re.compile(rb'(?:^|([,;\t|]))[ "]*_time[ "]*(?:([,;\t|])|$)')
_COMPANIONS = re.compile(rb"\b(?:result\W+table|_value|_field|_measurement)\b")
_HEADER_LINES = 20
_BOOKKEEPING = ("", "result", "table", "_start", "_stop")
_ANNOTATIONS = ("#group", "#datatype", "#default")


def habits(names: Sequence[str], first_line: bytes) -> Habits | None:
    """Of version 1. With only a name and a value, it is a plain long table."""
    # That is clear enough also when a spreadsheet has saved it again.
    has_tags = list(names[:3]) == ["name", "tags", "time"]
    if not (has_tags or _FIRST.match(first_line)) or names == ["name", "time", "value"]:
        return None
    # Without `tags`, a value beside other columns may as well be a long table's.
    layout = "wide" if has_tags or "value" not in names else None
    return Habits("InfluxDB 1", tags=names[: 1 + has_tags], layout=layout)


def tables_delimiter(stream: BinaryIO, head: bytes, options: TableOptions) -> str | None:
    """None unless it needs `read_tables`, which version 1 does only if its header changes."""
    for line in head.splitlines()[:_HEADER_LINES]:
        if (match := _SECOND.search(line)) and _COMPANIONS.search(line):
            return (match[1] or match[2]).decode()
    headers: set[bytes] = set()
    with suppress(FormatError):
        for _, block in read_lines(stream, options.encoding) if _FIRST.match(head) else ():
            headers.update(_FIRST.findall(block))
    return "," if len(headers) > 1 else None


@dataclass(slots=True)
class _Table:
    names: list[str]
    annotations: dict[str, list[str]]
    lines: list[int] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)

    def said(self, annotation: str, column: int) -> str:
        return "".join(self.annotations.get(annotation, [])[column : column + 1])

    def roles(self) -> tuple[ColumnRoles, list[int]]:
        """And the columns of the tags."""
        at = {name: i for i, name in enumerate(self.names)}
        time, value = at.get("_time", at.get("time", 0)), at.get("_value")
        channel = None if value is None else at.get("_field", at.get("_measurement"))
        rest = [
            i
            for i, name in enumerate(self.names)
            if i not in (time, channel) and name not in _BOOKKEEPING
        ]
        tags = [i for i in rest if i != value and self._is_tag(i)]
        names = ["value" if name == "_value" else name for name in self.names]
        value = None if channel is None else value
        others = [i for i in rest if i != value and i not in tags]
        return ColumnRoles(names, time, None, None, channel, value, None, others), tags

    def _is_tag(self, column: int) -> bool:
        name = self.names[column]
        if "_time" not in self.names:
            return column < self.names.index("time")
        if name.startswith("_") or self.said("#group", column) == "true":
            return True
        # After `group()`, the tags of a long table are no longer marked.
        return "_value" in self.names and self.said("#datatype", column) in ("", "string")


def read_tables(
    stream: BinaryIO, delimiter: str, options: TableOptions, findings: Findings
) -> Iterator[list[pa.Table]]:
    def tables() -> Iterator[_Table]:
        return _tables(read_records(read_lines(stream, options.encoding), Dialect(delimiter)))

    series, known = _survey(tables)
    if missing := [name for name in options.series if name not in known]:
        raise FormatError(f"--series: no table has a tag {quote(missing[0])}")
    if added := [name for name in series if name not in options.series]:
        warn_split(added, findings)
    series = [*options.series, *added]

    def frames(table: _Table, count: int) -> list[pa.Table]:
        findings.tool = "InfluxDB 2" if "_time" in table.names else "InfluxDB 1"
        roles, tags = table.roles()
        own = [i for name in series for i in tags if table.names[i] == name]
        columns = [pa.array(each, pa.string()) for each in zip(*table.rows[:count], strict=True)]
        framer = Framer(replace(roles, series=own), options, findings, lambda _: ())
        values = {
            i: _typed(columns[i], table.said("#datatype", i), table.names[i])
            for i in roles.holding_values
        }
        return framer.frames({i: trim(columns[i]) for i in (*roles.describing, *own)}, values)

    yield from good_lines(tables(), frames, findings)


def _survey(tables: Callable[[], Iterator[_Table]]) -> tuple[list[str], set[str]]:
    """The tags that tell series apart, and all tags."""
    found: dict[tuple[str, tuple[tuple[str, str], ...]], None] = {}
    # A fault is reported when the reading itself comes to it.
    with suppress(FormatError):
        for table in tables():
            roles, tags = table.roles()
            names = [table.names[i] for i in tags]
            for row in table.rows:
                own = tuple(zip(names, map(row.__getitem__, tags), strict=True))
                if roles.channel is not None:
                    found[row[roles.channel], own] = None
                else:
                    found |= {(table.names[i], own): None for i in roles.others if row[i]}
    series = telling_apart((channel, dict(tags)) for channel, tags in found)
    known = {name for _, tags in found for name, _ in tags}
    return sorted(series, key=lambda name: name not in ("_measurement", "name")), known


def _tables(records: Iterator[tuple[int, list[str]]]) -> Iterator[_Table]:
    """A long one comes in parts. Every row above a fault is given before it."""
    table, annotations = _Table([], {}), dict[str, list[str]]()
    try:
        for line, written in records:
            cells = [cell.strip(PADDING) for cell in written]
            if cells[0].partition(" ")[0] in _ANNOTATIONS:
                annotations[cells[0].partition(" ")[0]] = ["", *cells[1:]]
            elif not (table.names or _is_header(cells)) or is_comment(cells):
                continue  # A title, or a remark.
            elif annotations or _is_header(cells):
                if not _is_header(cells):
                    cause = f"the table of {quote(','.join(cells))} has no column _time"
                    raise FormatError(cause, line=line)
                if (cells, annotations) != (table.names, table.annotations):
                    yield table
                    table = _Table(cells, annotations)
                annotations = {}
            elif len(cells) != len(table.names):
                cause = f"the row has {len(cells)} cells, and its header {len(table.names)}"
                raise FormatError(cause, line=line)
            else:
                table.lines.append(line)
                table.rows.append([c or table.said("#default", i) for i, c in enumerate(cells)])
                if len(table.rows) * len(cells) >= batches.BATCH_SAMPLES:
                    yield table
                    table = _Table(table.names, table.annotations)
    except FormatError:
        yield table
        raise
    yield table


def _is_header(cells: Sequence[str]) -> bool:
    return "_time" in cells or (cells[0] == "name" and "time" in cells[1:3])


def _typed(cells: pa.Array, datatype: str, column: str) -> list[pa.Array]:
    cells = trim(cells)
    if datatype == "string":
        return [cells]
    parts = read_values(cells, NumberFormat())
    if datatype != "double":
        return parts
    try:
        return [cells.cast(pa.float64())]
    except pa.ArrowInvalid:
        refuse(parts[-1].is_valid(), cells, "{} is not a double, as its table says", column)
        raise BadRow(0, "a cell is not a double, as its table says", column) from None
