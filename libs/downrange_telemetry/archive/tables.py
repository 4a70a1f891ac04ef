"""Several channels as one table, in CSV, Arrow or Parquet: the frame that ingest takes too.

A row is one `beg` and `end`, and holds each channel that has a sample with just those.
"""

import io
import os
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, Literal, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from downrange_formats.formulas import guard
from downrange_formats.frames import Column, make_frame
from downrange_telemetry import export
from downrange_telemetry.channels import NEGATIVE
from downrange_telemetry.layout import Ints
from downrange_telemetry.samples import Samples, ranks, run_heads
from downrange_telemetry.values import BYTES, FLOAT, INT

Format = Literal["csv", "arrow", "parquet"]
# Channels that never share a time make a table of mostly nulls, far larger than their samples.
_CELLS_AT_ONCE = 2_000_000
_ROWS_AT_ONCE = 2**17
_CSV_CELLS_AT_ONCE = 100_000
_PAST_A_FLOAT = 32
# Writing numbers as text is most of a CSV's cost, and Arrow does it outside Python's lock.
_FORMATTERS = ThreadPoolExecutor(min(4, os.cpu_count() or 1), "csv")


class Sink(io.RawIOBase):
    """Collects what a writer writes, to be sent on and forgotten."""

    def __init__(self) -> None:
        self._parts: list[bytes] = []

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self._parts.append(bytes(data))
        return len(self._parts[-1])

    def drain(self) -> bytes:
        parts, self._parts = self._parts, []
        return b"".join(parts)


class TableWriter:
    def __init__(
        self, form: Format, kinds: Mapping[str, int], in_utc: bool = False, zero: int | None = None
    ) -> None:
        """`kinds` has each channel's.

        Times are microseconds, or timestamps with `in_utc`, or durations from a `zero`.
        """
        self._sink, self._is_csv, self._kinds = Sink(), form == "csv", kinds
        self._types = list(map(_csv_type if self._is_csv else export.arrow_type, kinds.values()))
        columns = (Column(n, pa.nulls(0, t)) for n, t in zip(kinds, self._types, strict=True))
        self._schema = make_frame([], columns, []).schema
        elapsed = export.SECONDS if self._is_csv else pa.duration("us")
        times = pa.timestamp("us", "UTC") if in_utc else elapsed
        for at, name in enumerate(("beg", "end") if in_utc or zero is not None else ()):
            self._schema = self._schema.set(at, pa.field(name, times))
        self._parquet, self._zero = None, zero
        if form == "parquet":
            from pyarrow import parquet

            self._parquet = parquet.ParquetWriter(self._sink, self._schema, compression="zstd")

    def start(self) -> bytes:
        if self._parquet:
            return self._sink.drain()
        if self._is_csv:
            has_bytes = any(each & 1 << BYTES for each in self._kinds.values())
            names = (export.in_quotes(guard(name)) for name in ("end", *self._kinds))
            return ",".join([export.in_quotes("beg", not has_bytes), *names]).encode() + b"\n"
        return bytes(self._schema.serialize())

    def batches(self, samples: Samples, descending: bool = False) -> Iterator[bytes]:
        """`samples` are numbered as the columns are."""
        for lot in samples.in_lots(descending):
            yield from self._batches(lot, descending)

    def _batches(self, samples: Samples, descending: bool) -> Iterator[bytes]:
        bounds = np.searchsorted(samples.chn, np.arange(len(self._types) + 1)).tolist()
        own = [samples[start:stop] for start, stop in pairwise(bounds)]
        beg, end, rows = _rows(samples, own)
        if self._zero is not None:
            beg, end = (pa.array(e - self._zero).view(self._schema.types[0]) for e in (beg, end))
        arrays = [self._values(*pair) for pair in zip(own, self._types, strict=True)]
        step = max(1, min(_ROWS_AT_ONCE, _CELLS_AT_ONCE // (2 + len(own))))
        starts = range(0, len(beg), step)
        for start in reversed(starts) if descending else starts:
            stop = min(start + step, len(beg))
            cells = [_place(a, r, start, stop) for a, r in zip(arrays, rows, strict=True)]
            table = pa.table([beg[start:stop], end[start:stop], *cells], schema=self._schema)
            yield from self._write(table[::-1] if descending else table)

    def _write(self, table: pa.Table) -> Iterator[bytes]:
        if self._parquet:
            self._parquet.write_table(table)
            yield self._sink.drain()
        elif self._is_csv:
            step = max(1, _CSV_CELLS_AT_ONCE // table.num_columns)
            slices = (table[start : start + step] for start in range(0, len(table), step))
            yield from _FORMATTERS.map(_as_csv, slices)
        else:
            yield from (_uncopied(each.serialize()) for each in table.to_batches())

    def finish(self) -> bytes:
        if not self._parquet:
            return b"" if self._is_csv else export.END_OF_ARROW
        self._parquet.close()
        return self._sink.drain()

    def _values(self, samples: Samples, data_type: pa.DataType) -> pa.Array:
        if self._is_csv and data_type == pa.string():
            return export.csv_texts(samples)
        return export.arrow_values(samples, data_type)


def _csv_type(kinds: int) -> pa.DataType:
    """The type whose values Arrow writes rightly, or else text for cells that we write."""
    data_type, is_mixed = export.arrow_type(kinds), kinds & ~NEGATIVE == 1 << INT | 1 << FLOAT
    return data_type if pa.types.is_primitive(data_type) and not is_mixed else pa.string()


def _as_csv(table: pa.Table) -> bytes:
    columns = _with_points(table)
    if pa.string() in table.schema.types:
        # Arrow's writer takes no cells that have their quotes already.
        cells = [each.combine_chunks().cast(pa.string()) for each in columns]
        cells[-1] = pc.binary_join_element_wise(cells[-1], "\n", "", null_handling="replace")
        _, ends, text = pc.binary_join_element_wise(*cells, ",", null_handling="replace").buffers()
        return _uncopied(text[: np.frombuffer(ends, np.int32)[len(table)]])
    text = pa.BufferOutputStream()
    options = pa.csv.WriteOptions(include_header=False, batch_size=4_096, quoting_style="none")
    pa.csv.write_csv(pa.table(columns, table.column_names), text, options)
    return _uncopied(text.getvalue())


def _with_points(table: pa.Table) -> list[pa.ChunkedArray]:
    """Its columns, with floats as text where Arrow would write 28.0 as the integer 28."""
    count, columns = len(table), table.columns
    own = [at for at, each in enumerate(table.schema.types) if each == pa.float64()]
    # All at once, so that a wide table costs no more than a narrow one.
    floats = pa.chunked_array([c for at in own for c in columns[at].chunks], pa.float64())
    floats = floats.combine_chunks()
    # From there on it writes an exponent.
    is_whole = pc.and_(pc.equal(pc.trunc(floats), floats), pc.less(pc.abs(floats), 1e10))
    if is_whole.true_count:
        cells, is_whole = floats.cast(pa.string()), is_whole.fill_null(False)
        whole = pc.binary_replace_slice(cells.filter(is_whole), _PAST_A_FLOAT, _PAST_A_FLOAT, ".0")
        cells = pa.chunked_array([pc.replace_with_mask(cells, is_whole, whole)])
        for number, at in enumerate(own):
            columns[at] = cells.slice(number * count, count)
    return list(columns)


def _uncopied(buffer: pa.Buffer) -> bytes:
    """The server sends a view as it sends bytes."""
    return cast(bytes, memoryview(buffer).cast("B"))


def _rows(samples: Samples, own: list[Samples]) -> tuple[Ints, Ints, Sequence[Ints | None]]:
    """The rows' times, and the row of each channel's samples; None if it fills every row."""
    first = own[0] if own else samples
    if all(np.array_equal(e.beg, first.beg) and np.array_equal(e.end, first.end) for e in own[1:]):
        return first.beg, first.end, [None] * len(own)
    repeat = ranks(run_heads(samples.chn, samples.beg, samples.end))
    order = np.lexsort((repeat, samples.end, samples.beg))
    heads = run_heads(samples.beg[order], samples.end[order], repeat[order])
    row = np.empty_like(order)
    row[order] = np.cumsum(heads) - 1
    rows = np.split(row, np.cumsum([len(each) for each in own[:-1]]))
    return samples.beg[order[heads]], samples.end[order[heads]], rows


def _place(array: pa.Array, rows: Ints | None, start: int, stop: int) -> pa.Array:
    if rows is None:
        return array[start:stop]
    places, inside = np.full(stop - start, -1), np.flatnonzero((rows >= start) & (rows < stop))
    places[rows[inside] - start] = inside
    return array.take(pa.array(places, mask=places < 0))
