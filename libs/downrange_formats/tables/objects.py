"""JSON rows. Each object is a table of one row, so its keys may differ from the next one's."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from downrange_formats.errors import FormatError, quote
from downrange_formats.tables import batches
from downrange_formats.tables.batches import BadRow, good_lines, refuse
from downrange_formats.tables.cells import trim
from downrange_formats.tables.documents import exact, parse, read_objects
from downrange_formats.tables.findings import Findings
from downrange_formats.tables.options import TableOptions
from downrange_formats.tables.roles import ColumnRoles, find_roles, is_channel_name, is_tag_name
from downrange_formats.tables.samples import Framer, check_sizes, long_frames
from downrange_formats.tables.series import SeriesWatch
from downrange_formats.tables.values import typed
from downrange_formats.text import BLOCK_BYTES

# The keys of the time's parts, and of the end. Rows that agree in them are converted together.
_TimeKeys = tuple[tuple[str, ...], str | None]
_MAX_SHAPES = 1000


@dataclass(frozen=True, slots=True)
class _Shape:
    """What the keys of a row are for."""

    times: _TimeKeys
    channel: str | None
    units: str | None
    # The keys that hold samples, and their channel names. In a long row, the names are suffixes.
    keys: list[str]
    names: list[str]
    series: list[str]
    tags: list[str]


@dataclass(slots=True)
class _Rows:
    # For each row.
    lines: list[int] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)
    # Its number and its series, then the cells of its time.
    times: dict[_TimeKeys, list[tuple[Any, ...]]] = field(default_factory=dict)
    tags: dict[str, set[str]] = field(default_factory=dict)
    # For each sample.
    names: list[str | None] = field(default_factory=list)
    values: list[Any] = field(default_factory=list)
    units: dict[int, str | None] = field(default_factory=dict)


def read_json(
    stream: BinaryIO, options: TableOptions, findings: Findings
) -> Iterator[list[pa.Table]]:
    table = _Table(stream, options, findings)
    yield from good_lines(table.rows(), table.frames, findings)


class _Table:
    def __init__(self, stream: BinaryIO, options: TableOptions, findings: Findings) -> None:
        self._stream, self._options, self._findings = stream, options, findings
        self._watches: dict[str, SeriesWatch] = {}
        self._shapes: dict[tuple[str, ...], _Shape] = {}
        self._framers: dict[_TimeKeys, Framer] = {}

    def rows(self) -> Iterator[_Rows]:
        rows, size = _Rows(), 0
        try:
            for line, text, channel in read_objects(self._stream, self._options.encoding):
                if row := parse(text, line):
                    if channel is not None:
                        row["channel"] = channel
                    self._add(rows, row, text, line)
                size += len(text)
                if size > 2 * BLOCK_BYTES or len(rows.values) >= batches.BATCH_SAMPLES:
                    yield rows
                    rows, size = _Rows(), 0
        except FormatError:
            yield rows
            raise
        yield rows

    def _add(self, rows: _Rows, row: dict[str, Any], text: bytes, line: int) -> None:
        shape = self._shapes.get(tuple(row)) or self._shape(row, line)
        (timing, end), series = shape.times, ""
        for key in shape.series:
            series += f"{part}." if (part := (_cell(row, key, text, line) or "").strip()) else ""
        for key in shape.tags:
            if isinstance(row[key], str | int):
                rows.tags.setdefault(key, set()).add(str(row[key]))
        if shape.channel is None:
            rows.names += [series + name for name in shape.names] if series else shape.names
        else:
            channel = (_cell(row, shape.channel, text, line) or "").strip()
            if shape.units is not None:
                rows.units[len(rows.values)] = _cell(row, shape.units, text, line)
            series += channel
            rows.names += [series + suffix if channel else None for suffix in shape.names]
        times = [_cell(row, key, text, line) for key in timing]
        cells = len(rows.lines), series, *times, end and _cell(row, end, text, line)
        rows.values += map(row.__getitem__, shape.keys)
        rows.times.setdefault(shape.times, []).append(cells)
        rows.counts.append(len(shape.keys))
        rows.lines.append(line)

    def _shape(self, row: dict[str, Any], line: int) -> _Shape:
        keys, values = list(row), list(row.values())
        names = [key.strip() for key in keys]
        try:
            roles = find_roles(
                names,
                self._options,
                lambda i: [values[i]] if isinstance(values[i], str) else [],
                self._findings,
            )
        except FormatError as error:
            raise FormatError(error.cause, line=line) from None

        def key(column: int | None) -> str | None:
            return None if column is None else keys[column]

        held = {keys[i]: roles.names[i] for i in roles.others}
        if roles.value is not None:
            held = {keys[roles.value]: ""} | {key: f".{name}" for key, name in held.items()}
        elif len(held) == 1 and not self._options.layout and is_channel_name(*held):
            held = {}  # A long row that leaves out its empty value.
        times = tuple(keys[i] for i in roles.timing), key(roles.end)
        series = [keys[i] for i in roles.series]
        tags = [keys[i] for i in roles.others if is_tag_name(names[i]) and not series]
        if len(self._shapes) >= _MAX_SHAPES:
            self._shapes.clear()
        shape = _Shape(
            times, key(roles.channel), key(roles.units), [*held], [*held.values()], series, tags
        )
        return self._shapes.setdefault(tuple(keys), shape)

    def frames(self, rows: _Rows, count: int) -> list[pa.Table]:
        beg, end = self._times(rows, count)
        self._findings.saw(beg)
        for key, seen in rows.tags.items():
            watch = self._watches.setdefault(key, SeriesWatch(key, self._findings))
            watch.see(pa.array(seen, pa.string()))
        owners = np.repeat(np.arange(count), rows.counts[:count])
        samples = len(owners)
        beg, end = beg.take(owners), None if end.null_count == count else end.take(owners)
        names = pa.array(rows.names[:samples], pa.string())
        units = None
        if rows.units:
            units = trim(pa.array(map(rows.units.get, range(samples)), pa.string()))
        try:
            parts = typed(rows.values[:samples])
            check_sizes(parts, None)
            for part in parts:
                refuse(pc.and_(beg.is_null(), part.is_valid()), part, "the value {} has no time")
            return list(long_frames(beg, end, names, units, parts, None))
        except BadRow as bad:
            name = rows.names[bad.row]
            raise BadRow(int(owners[bad.row]), bad.cause, name and quote(name)[1:-1]) from None

    def _times(self, rows: _Rows, count: int) -> tuple[pa.Array, pa.Array]:
        order: list[int] = []
        begs, ends = [], []
        for keys, group in rows.times.items():
            if not (cells := [cell for cell in group if cell[0] < count]):
                continue
            at, *columns = zip(*cells, strict=True)
            try:
                beg, end = self._framer(keys).times(
                    {i: trim(pa.array(column, pa.string())) for i, column in enumerate(columns)}
                )
            except BadRow as bad:
                raise BadRow(at[bad.row], bad.cause, bad.column) from None
            order += at
            begs.append(beg)
            ends.append(pa.nulls(len(beg), pa.int64()) if end is None else end)
        back = np.argsort(order)
        return pa.concat_arrays(begs).take(back), pa.concat_arrays(ends).take(back)

    def _framer(self, keys: _TimeKeys) -> Framer:
        if keys not in self._framers:
            timing, end = keys
            names, last = [(key or "").strip() for key in ("", *timing, end)], len(timing)
            date, parts = 1 if last == 2 else None, range(1, last + 1) if last > 2 else ()
            ends = None if end is None else last + 1
            roles = ColumnRoles(names, last, date, ends, 0, None, None, [], parts=parts)
            whole = partial(self._survey, keys)
            self._framers[keys] = Framer(roles, self._options, self._findings, whole)
        return self._framers[keys]

    def _survey(self, keys: _TimeKeys, columns: Sequence[int]) -> Iterator[list[pa.Array]]:
        """The times or dates of the whole file, without disturbing the reading of it."""
        position = self._stream.tell()
        # A fault is reported when the reading itself comes to it.
        with suppress(FormatError):
            for rows in self.rows():
                group = rows.times.get(keys, [])
                yield [trim(pa.array([row[1 + i] for row in group], pa.string())) for i in columns]
        self._stream.seek(position)


def _cell(row: dict[str, Any], key: str, text: bytes, line: int) -> str | None:
    """A time, a name or a unit, as text."""
    value = row[key]
    if value is None or type(value) is str:
        return value
    if type(value) is int:
        return str(value)
    if type(value) is float:
        return exact(text, key, value)
    raise FormatError(f"{quote(value)} is neither text nor a number", line=line, column=key[:60])
