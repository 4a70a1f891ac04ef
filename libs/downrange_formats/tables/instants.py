"""A column of times, as microseconds since 1970.

Common formats are converted a column at a time. Anything else is parsed cell by cell, which
handles every format and finds the row at fault.
"""

import math
import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from fractions import Fraction
from functools import cache

import pyarrow as pa
import pyarrow.compute as pc

from downrange_formats.errors import FormatError, quote
from downrange_formats.limits import MAX_TIME_US
from downrange_formats.tables.batches import BadRow, refuse
from downrange_formats.tables.dates import parse_clock, parse_date, shown_order
from downrange_formats.tables.options import UNIT_NS, TableOptions
from downrange_formats.tables.roles import unit_of

# From 1980 to 2100, in seconds. No number falls in this range in two units.
_USUAL_SECONDS = (315_532_800, 4_102_444_800)
_SPREADSHEET_DAYS = range(36_526, 55_000)
_NUMBER = re.compile(r"[+-]?(?:\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})(?:[eE][+-]?\d{1,2})?", re.ASCII)
_GROUPED = re.compile(r"-?\d{1,3}([,. '\xa0\u202f])\d{3}(?:\1\d{3})+(?:(?!\1)[.,]\d+)?", re.ASCII)
_ISO = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d"
_OUT_OF_RANGE = "is outside the years 1685 to 2255"


class TimeColumn:
    """`whole` gives all the column's cells again; it is called only to settle day and month."""

    def __init__(
        self,
        name: str,
        label: str | int,
        options: TableOptions,
        whole: Callable[[], Iterable[pa.Array]],
        unit: str | None = None,
    ) -> None:
        self._label, self._options = label, options
        self._zone, self._epoch_us = options.zone(), options.epoch_us()
        self._unit = options.time_unit or unit_of(name) or unit
        self._own = self._unit is None and name.lower() == "beg"
        self._unit = "us" if self._own else self._unit
        self._unit_seen: str | None = None
        self._file_order = cache(lambda: _survey_order(whole()))

    def for_ends(
        self, name: str, label: str | int, whole: Callable[[], Iterable[pa.Array]]
    ) -> "TimeColumn":
        """An `end` column counts in its table's unit, unless it names its own."""
        return TimeColumn(name, label, self._options, whole, self._unit)

    def read(self, cells: pa.Array) -> pa.Array:
        """Null for a null cell."""
        kind = cells.type
        if pa.types.is_date(kind):
            cells = cells.cast(pa.string())
        elif pa.types.is_timestamp(kind) and (kind.tz or not self._options.timezone):
            return self._counted(cells.cast(pa.int64()), kind.unit, 0)
        elif pa.types.is_duration(kind):
            return self._counted(cells.cast(pa.int64()), kind.unit, self._epoch_us)
        text = cells.cast(pa.string())
        if not pa.types.is_floating(kind):
            for by_column in (self._read_iso, self._read_numbers):
                try:
                    if (times := by_column(text)) is not None and _in_range(times):
                        return times
                except pa.ArrowInvalid:
                    pass
        return self._read_each(text, nearest=pa.types.is_floating(kind))

    def _counted(self, counts: pa.Array, unit: str, epoch_us: int) -> pa.Array:
        roughly = pc.multiply(counts.cast(pa.float64(), safe=False), UNIT_NS[unit] / 1000)
        outside = pc.greater(pc.abs(pc.add(roughly, float(epoch_us))), float(MAX_TIME_US))
        refuse(outside, counts, f"the time {{}} {unit} {_OUT_OF_RANGE}", self._label)
        return pc.add(_to_micros(counts, unit), epoch_us)

    def _read_iso(self, text: pa.Array) -> pa.Array | None:
        if not _all_match(text, _ISO):
            return None
        if _all_match(text, r"(Z|[+-]\d\d:?\d\d)$"):
            return _to_micros(text.cast(pa.timestamp("ns", "UTC")).cast(pa.int64()), "ns")
        if (offset := self._zone.utcoffset(None)) is None:
            return None
        local = _to_micros(text.cast(pa.timestamp("ns")).cast(pa.int64()), "ns")
        return pc.subtract(local, int(offset.total_seconds()) * 10**6)

    def _read_numbers(self, text: pa.Array) -> pa.Array | None:
        whole = _all_match(text, r"^-?\d+$")
        if not whole and (self._own or not _all_match(text, r"^-?\d{1,19}(\.\d{1,9})?$")):
            return None
        numbers = text.cast(pa.int64() if whole else pa.decimal128(28, 9))
        if (unit := self._unit) is None:
            ends = pc.min_max(pc.abs_checked(numbers)).as_py().values()
            unit, largest = (_unit_by_size(Fraction(end)) for end in ends)
            if self._options.epoch or not unit or unit != largest:
                return None
            self._unit_seen = self._unit_seen or unit
            if unit != self._unit_seen:
                return None
        if not whole:
            scaled = pc.multiply(numbers, pa.scalar(Decimal(UNIT_NS[unit]) / 1000))
            return pc.add_checked(pc.floor(scaled).cast(pa.int64()), self._epoch_us)
        return pc.add_checked(_to_micros(numbers, unit), self._epoch_us)

    def _read_each(self, text: pa.Array, *, nearest: bool) -> pa.Array:
        distinct = text.dictionary_encode()
        times = []
        for cell in distinct.dictionary.to_pylist():
            try:
                times.append(self._parse(cell, nearest))
                if abs(times[-1]) > MAX_TIME_US:
                    counted = _NUMBER.fullmatch(cell)
                    hint = f" as a count of {self._unit}: check --time-unit" if counted else ""
                    raise FormatError(f"the time {quote(cell)} {_OUT_OF_RANGE}{hint}")
            except FormatError as error:
                raise BadRow(pc.index(text, cell).as_py(), error.cause, self._label) from None
        return pa.array(times, pa.int64()).take(distinct.indices)

    def _parse(self, cell: str, nearest: bool) -> int:
        if _NUMBER.fullmatch(plain := self._plain_number(cell)):
            number = Fraction(plain)
            nanos = number * UNIT_NS[self._unit_for(number, cell)]
            # Round a double, which may fall just short of the time meant: 0.7999999999999999.
            return self._epoch_us + (round(nanos / 1000) if nearest else round(nanos) // 1000)
        if (elapsed := parse_clock(cell)) is not None:
            if not self._options.epoch:
                raise FormatError(
                    f"{quote(cell)} has no date: give the day with --epoch, "
                    "or its column with --time-column DATE+TIME"
                )
            return self._epoch_us + elapsed
        return parse_date(cell, self._zone, self._options.date_order, self._file_order)

    def _plain_number(self, cell: str) -> str:
        if grouped := _GROUPED.fullmatch(cell):
            return cell.replace(grouped[1], "").replace(",", ".")
        if re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell):
            if self._options.decimal is None:
                raise FormatError(
                    f"the comma in {quote(cell)} could mark decimals or thousands: "
                    "give --decimal , or --decimal ."
                )
            return cell.replace(",", "." if self._options.decimal == "," else "")
        if self._options.decimal == "," and re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}(,\d+)?", cell):
            cell = cell.replace(".", "")
        return cell.replace(",", ".")

    def _unit_for(self, number: Fraction, cell: str) -> str:
        if self._unit and not (self._own and number != math.floor(number)):
            return self._unit
        if self._own:
            raise FormatError(f"{quote(cell)} is not whole microseconds: give --time-unit")
        unit = None if self._options.epoch else _unit_by_size(abs(number))
        if unit is None:
            days = "; if it is a spreadsheet's date, format the column as dates and save again"
            raise FormatError(
                f"the time {quote(cell)} has no unit, and its size does not tell: give "
                "--time-unit s, ms, us or ns, and --epoch if it does not count from 1970"
                + (days if number // 1 in _SPREADSHEET_DAYS else "")
            )
        self._unit_seen = self._unit_seen or unit
        if unit != self._unit_seen:
            raise FormatError(
                f"the time {quote(cell)} looks like {unit}, and those above it like "
                f"{self._unit_seen}: give --time-unit"
            )
        return unit


def join_date(dates: pa.Array, clocks: pa.Array) -> pa.Array:
    """Join a date column and a time column. A cell that has its own date is left as it is."""
    dates, clocks = dates.cast(pa.string()), clocks.cast(pa.string())
    # Spreadsheets and data frames write a day as its midnight.
    days = pc.replace_substring_regex(dates, r"[T ]00:00(:00(\.0+)?)?$", "")
    joined = pc.binary_join_element_wise(days, clocks, " ")
    return pc.if_else(
        pc.match_substring_regex(clocks, r"^(\d\d?:\d\d|\d{6}(\.|$))"), joined, clocks
    )


def _all_match(text: pa.Array, pattern: str) -> bool:
    # Checking the first cell alone rules out most columns cheaply.
    return all(
        pc.all(pc.match_substring_regex(cells, pattern)).as_py()
        for cells in (text.drop_null()[:1], text)
    )


def _in_range(times: pa.Array) -> bool:
    return all(abs(end) <= MAX_TIME_US for end in pc.min_max(times).as_py().values())


def _to_micros(counts: pa.Array, unit: str) -> pa.Array:
    if unit != "ns":
        return pc.multiply_checked(counts, UNIT_NS[unit] // 1000)
    # Arrow divides towards zero, and a time before 1970 must round down too.
    micros = pc.divide(counts, 1000)
    return pc.subtract(micros, pc.less(counts, pc.multiply(micros, 1000)).cast(pa.int64()))


def _unit_by_size(size: Fraction) -> str | None:
    low, high = (seconds * 10**9 for seconds in _USUAL_SECONDS)
    return next((unit for unit, nanos in UNIT_NS.items() if low <= size * nanos <= high), None)


def _survey_order(whole: Iterable[pa.Array]) -> str | None:
    orders: set[str | None] = set()
    for cells in whole:
        days = pc.utf8_slice_codeunits(pc.utf8_trim_whitespace(cells.cast(pa.string())), 0, 10)
        orders.update(map(shown_order, days.unique().drop_null().to_pylist()))
    orders.discard(None)
    return orders.pop() if len(orders) == 1 else None
