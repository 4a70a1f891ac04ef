"""A pandas frame as the Arrow table that ingest takes. It does not import pandas."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from datetime import timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from downrange_formats.errors import FormatError, quote
from downrange_formats.frames import Column, is_time, make_frame
from downrange_runtime.errors import RefusedError

# Keys of a frame's `attrs`.
UNITS, RESOLUTION, DERIVED = "units", "resolution_us", "derived"


def as_table(table: Any) -> pa.Table:
    if not hasattr(table, "iloc"):
        return table if isinstance(table, pa.Table) else pa.table(table)
    if table.ndim == 1 and table.name is None:
        raise _refusal('A series needs a channel\'s name: give it one with `.rename("bus_V")`.')
    frame, units = table.to_frame() if table.ndim == 1 else table, table.attrs.get(UNITS)
    units = units if isinstance(units, Mapping) else {}
    # `client.frame` lists each channel in `units`, which tells one named `beg` from the times.
    if frame.index.name != "beg" and ("beg" not in frame.columns or "beg" in units):
        return _by_index(frame, units)
    try:
        # A pandas index that has a name, such as `beg`, is a column; row numbers are not.
        found = pa.Table.from_pandas(frame, preserve_index=frame.index.name is not None)
    except (pa.ArrowException, ValueError, OverflowError) as error:
        raise _refusal(f"This frame cannot be published: {error}") from None
    for at, name in enumerate(found.column_names):
        if units.get(name) and name not in ("beg", "end"):
            column = Column(name, pa.nulls(0, found.field(at).type), _schema(units, name))
            found = found.set_column(at, make_frame([], [column]).field(1), found.column(at))
    return found


def fetched_as_derived(tables: Iterable[Any]) -> set[str]:
    frames = [each for each in tables if hasattr(each, "iloc")]
    return {name for each in frames for name in each.attrs.get(DERIVED, ())}


def without(table: pa.Table, channels: Collection[str]) -> pa.Table:
    kept = (is_time(each) or each.name not in channels for each in table.schema)
    return table.select([at for at, is_kept in enumerate(kept) if is_kept])


def _by_index(frame: Any, units: Mapping[str, Any]) -> pa.Table:
    beg, end, columns = _begins(frame.index), None, []
    # Otherwise a mean would last through the empty rows after it.
    if (step := frame.attrs.get(RESOLUTION)) and _is_spaced(frame.index, beg, step):
        end = beg + step
    for label, values in frame.items():
        name = ".".join(map(str, label)) if isinstance(label, tuple) else str(label)
        try:
            if name == "end" and name not in units:
                end = pa.array(values)
            else:
                schema = {UNITS: "us"} if values.dtype.kind == "m" else _schema(units, name)
                columns += [Column(name, each, schema) for each in _arrays(values)]
        except (FormatError, pa.ArrowException, ValueError, TypeError, OverflowError) as error:
            raise _refusal(f"The column {quote(name)} cannot be published: {error}") from None
    table = make_frame(beg, columns)
    return table if end is None else table.add_column(1, "end", [end])


def _is_spaced(index: Any, times: Any, step: int) -> bool:
    """Whether it still has that resolution, because `attrs` outlive a resampling."""
    if len(times) > 1:
        return bool(np.diff(np.sort(times)).min() == step)
    return getattr(index, "freq", None) in (None, timedelta(microseconds=step))


def _begins(index: Any) -> Any:
    """Microseconds since 1970. No zone means UTC, as everywhere."""
    if index.dtype.kind != "M":
        raise _refusal(
            "A frame needs a DatetimeIndex, or a column `beg` of times. The index of this one "
            f"has the type {index.dtype}. `set_index` and `pandas.to_datetime` can make one."
        )
    if index.hasnans:
        row = int(np.argmax(index.isna()))
        raise _refusal(f"Row {row} has no time. `frame[frame.index.notna()]` drops it.")
    exact = np.asarray(pa.array(index))
    times = exact.astype("datetime64[us]")
    if (times != exact).any() and len(np.unique(times)) < len(np.unique(exact)):
        raise _refusal(
            "Times are stored as whole microseconds, and this frame has different times within "
            'one. To store them all the same, use `frame.index.floor("us")`.'
        )
    return times.astype(np.int64)


def _arrays(values: Any) -> list[pa.Array]:
    """Objects get an array for each kind, because Arrow would change them to fit one type."""
    if values.dtype != object:
        return [pa.array(values, from_pandas=True)]
    from downrange_formats.tables.batches import BadRow
    from downrange_formats.tables.values import typed

    kinds = defaultdict[type | None, list[Any]](lambda: [None] * len(values))
    for row, (value, is_missing) in enumerate(zip(values, values.isna(), strict=True)):
        if not is_missing:
            is_numpy = isinstance(value, np.number | np.bool_ | np.str_ | np.ndarray)
            plain = value.tolist() if is_numpy else value
            is_json = type(plain) in (int, float, bool, str, dict, list)
            kinds[None if is_json else type(plain)][row] = plain
    try:
        return [*typed(kinds.pop(None, [])), *map(pa.array, kinds.values())]
    except BadRow as error:
        raise FormatError(str(error)) from None


def _schema(units: Mapping[str, Any], name: str) -> dict[str, str]:
    return {UNITS: str(units[name])} if units.get(name) else {}


def _refusal(message: str) -> RefusedError:
    return RefusedError(message, code="malformed")
