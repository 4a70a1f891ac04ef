"""Typed columns, checked against the limits and made into frames."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from downrange_formats.errors import FormatError
from downrange_formats.frames import Column, make_frame
from downrange_formats.limits import MAX_VALUE_BYTES, check_channel_name
from downrange_formats.tables.batches import BATCH_BYTES, BadRow, refuse
from downrange_formats.tables.dates import join_date, join_parts
from downrange_formats.tables.findings import Findings
from downrange_formats.tables.instants import TimeColumn
from downrange_formats.tables.options import TableOptions
from downrange_formats.tables.roles import ColumnRoles, has_day_of_year, is_tag_name
from downrange_formats.tables.series import SeriesWatch, joined

# A column's values: an array for each type, all of one length, and at most one set in each row.
Parts = Sequence[pa.Array]

_FRAME_COLUMNS = 5_000


class Framer:
    """Makes frames of a table's rows. `whole(columns)` gives all the cells of those again."""

    def __init__(
        self,
        roles: ColumnRoles,
        options: TableOptions,
        findings: Findings,
        whole: Callable[[Sequence[int]], Iterable[Sequence[pa.Array]]],
        units: Mapping[int, str] | None = None,
    ) -> None:
        self._roles, self._options, self._findings = roles, options, findings
        self._whole, self._units = whole, units or {}
        time, end = roles.time, roles.end
        name = "+".join(roles.names[i] for i in roles.timing)
        again, below = partial(self._again, time), self._units.get(time, "")
        self._beg = TimeColumn(name, roles.label(time), options, findings, again, below)
        self._end = None
        if end is not None:
            again = partial(self._again, end)
            self._end = self._beg.for_ends(roles.names[end], roles.label(end), again)
        tags = (i for i in roles.others if is_tag_name(roles.names[i]) and not roles.series)
        self._watches = {i: SeriesWatch(roles.names[i], findings) for i in tags}

    def frames(self, cells: Mapping[int, pa.Array], values: Mapping[int, Parts]) -> list[pa.Table]:
        """`values` has the columns that hold samples, and `cells` the others."""
        roles = self._roles
        values = {i: [p for p in parts if p.null_count < len(p)] for i, parts in values.items()}
        values = {i: parts for i, parts in values.items() if parts}
        for i, parts in list(values.items()):
            if not roles.names[i]:
                # R and pandas number their rows in a first column that has no name.
                for part in values.pop(i):
                    if i or not pa.types.is_integer(part.type):
                        cause = "{} stands in a column that has no name: name it in the header"
                        refuse(part.is_valid(), part, cause, i + 1)
            check_sizes(parts, roles.label(i))
        for i in self._watches.keys() & values.keys():
            for part in values[i]:
                self._watches[i].see(part)
        beg, end = self.times(cells)
        self._findings.saw(beg)
        if beg.null_count:
            for part in (part for parts in values.values() for part in parts):
                timeless = pc.and_(beg.is_null(), part.is_valid())
                refuse(timeless, part, "the value {} has no time", roles.label(roles.time))
        if roles.channel is None and not roles.series:
            return list(self._wide(beg, end, values))
        return list(self._long(beg, end, cells, values))

    def times(self, cells: Mapping[int, pa.Array]) -> tuple[pa.Array, pa.Array | None]:
        roles, series = self._roles, self._series(cells)
        beg = self._beg.read(self._dated(cells, roles.time), series)
        if roles.end is None or self._end is None:
            return beg, None
        end = self._end.read(self._dated(cells, roles.end), series)
        check_ends(beg, end, roles.label(roles.end))
        return beg, end

    def _dated(self, cells: Mapping[int, pa.Array], column: int) -> pa.Array:
        roles = self._roles
        if len(roles.timing) == 1 or pa.types.is_timestamp(cells[column].type):
            return cells[column]
        parts = [*(cells[i] for i in roles.timing[:-1]), cells[column]]
        if self._options.time_format:
            return pc.binary_join_element_wise(*(part.cast(pa.string()) for part in parts), " ")
        return join_parts(parts, has_day_of_year(roles)) if roles.parts else join_date(*parts)

    def _series(self, cells: Mapping[int, pa.Array]) -> pa.Array | None:
        """The start of the names of each row's channels, unless that is the same for all."""
        roles = self._roles
        columns = [i for i in (*roles.series, roles.channel) if i is not None]
        if len(columns) == 1 and not roles.series:
            return cells[columns[0]].cast(pa.string())
        return joined([cells[i] for i in columns]) if columns else None

    def _again(self, column: int) -> Iterator[tuple[pa.Array, pa.Array | None]]:
        wanted = self._roles.describing
        for block in self._whole(wanted):
            cells = dict(zip(wanted, block, strict=True))
            yield self._dated(cells, column), self._series(cells)

    def _wide(
        self, beg: pa.Array, end: pa.Array | None, values: Mapping[int, Parts]
    ) -> Iterator[pa.Table]:
        groups: list[list[Column]] = [[]]
        size = 0
        for i, parts in values.items():
            name = self._roles.names[i]
            try:
                check_channel_name(name)
            except FormatError as error:
                row = min(pc.index(part.is_valid(), True).as_py() for part in parts)
                raise BadRow(row, error.cause, i + 1) from None
            # A frame is later cut by rows, so even one row of it must fit a batch.
            widest = max(map(_longest, parts))
            if len(groups[-1]) >= _FRAME_COLUMNS or size + widest > BATCH_BYTES // 2:
                groups.append([])
                size = 0
            size += widest
            schema = {"units": self._units[i]} if i in self._units else {}
            groups[-1] += [Column(name, part, schema) for part in parts]
        for columns in groups:
            frame = make_frame(beg, columns, end)
            yield frame.filter(beg.is_valid()) if beg.null_count else frame

    def _long(
        self,
        beg: pa.Array,
        end: pa.Array | None,
        cells: Mapping[int, pa.Array],
        values: Mapping[int, Parts],
    ) -> Iterator[pa.Table]:
        roles, names = self._roles, self._series(cells)
        assert names is not None
        label = roles.label(roles.series[0] if roles.channel is None else roles.channel)
        if roles.channel is not None:
            names = pc.if_else(cells[roles.channel].is_valid(), names, None)
        units = None if roles.units is None else cells[roles.units].cast(pa.string())
        for i, parts in values.items():
            if i == roles.value:
                yield from long_frames(beg, end, names, units, parts, label)
            elif roles.channel is None:
                own = joined([*(cells[each] for each in roles.series), roles.names[i]])
                unit = pa.repeat(self._units.get(i, ""), len(own))
                yield from long_frames(beg, end, own, unit, parts, label)
            else:
                extra = pc.binary_join_element_wise(names, roles.names[i], ".")
                yield from long_frames(beg, end, extra, None, parts, label)


def _longest(part: pa.Array) -> int:
    return 8 if (sizes := _sizes(part)) is None else int(pc.max(sizes).as_py() or 0)


def _sizes(part: pa.Array) -> pa.Array | None:
    part = getattr(part, "storage", part)
    return pc.binary_length(part) if part.type in (pa.string(), pa.binary()) else None


def check_sizes(parts: Parts, column: str | int | None) -> None:
    for sizes in map(_sizes, parts):
        if sizes is not None:
            cause = f"the value has {{}} bytes; the limit is {MAX_VALUE_BYTES}"
            refuse(pc.greater(sizes, MAX_VALUE_BYTES), sizes, cause, column)


def check_ends(beg: pa.Array, end: pa.Array, column: str | int) -> None:
    cause = "the sample ends {} µs before it begins"
    refuse(pc.less(end, beg), pc.subtract(beg, end), cause, column)


def long_frames(
    beg: pa.Array,
    end: pa.Array | None,
    names: pa.Array,
    units: pa.Array | None,
    parts: Parts,
    column: str | int | None,
) -> Iterator[pa.Table]:
    """A frame for each channel, unit and type of value, with its rows in their order."""
    channels = names.dictionary_encode()
    known = channels.dictionary.to_pylist()
    keys = channels.indices.fill_null(0).to_numpy().astype(np.int64)
    measures = [""]
    if units is not None:
        encoded = units.fill_null("").dictionary_encode()
        measures = encoded.dictionary.to_pylist()
        keys = keys * len(measures) + encoded.indices.to_numpy()
    for part in parts:
        present = part.is_valid()
        if not present.true_count:
            continue
        refuse(pc.and_(present, names.is_null()), part, "the value {} has no channel", column)
        rows = np.flatnonzero(present.to_numpy(zero_copy_only=False))
        rows = rows[np.argsort(keys[rows], kind="stable")]
        starts = np.flatnonzero(np.diff(keys[rows], prepend=-1)).tolist()
        begs, values = beg.take(rows), part.take(rows)
        ends = None if end is None else end.take(rows)
        faults = []
        for start, stop in zip(starts, [*starts[1:], len(rows)], strict=True):
            channel, measure = divmod(int(keys[rows[start]]), len(measures))
            try:
                check_channel_name(known[channel])
            except FormatError as error:
                faults.append(BadRow(int(rows[start]), error.cause, column))
            schema = {"units": measures[measure]} if measures[measure] else {}
            yield make_frame(
                begs[start:stop],
                [Column(known[channel], values[start:stop], schema)],
                None if ends is None else ends[start:stop],
            )
        if faults:
            raise min(faults, key=lambda fault: fault.row)
