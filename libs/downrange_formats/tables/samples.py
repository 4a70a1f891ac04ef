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
from downrange_formats.tables.instants import TimeColumn, join_date
from downrange_formats.tables.options import TableOptions
from downrange_formats.tables.roles import ColumnRoles

# A column's values: an array for each type, all of one length, and at most one set in each row.
Parts = Sequence[pa.Array]

_FRAME_COLUMNS = 5_000


class Framer:
    """Makes frames of a table's rows. `whole(column)` gives all of a column's cells again."""

    def __init__(
        self,
        roles: ColumnRoles,
        options: TableOptions,
        whole: Callable[[int], Iterable[pa.Array]],
        units: Mapping[int, str] | None = None,
        time_unit: str | None = None,
    ) -> None:
        self._roles, self._units = roles, units or {}
        time, end = roles.time, roles.end
        days = partial(whole, time if roles.date is None else roles.date)
        self._beg = TimeColumn(roles.names[time], roles.label(time), options, days, time_unit)
        self._end = None
        if end is not None:
            self._end = self._beg.for_ends(roles.names[end], roles.label(end), days)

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
        beg, end = self.times(cells)
        if beg.null_count:
            for part in (part for parts in values.values() for part in parts):
                timeless = pc.and_(beg.is_null(), part.is_valid())
                refuse(timeless, part, "the value {} has no time", roles.label(roles.time))
        if roles.channel is None:
            return list(self._wide(beg, end, values))
        return list(self._long(beg, end, cells, values, roles.channel))

    def times(self, cells: Mapping[int, pa.Array]) -> tuple[pa.Array, pa.Array | None]:
        roles = self._roles

        def dated(column: int) -> pa.Array:
            if roles.date is None or pa.types.is_timestamp(cells[column].type):
                return cells[column]
            return join_date(cells[roles.date], cells[column])

        beg = self._beg.read(dated(roles.time))
        if roles.end is None or self._end is None:
            return beg, None
        end = self._end.read(dated(roles.end))
        check_ends(beg, end, roles.label(roles.end))
        return beg, end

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
        channel: int,
    ) -> Iterator[pa.Table]:
        roles = self._roles
        names = cells[channel].cast(pa.string())
        units = None if roles.units is None else cells[roles.units].cast(pa.string())
        for i, parts in values.items():
            if i == roles.value:
                yield from long_frames(beg, end, names, units, parts, roles.label(channel))
            else:
                extra = pc.binary_join_element_wise(names, roles.names[i], ".")
                yield from long_frames(beg, end, extra, None, parts, roles.label(channel))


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
