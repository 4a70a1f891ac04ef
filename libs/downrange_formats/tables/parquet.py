"""Parquet."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, islice
from operator import mul
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from downrange_formats.errors import FormatError, quote
from downrange_formats.expansion import sizes
from downrange_formats.limits import MAX_VALUE_BYTES
from downrange_formats.tables import batches
from downrange_formats.tables.batches import BadRow, good_rows
from downrange_formats.tables.cells import NumberFormat, read_values, trim
from downrange_formats.tables.findings import Findings
from downrange_formats.tables.options import UNIT_NS, TableOptions
from downrange_formats.tables.roles import ColumnRoles, find_roles
from downrange_formats.tables.samples import Framer, Parts
from downrange_formats.tables.values import as_json, parse_json

# What Arrow raises for a damaged file, or for a type that it cannot convert.
_UNREADABLE = (pa.ArrowException, OSError, ValueError, OverflowError, LookupError)
# A page is unpacked whole, and may be as large as its column in the row group.
MAX_PACKED_GROUP_BYTES, MAX_PACKING = 256 * 2**20, 500


def read_parquet(
    stream: BinaryIO, options: TableOptions, findings: Findings
) -> Iterator[list[pa.Table]]:
    done = 0
    try:
        roles = _find_roles(stream, options, findings)
        framer = Framer(roles, options, findings, partial(_whole, stream))
        for rows in _batches(stream):
            yield from good_rows(len(rows), partial(_frames, rows, roles, framer), findings)
            done += len(rows)
    except BadRow as bad:
        raise FormatError(f"row {done + bad.row + 1}: {bad.cause}", column=bad.column) from None
    except FormatError:
        raise
    except _UNREADABLE as error:
        place = f" after row {done}" if done else ""
        reason = str(error).partition("\n")[0][:200]
        raise FormatError(f"the file cannot be read as Parquet{place}: {reason}") from None


def _open(stream: BinaryIO, **options: Any) -> pq.ParquetFile:
    # Buffered reading takes a page at a time, so a large row group need not fit in memory.
    return pq.ParquetFile(
        stream, buffer_size=2**16, pre_buffer=False, coerce_int96_timestamp_unit="us", **options
    )


def _batches(stream: BinaryIO) -> Iterator[pa.RecordBatch]:
    file = _open(stream)
    for index in range(file.num_row_groups):
        size = _batch_rows(stream, file, index)
        for rows in file.iter_batches(size, row_groups=[index], use_threads=False):
            rows.validate(full=True)
            yield rows


def _batch_rows(stream: BinaryIO, file: pq.ParquetFile, index: int) -> int:
    """How many rows of a group fit in memory at once. Refuses a group of which none would."""
    group = file.metadata.row_group(index)
    chunks, rows = [group.column(each) for each in range(group.num_columns)], group.num_rows
    if not rows:
        return 1
    packed = sum(each.total_compressed_size for each in chunks)
    unpacked = sum(each.total_uncompressed_size for each in chunks)
    if unpacked > max(MAX_PACKED_GROUP_BYTES, MAX_PACKING * packed):
        raise FormatError(
            f"row group {index + 1} unpacks from {packed:,} to {unpacked:,} bytes; past "
            f"{MAX_PACKED_GROUP_BYTES:,} the limit is {MAX_PACKING} to 1. Write smaller row groups"
        )
    for each in chunks:
        if each.num_values > rows * MAX_VALUE_BYTES:
            cause = f"row group {index + 1} has a value over the limit of {MAX_VALUE_BYTES:,} bytes"
            raise FormatError(cause, column=quote(each.path_in_schema))
    members = max(sum(each.num_values for each in chunks), 1)
    most = min(
        batches.BATCH_SAMPLES * rows // members,
        batches.BATCH_BYTES * rows // max(group.total_byte_size, 1),
        4 * batches.BATCH_BYTES * rows // max(_repeated_bytes(stream, file, index), 1),
    )
    return int(max(most, 1))


def _repeated_bytes(stream: BinaryIO, file: pq.ParquetFile, index: int) -> int:
    """The most that the text and bytes of a row group take, with their dictionaries written out."""
    group, total, coded = file.metadata.row_group(index), 0, {}
    for number in range(group.num_columns):
        chunk = group.column(number)
        if chunk.physical_type == "FIXED_LEN_BYTE_ARRAY":
            total += chunk.num_values * file.schema.column(number).length
        elif chunk.physical_type == "BYTE_ARRAY" and chunk.has_dictionary_page:
            coded[number] = chunk.num_values
    if coded:
        # Read this way, a single row brings its whole dictionary.
        reader = _open(stream, metadata=file.metadata, read_dictionary=list(coded)).reader
        for first in islice(reader.iter_batches(1, [index], list(coded), use_threads=False), 1):
            longest = chain.from_iterable(map(_longest_entries, first.columns))
            total += sum(map(mul, longest, coded.values()))
    return total


def _longest_entries(array: pa.Array) -> Iterator[int]:
    """The longest entry of each Parquet column that the array is made of."""
    if isinstance(array, pa.ExtensionArray):
        yield from _longest_entries(array.storage)
    elif pa.types.is_struct(array.type):
        yield from chain.from_iterable(map(_longest_entries, array.flatten()))
    elif array.type.num_fields:
        yield from _longest_entries(array.values)
    else:
        entries = array.dictionary if pa.types.is_dictionary(array.type) else array
        yield int(sizes(entries).max(initial=0))


def _whole(stream: BinaryIO, columns: Sequence[int]) -> Iterator[list[pa.Array]]:
    return ([_cells(rows.column(i)) for i in columns] for rows in _batches(stream))


def _cells(column: pa.Array) -> pa.Array:
    column = _plain(column)
    return trim(column) if column.type == pa.string() else column


def _find_roles(stream: BinaryIO, options: TableOptions, findings: Findings) -> ColumnRoles:
    schema, first = _open(stream).schema_arrow, next(_batches(stream), None)

    def peek(column: int) -> list[str]:
        kind = schema.field(column).type
        if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
            return ["1970-01-01"]
        cells = pa.nulls(0) if first is None else _plain(first.column(column))
        is_text = cells.type == pa.string() or pa.types.is_time(cells.type)
        return list(cells.drop_null()[:5].cast(pa.string()).to_pylist()) if is_text else []

    # This is what pandas calls an index that has no name.
    names = [re.sub(r"^__index_level_\d+__$", "", name.strip()) for name in schema.names]
    return find_roles(names, options, peek, findings)


def _frames(rows: pa.RecordBatch, roles: ColumnRoles, framer: Framer, count: int) -> list[pa.Table]:
    cells, values, describing = {}, {}, set(roles.describing)
    for i, column in enumerate(map(_plain, rows.slice(0, count).columns)):
        if i in describing:
            cells[i] = _cells(column)
        elif roles.names[i] or not pa.types.is_integer(column.type):
            try:
                values[i] = _values(column)
            except BadRow as bad:
                raise BadRow(bad.row, bad.cause, roles.label(i)) from None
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
        if pa.types.is_list(kind) or pa.types.is_large_list(kind):
            # Check before converting to Python objects, which take many times the memory.
            lengths = column.value_lengths()
            cause = f"the value has {{}} members, and is over {MAX_VALUE_BYTES:,} bytes"
            batches.refuse(pc.greater(lengths, MAX_VALUE_BYTES), lengths, cause)
        return [as_json(column.to_pylist(maps_as_pydicts="strict"))]
    if pa.types.is_decimal(kind):
        return read_values(column.cast(pa.string()), NumberFormat())
    if pa.types.is_duration(kind):
        counts = column.cast(pa.int64()).cast(pa.float64(), safe=False)
        return [pc.divide(counts, 10**9 / UNIT_NS[kind.unit])]
    return [column.cast(pa.string()) if pa.types.is_temporal(kind) else column]
