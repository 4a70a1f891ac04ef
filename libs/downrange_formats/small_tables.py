"""Short CSV tables with known columns, which are read whole: contacts, and lists of products."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeVar

from downrange_formats.errors import FormatError, quote

T = TypeVar("T")

_TITLE = re.compile(r"([^(\[]*)(?:[(\[](.*)[)\]])?\s*")
_PREAMBLE_LINES = 50


@dataclass(frozen=True, slots=True)
class Row:
    line: int
    cells: dict[str, str]
    units: Mapping[str, str]
    """What a column's title has in brackets."""

    def get(self, column: str, parse: Callable[[str], T]) -> T | None:
        try:
            return parse(self.cells[column]) if self.cells.get(column) else None
        except FormatError as error:
            raise FormatError(f"{column}: {error}", line=self.line) from None

    def require(self, column: str, parse: Callable[[str], T]) -> T:
        if (value := self.get(column, parse)) is None:
            raise FormatError(f"it has no {column}", line=self.line)
        return value

    def with_unit(self, column: str, parse: Callable[[str], T]) -> Callable[[str], T]:
        """A bare number takes the unit of its column."""
        unit = self.units[column] if column in self.cells else ""
        return lambda text: parse(f"{text} {unit}".strip() if text[-1].isdigit() else text)


def read_rows(
    text: str, columns: Mapping[str, str], needed: tuple[str, ...], most: int
) -> Iterator[Row]:
    """`columns` has a pattern for each one's titles, in lower case and without spaces or `_`.

    A pattern's group is a unit. Other columns, and lines above the header, are skipped.
    """
    lines = io.StringIO(text.replace("\N{NO-BREAK SPACE}", " "), newline=None).readlines()
    above, delimiter, found = _header(lines, columns, needed)
    units = {name: unit for name, (_, unit) in found.items()}
    reader = csv.reader(lines[above:], delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        header, count = next(reader), 0
        for cells in reader:
            if not "".join(cells).strip() or cells[0].startswith("#") or cells == header:
                continue
            line, count = above + reader.line_num, count + 1
            if count > most:
                raise FormatError(f"the table has more than {most:,} rows, which is the limit")
            if "".join(cells[len(header) :]).strip():
                raise FormatError(f"it has more cells than the header's {len(header)}", line=line)
            own = {name: cells[at].strip() for name, (at, _) in found.items() if at < len(cells)}
            # Where cells are not parted by commas, a comma between digits is a decimal mark.
            for name in own if delimiter == ";" else ():
                own[name] = re.sub(r"^([0-9]+),([0-9]+\b)", r"\1.\2", own[name])
            yield Row(line, own, units)
    except csv.Error as error:
        raise FormatError(f"this is not CSV: {error}", line=above + reader.line_num) from None


def _header(
    lines: list[str], columns: Mapping[str, str], needed: tuple[str, ...]
) -> tuple[int, str, dict[str, tuple[int, str]]]:
    for above, line in enumerate(lines[:_PREAMBLE_LINES]):
        for delimiter in ",;\t|":
            found: dict[str, tuple[int, str]] = {}
            titles = next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True))
            for at, title in enumerate(titles):
                if not (parts := _TITLE.fullmatch(title)):
                    continue
                word = re.sub(r"[\W_]", "", parts[1]).lower()
                for name, pattern in columns.items():
                    if match := re.fullmatch(pattern, word):
                        unit = parts[2] or (match[1] if match.lastindex else "")
                        found.setdefault(name, (at, unit.strip()))
            if found.keys() >= set(needed):
                return above, delimiter, found
    first = quote(lines[0].strip()) if lines else "nothing"
    raise FormatError(
        f"it needs a header with the columns {' and '.join(needed)}, and begins with {first}"
    )
