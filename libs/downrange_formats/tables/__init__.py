"""Tables of telemetry (CSV, TSV, JSON and Parquet) as frames. `docs/tables.md` has the rules."""

from collections.abc import Iterator
from typing import BinaryIO

import pyarrow as pa

from downrange_formats.tables.delimited import read_delimited
from downrange_formats.tables.detect import TableFormat, detect_format
from downrange_formats.tables.objects import read_json
from downrange_formats.tables.options import TableOptions
from downrange_formats.tables.parquet import read_parquet

__all__ = ["TableFormat", "TableOptions", "detect_format", "read_table"]


def read_table(
    stream: BinaryIO, format: TableFormat, options: TableOptions
) -> Iterator[list[pa.Table]]:
    """Batches of frames, each small enough for one message, from the start of a seekable stream.

    Every good row above a bad one is given before the FormatError. The stream is left open.
    """
    options.check()
    readers = {"csv": read_delimited, "jsonl": read_json, "parquet": read_parquet}
    yield from readers[format](stream, options)
