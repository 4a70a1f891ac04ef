"""Tables of telemetry (CSV, TSV, JSON and Parquet) as frames. `docs/tables.md` has the rules.

A reader for each format cuts the file into columns, and `roles` says what each is for. `instants`
reads the times, `cells` and `kinds` the values, and `samples` makes the frames. What was understood
or doubted on the way goes into the `Findings`.
"""

from collections.abc import Iterator
from typing import BinaryIO

import pyarrow as pa

from downrange_formats.errors import FormatError
from downrange_formats.tables.delimited import read_delimited
from downrange_formats.tables.detect import TableFormat, detect_format
from downrange_formats.tables.findings import Findings
from downrange_formats.tables.objects import read_json
from downrange_formats.tables.options import TableOptions
from downrange_formats.tables.parquet import read_parquet

__all__ = ["Findings", "TableFormat", "TableOptions", "detect_format", "read_table"]


def read_table(
    stream: BinaryIO, format: TableFormat, options: TableOptions, findings: Findings | None = None
) -> Iterator[list[pa.Table]]:
    """Batches of frames, each small enough for one message, from the start of a seekable stream.

    Every good row above a bad one is given before the FormatError. The stream is left open.
    """
    options.check()
    if format != "csv" and (options.names or options.text or options.loose_numbers):
        raise FormatError("--names, --text and --loose-numbers are for CSV, which has no types")
    readers = {"csv": read_delimited, "jsonl": read_json, "parquet": read_parquet}
    yield from readers[format](stream, options, findings or Findings())
