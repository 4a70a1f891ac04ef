"""Our own CSV: the long table of `telemetry fetch`, and the wide one of `archive export`."""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from downrange_formats.formulas import unguard, unguard_values
from downrange_formats.tables.cells import NumberFormat, only, read_values, trim
from downrange_formats.tables.dialects.habits import Habits
from downrange_formats.tables.roles import is_channel_name
from downrange_formats.tables.values import exported_objects

_LONG = (["channel", "beg", "end", "val"], ["channel", "beg", "end", "val", "min", "max"])
# `archive export` quotes every name, which tells it from most files that have the same columns.
_WIDE = b'"beg","end",'


def habits(names: Sequence[str], first_line: bytes) -> Habits | None:
    if names in _LONG:
        return Habits("Downrange", is_guarded=True)
    if not first_line.startswith(_WIDE):
        return None
    if any(map(is_channel_name, names)) and {"val", "value"} & set(names):
        return None  # A long table from a program that quotes everything.
    return Habits("Downrange", unguard(pa.array(names)).to_pylist(), layout="wide", is_guarded=True)


def read_guarded(written: pa.Array, numbers: NumberFormat) -> list[pa.Array]:
    parts = read_values(trim(written), numbers)
    if parts and parts[-1].type == pa.string():
        objects = exported_objects(parts[-1])
        is_text = pc.and_(parts[-1].is_valid(), objects.is_null())
        parts[-1:] = [objects, unguard_values(only(written, is_text))]
    return parts
