"""A column of times, as microseconds since 1970.

Common formats are converted a column at a time. Anything else is parsed cell by cell, which
handles every format and finds the row at fault.
"""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC
from decimal import Decimal
from fractions import Fraction
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from downrange_formats.errors import FormatError, quote
from downrange_formats.limits import MAX_TIME_US
from downrange_formats.tables import dates, ordering
from downrange_formats.tables.batches import BadRow, refuse
from downrange_formats.tables.cells import in_ascii
from downrange_formats.tables.dates import RepeatedTimeError
from downrange_formats.tables.findings import Findings
from downrange_formats.tables.options import UNIT_NS, TableOptions
from downrange_formats.tables.ordering import Ints
from downrange_formats.tables.roles import unit_of
from downrange_formats.tables.zones import with_stated_zone
from downrange_formats.times import format_time

# From 1980 to 2100, in seconds. No number falls in this range in two units.
_USUAL_SECONDS = (315_532_800, 4_102_444_800)
_SPREADSHEET_DAYS = range(36_526, 55_000)
_NUMBER = re.compile(r"[+-]?(?:\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})(?:[eE][+-]?\d{1,2})?", re.ASCII)
_GROUPED = re.compile(r"-?\d{1,3}([,. '\xa0\u202f])\d{3}(?:\1\d{3})+(?:(?!\1)[.,]\d+)?", re.ASCII)
_ISO = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d"
_OUT_OF_RANGE = "is outside the years 1685 to 2255"


# All of a column's cells again, each block with the series of its rows.
Whole = Callable[[], Iterable[tuple[pa.Array, pa.Array | None]]]


@dataclass(frozen=True, slots=True)
class _TimeOfDay:
    micros: int


class TimeColumn:
    """`whole` is called only to settle day and month, or a repeated hour."""

    def __init__(
        self,
        name: str,
        label: str | int,
        options: TableOptions,
        findings: Findings,
        whole: Whole,
        below: str = "",
    ) -> None:
        """`below` is its cell in a row of units."""
        self._name, self._label, self._findings = name, label, findings
        self._zone_from = "option" if options.timezone else "default"
        options, self._unclear_zone = with_stated_zone(f"{name} {below}".strip(), options)
        if options.timezone and self._zone_from == "default":
            self._zone_from = "header"
        self._options, self._zone, self._epoch_us = options, options.zone(), options.epoch_us()
        self._unit = options.time_unit or unit_of(name) or unit_of(below)
        self._own = self._unit is None and name.lower() == "beg"
        self._unit = "us" if self._own else self._unit
        self._unit_from = "option" if options.time_unit else "header" if self._unit else "size"
        self._unit_seen: str | None = None
        self._is_described = False
        self._fraction_digits: set[int] = set()
        self._file_order = cache(lambda: _survey_order(cells for cells, _ in whole()))
        self._changes = cache(lambda: ordering.find_changes(self._repeats(whole)))

    def for_ends(self, name: str, label: str | int, whole: Whole) -> "TimeColumn":
        """An `end` column counts in its table's unit and zone, unless it names its own."""
        return TimeColumn(name, label, self._options, self._findings, whole, self._unit or "")

    def read(self, cells: pa.Array, series: pa.Array | None = None) -> pa.Array:
        """Null for a null cell."""
        cells = in_ascii(cells) if pa.types.is_string(cells.type) else cells
        if self._is_described or cells.null_count == len(cells):
            return self._read(cells, series)
        first = cells.drop_null()[:1]
        counted = self._first_number(first)
        times = self._read(cells, series)
        self._describe(first, counted, pc.index(cells.is_valid(), True).as_py())
        return times

    def _first_number(self, first: pa.Array) -> bool:
        """Whether the times are counts. Doubts the header's unit if the first one's size does."""
        if pa.types.is_temporal(first.type) or self._options.time_format:
            return bool(pa.types.is_duration(first.type))
        cell = first.cast(pa.string())[0].as_py()
        if not _NUMBER.fullmatch(plain := cell.replace(",", ".")):
            return bool(_GROUPED.fullmatch(cell))
        number = Fraction(plain)
        by_size = _unit_by_size(number)
        is_stated = self._unit_from == "header" and not (self._own or self._options.epoch)
        if is_stated and by_size not in (None, self._unit):
            said = f"The header of {self._name} says {self._unit}, but {cell} looks like Unix time "
            # No clock of a logger has parts of a nanosecond.
            if self._unit == "ns" and number.denominator > 1:
                self._unit, self._unit_from = by_size, "size"
            said += f"in {by_size}. It is read as {self._unit}; --time-unit and --epoch settle it."
            self._findings.warn("unit", said)
        return True

    def _describe(self, first: pa.Array, is_counted: bool, row: int) -> None:
        options, cell = self._options, first.cast(pa.string())[0].as_py()
        found: dict[str, str | None] = {"field": self._name or f"column {self._label}"}
        found |= dict.fromkeys(("unit", "zone", "epoch"))
        if is_counted or (options.epoch and not dates.is_date(cell)):
            found["epoch"] = format_time(self._epoch_us)
            found["epoch_from"] = "option" if options.epoch else "default"
        if is_counted:
            unit = getattr(first.type, "unit", None)
            found |= {"unit": unit or self._unit or self._unit_seen, "zone": "UTC"}
            found["unit_from"] = "type" if unit else self._unit_from
            if self._zone_from != "default":
                said = f"The times are counts, so the zone {options.timezone} is not applied."
                self._findings.warn("zone", f"{said} To shift them, give --epoch an offset.")
        elif dates.has_zone(cell) or "%z" in (options.time_format or ""):
            found |= {"zone": "as written", "zone_from": "cells"}
        elif self._unclear_zone:
            raise BadRow(row, self._unclear_zone, self._label)
        else:
            found |= {"zone": options.timezone or "UTC", "zone_from": self._zone_from}
            if self._zone_from == "default" and "local" in self._name.lower():
                said = f"{self._name} is local time with no zone, and is read as UTC."
                self._findings.warn("zone", f"{said} If it is not, give --timezone.")
        self._is_described = True
        self._findings.time = self._findings.time or found

    def _read(self, cells: pa.Array, series: pa.Array | None) -> pa.Array:
        kind = cells.type
        if pa.types.is_date(kind):
            cells = cells.cast(pa.string())
        elif pa.types.is_timestamp(kind) and (kind.tz or not self._options.timezone):
            return self._counted(cells.cast(pa.int64()), kind.unit, 0)
        elif pa.types.is_duration(kind):
            return self._counted(cells.cast(pa.int64()), kind.unit, self._epoch_us)
        text = cells.cast(pa.string())
        if not (pa.types.is_floating(kind) or self._options.time_format):
            for by_column in (self._read_iso, self._read_numbers):
                try:
                    if (times := by_column(text)) is not None and _in_range(times):
                        return times
                except pa.ArrowInvalid:
                    pass
        return self._read_each(text, series, nearest=pa.types.is_floating(kind))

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

    def _read_each(self, text: pa.Array, series: pa.Array | None, *, nearest: bool) -> pa.Array:
        times, shifts, is_clock, faults = self._parse_all(text, nearest)
        for cell, error in faults.items():
            if not isinstance(error, RepeatedTimeError):
                raise BadRow(pc.index(text, cell).as_py(), error.cause, self._label)
        for key, rows in ordering.by_series(series, np.flatnonzero(shifts)):
            for row in rows.tolist():
                if (is_second := self._is_second_pass(key, int(times[row]))) is None:
                    raise BadRow(row, faults[text[row].as_py()].cause, self._label)
                times[row] += shifts[row] * is_second
        for key, rows in ordering.by_series(series, np.flatnonzero(is_clock)):
            if not self._options.one_day:
                times[rows] = ordering.pass_midnight(times[rows], (self, key), self._findings)
            times[rows] = self._on_the_day(times[rows], rows, text)
        return pa.array(times, mask=text.is_null().to_numpy(zero_copy_only=False))

    def _parse_all(
        self, text: pa.Array, nearest: bool
    ) -> tuple[Ints, Ints, Ints, dict[str, FormatError]]:
        """For each row its time, how much later that came again, and whether it lacks a date."""
        distinct = text.dictionary_encode()
        found, faults = [], dict[str, FormatError]()
        for cell in distinct.dictionary.to_pylist():
            try:
                time = self._parse(cell, nearest)
                if isinstance(time, _TimeOfDay):
                    found.append((time.micros, 0, 1))
                    continue
                if abs(time) > MAX_TIME_US:
                    counted = _NUMBER.fullmatch(cell)
                    hint = f" as a count of {self._unit}: check --time-unit" if counted else ""
                    raise FormatError(f"the time {quote(cell)} {_OUT_OF_RANGE}{hint}")
                found.append((time, 0, 0))
            except RepeatedTimeError as error:
                found.append((error.first_us, error.shift_us, 0))
                faults[cell] = error
            except FormatError as error:
                faults[cell] = error
                break
        found += [(0, 0, 0)] * (len(distinct.dictionary) + 1 - len(found))
        rows = np.array(found, np.int64)[distinct.indices.fill_null(-1).to_numpy()]
        return rows[:, 0].copy(), rows[:, 1], rows[:, 2], faults

    def _repeats(self, whole: Whole) -> Iterator[tuple[Ints, Ints, Ints, pa.Array | None]]:
        for cells, series in whole():
            text = pc.utf8_trim_whitespace(cells.cast(pa.string()))
            # A repeated header or a bad row is no reason to stop here.
            text = pc.if_else(pc.match_substring_regex(text, r"\d"), text, None)
            times, shifts, _, _ = self._parse_all(text, nearest=False)
            yield times, shifts, np.flatnonzero(times), series

    def _is_second_pass(self, series: str, time: int) -> bool | None:
        which = series, ordering.change_of(time)
        if (change := self._changes().get(which)) is None:
            return None
        number = self._findings.order.get((self, which), 0)
        self._findings.order[self, which] = number + 1
        return change.is_second_pass(number)

    def _on_the_day(self, clocks: Ints, rows: Ints, text: pa.Array) -> Sequence[int] | Ints:
        times = np.clip(clocks + self._epoch_us, -2 * MAX_TIME_US, 2 * MAX_TIME_US)
        for row in rows[np.abs(times) > MAX_TIME_US][:1].tolist():
            raise BadRow(row, f"the time {quote(text[row].as_py())} {_OUT_OF_RANGE}", self._label)
        if self._zone is UTC or dates.has_zone(self._options.epoch or ""):
            return times
        found = []
        for row, time in zip(rows.tolist(), times.tolist(), strict=True):
            try:
                found.append(dates.to_utc(time, self._zone, text[row].as_py()))
            except FormatError as error:
                raise BadRow(row, error.cause, self._label) from None
        return found

    def _parse(self, cell: str, nearest: bool) -> int | _TimeOfDay:
        if time_format := self._options.time_format:
            return self._parse_formatted(cell, time_format)
        if _NUMBER.fullmatch(plain := self._plain_number(cell)):
            number = Fraction(plain)
            nanos = number * UNIT_NS[self._unit_for(number, cell)]
            # Round a double, which may fall just short of the time meant: 0.7999999999999999.
            return self._epoch_us + (round(nanos / 1000) if nearest else round(nanos) // 1000)
        if (elapsed := dates.parse_clock(cell)) is not None:
            return self._time_of_day(cell, elapsed)
        return dates.parse_date(cell, self._zone, self._options.date_order, self._file_order)

    def _parse_formatted(self, cell: str, time_format: str) -> int | _TimeOfDay:
        moment = dates.parse_formatted(cell, time_format)
        if re.search("[^.,S]%f$", time_format):
            self._fraction_digits.add(len(cell) - len(cell.rstrip("0123456789")))
            if len(self._fraction_digits) > 1:
                self._findings.warn(
                    "fraction",
                    "The times end in differing numbers of digits, and %f reads 5 as half a "
                    "second. If they count milliseconds, write %L in --time-format.",
                )
        wall_us = dates.wall_micros(moment)
        if not re.search("%[Yy]", time_format):
            shift_us = dates.to_utc(0, moment.tzinfo or UTC, cell)
            return self._time_of_day(cell, wall_us % ordering.DAY_US + shift_us)
        if abs(wall_us) > MAX_TIME_US:
            return wall_us
        return dates.to_utc(wall_us, moment.tzinfo or self._zone, cell)

    def _time_of_day(self, cell: str, micros: int) -> _TimeOfDay:
        if not self._options.epoch:
            raise FormatError(
                f"{quote(cell)} has no date: give the day with --epoch, "
                "or its column with --time-column DATE+TIME"
            )
        return _TimeOfDay(micros)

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
                "--time-unit s, ms, us, ns, min or h, and --epoch if it does not count from 1970; "
                "or give --time-format if it is a date"
                + (days if number // 1 in _SPREADSHEET_DAYS else "")
            )
        self._unit_seen = self._unit_seen or unit
        if unit != self._unit_seen:
            raise FormatError(
                f"the time {quote(cell)} looks like {unit}, and those above it like "
                f"{self._unit_seen}: give --time-unit"
            )
        return unit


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
    return next(
        (unit for unit in ("s", "ms", "us", "ns") if low <= size * UNIT_NS[unit] <= high), None
    )


def _survey_order(whole: Iterable[pa.Array]) -> str | None:
    orders: set[str | None] = set()
    for cells in whole:
        days = pc.utf8_slice_codeunits(pc.utf8_trim_whitespace(cells.cast(pa.string())), 0, 10)
        orders.update(map(dates.shown_order, days.unique().drop_null().to_pylist()))
    orders.discard(None)
    return orders.pop() if len(orders) == 1 else None
