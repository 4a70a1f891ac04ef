"""Parquet."""

import re
from collections.abc import Iterator
from functools import partial
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from downrange_formats.errors import FormatError
from downrange_formats.tables import batches
from downrange_formats.tables.batches import BadRow, good_rows
from downrange_formats.tables.cells import Numbers, read_values, trim
from downrange_formats.tables.dates import is_date
from downrange_formats.tables.layout import Layout, find_layout
from downrange_formats.tables.options import UNIT_NS, TableOptions
from downrange_formats.tables.samples import Framer, Parts
from downrange_formats.tables.values import as_json, parse_json

# What Arrow raises for a damaged file, or for a type that it cannot convert.
_UNREADABLE = (pa.ArrowException, OSError, ValueError, OverflowError, LookupError)


def read_parquet(stream: BinaryIO, options: TableOptions) -> Iterator[list[pa.Table]]:
    done = 0
    try:
        file = _open(stream)
        layout = _find_layout(file, options)
        framer = Framer(layout, options, partial(_whole, stream))
        for rows in _batches(file):
            yield from good_rows(len(rows), partial(_frames, rows, layout, framer))
            done += len(rows)
    except BadRow as bad:
        raise FormatError(f"row {done + bad.row + 1}: {bad.cause}", column=bad.column) from None
    except FormatError:
        raise
    except _UNREADABLE as error:
        place = f" after row {done}" if done else ""
        reason = str(error).partition("\n")[0][:200]
        raise FormatError(f"the file cannot be read as Parquet{place}: {reason}") from None


def _open(stream: BinaryIO) -> pq.ParquetFile:
    # Buffered reading takes a page at a time, so a large row group need not fit in memory.
    return pq.ParquetFile(
        stream, buffer_size=2**16, pre_buffer=False, coerce_int96_timestamp_unit="us"
    )


def _batches(file: pq.ParquetFile) -> Iterator[pa.RecordBatch]:
    for index in range(file.num_row_groups):
        group = file.metadata.row_group(index)
        by_bytes = batches.BATCH_BYTES * group.num_rows // max(group.total_byte_size, 1)
        size = max(min(batches.BATCH_SAMPLES // max(group.num_columns, 1), by_bytes), 1)
        for rows in file.iter_batches(size, row_groups=[index], use_threads=False):
            rows.validate(full=True)
            yield rows


def _whole(stream: BinaryIO, column: int) -> Iterator[pa.Array]:
    return (rows.column(column) for rows in _batches(_open(stream)))


def _find_layout(file: pq.ParquetFile, options: TableOptions) -> Layout:
    schema, first = file.schema_arrow, next(_batches(file), None)

    def holds_times(column: int) -> bool:
        kind = schema.field(column).type
        if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
            return True
        cells = pa.nulls(0) if first is None else _plain(first.column(column))
        return cells.type == pa.string() and any(map(is_date, cells.drop_null()[:5].to_pylist()))

    # This is what pandas calls an index that has no name.
    names = [re.sub(r"^__index_level_\d+__$", "", name.strip()) for name in schema.names]
    return find_layout(names, options, holds_times)


def _frames(rows: pa.RecordBatch, layout: Layout, framer: Framer, count: int) -> list[pa.Table]:
    cells, values = {}, {}
    for i, column in enumerate(map(_plain, rows.slice(0, count).columns)):
        if i in (layout.time, layout.date, layout.end, layout.channel, layout.units):
            cells[i] = trim(column) if column.type == pa.string() else column
        elif layout.names[i] or not pa.types.is_integer(column.type):
            try:
                values[i] = _values(column)
            except BadRow as bad:
                raise BadRow(bad.row, bad.cause, layout.label(i)) from None
    return framer.frames(cells, values)


def _plain(column: pa.Array) -> pa.Array:
    """One Arrow type for each kind of value, whichever the writer chose."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if isinstance(column, pa.ExtensionArray) and not isinstance(column.type, pa.JsonType):
        column = column.storage
    kind = column.type
    if kind in (pa.large_string(), pa.string_view()):
        return column.cast(pa.string())
    if kind in (pa.large_binary(), pa.binary_view()) or pa.types.is_fixed_size_binary(kind):
        return column.cast(pa.binary())
    return column.cast(pa.float32()) if kind == pa.float16() else column


def _values(column: pa.Array) -> Parts:
    kind = column.type
    if isinstance(kind, pa.JsonType):
        return parse_json(column.storage.to_pylist())
    if pa.types.is_nested(kind):
        return [as_json(column.to_pylist(maps_as_pydicts="strict"))]
    if pa.types.is_decimal(kind):
        return read_values(column.cast(pa.string()), Numbers())
    if pa.types.is_duration(kind):
        counts = column.cast(pa.int64()).cast(pa.float64(), safe=False)
        return [pc.divide(counts, 10**9 / UNIT_NS[kind.unit])]
    return [column.cast(pa.string()) if pa.types.is_temporal(kind) else column]
