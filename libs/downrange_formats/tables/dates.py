"""One date and time of day, as people and programs write them."""

import calendar
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, tzinfo
from functools import lru_cache

import pyarrow as pa
import pyarrow.compute as pc

from downrange_formats.errors import FormatError, quote
from downrange_formats.tables.options import parse_offset
from downrange_formats.times import EPOCH

_MONTHS = "january february march april may june july august september october november december"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d{4}[-/:]\d{3}|\d{8}(?=[T _-])|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?"
    r"|\d\d?[- ][a-z]{3,9}[- ]\d{4}|[a-z]{3,9} \d\d?,? \d{4}|\d{4}-[a-z]{3}-\d\d?"
)
_MOMENT = re.compile(
    rf"(?P<date>{_DATE})(?:(?:[T_:/-]|,? +)"
    r"(?P<h>\d\d|\d(?=:)):?(?P<m>[0-5]\d)(?::?(?P<s>[0-5]\d|60)(?:[.,](?P<fraction>\d+))?)?"
    r"(?: ?(?P<half>[AP]M))?(?: ?(?P<zone>[A-Z]{0,5}(?:[+-][\d:]{1,5})?))?)?",
    re.ASCII | re.IGNORECASE,
)
_CLOCK = re.compile(r"(\d{1,6}):([0-5]\d):([0-5]\d)(?:[.,](\d+))?", re.ASCII)
_SLASHED = re.compile(r"(\d\d?)[-/](\d\d?)[-/]\d{4}", re.ASCII)
_DAY_1970 = date(1970, 1, 1).toordinal()


class RepeatedTimeError(FormatError):
    """A local time that came twice: at `first_us`, and `shift_us` later."""

    first_us = shift_us = 0


def is_date(text: str) -> bool:
    return bool(_MOMENT.fullmatch(text))


def is_time(text: str, time_format: str | None) -> bool:
    """As `is_date`, or in the format that the user gave."""
    with suppress(FormatError):
        return bool(parse_formatted(text, time_format)) if time_format else is_date(text)
    return False


def has_zone(text: str) -> bool:
    return bool((match := _MOMENT.fullmatch(text)) and match["zone"])


def parse_formatted(text: str, time_format: str) -> datetime:
    """By `strptime`, which takes at most six digits of a second, and no leap second."""
    plain, extra = re.sub(r"(?<=[.,]\d{6})\d+", "", text), timedelta()
    if time_format.endswith("%L") and (match := re.search(r"[0-9]{1,3}$", plain)):
        plain, extra = plain[: match.start()], timedelta(milliseconds=int(match[0]))
    try:
        return datetime.strptime(plain, time_format.removesuffix("%L")) + extra  # noqa: DTZ007
    except (ValueError, OverflowError):
        raise FormatError(
            f"{quote(text)} does not fit --time-format {quote(time_format)}"
        ) from None


def wall_micros(moment: datetime) -> int:
    """What a calendar and a clock show, counted from 1970."""
    return (moment.replace(tzinfo=UTC) - EPOCH) // timedelta(microseconds=1)


def to_utc(wall_us: int, zone: tzinfo, text: str) -> int:
    if (offset := zone.utcoffset(None)) is None:
        local = (EPOCH + timedelta(microseconds=wall_us)).replace(tzinfo=zone)
        offset, later = (local.replace(fold=fold).utcoffset() or timedelta() for fold in (0, 1))
        if offset < later:
            raise FormatError(
                f"{quote(text)} never came in {zone}, as the clocks were put forward: "
                "if the logger's were not, give --timezone its offset"
            )
        if offset > later:
            error = RepeatedTimeError(
                f"{quote(text)} came twice in {zone}, as the clocks changed, and the order of the "
                "rows does not tell which is meant: write the offset in the cell"
            )
            error.first_us = wall_us - int(offset.total_seconds()) * 10**6
            error.shift_us = int((offset - later).total_seconds()) * 10**6
            raise error
    return wall_us - int(offset.total_seconds()) * 10**6


def shown_order(text: str) -> str | None:
    """The order of day and month, if this date has only one reading."""
    if match := _SLASHED.match(text):
        return "dmy" if int(match[1]) > 12 else "mdy" if int(match[2]) > 12 else None
    return None


def parse_clock(text: str) -> int | None:
    """Microseconds from hours, minutes and seconds with no date."""
    if not (match := _CLOCK.fullmatch(text)):
        return None
    return (int(match[1]) * 3600 + int(match[2]) * 60 + int(match[3])) * 10**6 + _micros(match[4])


def parse_date(
    text: str, zone: tzinfo, order: str | None, file_order: Callable[[], str | None]
) -> int:
    """Microseconds since 1970. `file_order` is asked only about a date such as 01/02/2024."""
    if not (match := _MOMENT.fullmatch(text.replace("\u202f", " "))):
        raise FormatError(
            f"{quote(text)} is not a time: write it as 2025-01-31T12:00:00Z, as "
            "2025-031T12:00:00 or as Unix seconds, describe it with --time-format, or name another "
            "column with --time-column"
        )
    written, hours, minutes, secs, fraction, half, offset = match.groups()
    try:
        day = _parse_day(written, order) or _parse_day(written, _slashed_only(written, file_order))
        if day is None:
            raise FormatError(
                f"{quote(text)} could have the day or the month first: "
                "give --date-order dmy or --date-order mdy"
            )
        hour = int(hours or 0)
        if half and hour <= 12:
            hour = hour % 12 + (12 if half.upper() == "PM" else 0)
        # A leap second runs into the next minute, as it does in Unix time.
        seconds = hour * 3600 + int(minutes or 0) * 60 + int(secs or 0)
        if hour > 23 and seconds != 86_400:
            raise ValueError(text)
        wall_us = ((day.toordinal() - _DAY_1970) * 86_400 + seconds) * 10**6 + _micros(fraction)
        return to_utc(wall_us, _zone_of(text, offset, zone), text)
    except FormatError:
        raise
    except (ValueError, OverflowError):
        hint = f" with --date-order {order}" if order else ""
        raise FormatError(f"{quote(text)} is not a date and time that exists{hint}") from None


def join_date(days: pa.Array, clocks: pa.Array) -> pa.Array:
    """Join a date column and a time column. A cell that has its own date is left as it is."""
    days, clocks = days.cast(pa.string()), clocks.cast(pa.string())
    # Spreadsheets and data frames write a day as its midnight.
    days = pc.replace_substring_regex(days, r"[T ]00:00(:00(\.0+)?)?$", "")
    joined = pc.binary_join_element_wise(days, clocks, " ")
    return pc.if_else(
        pc.match_substring_regex(clocks, r"^(\d\d?:\d\d|\d{6}(\.|$))"), joined, clocks
    )


def join_parts(parts: Sequence[pa.Array], has_day_of_year: bool) -> pa.Array:
    """From a year, a month and a day, or a day of the year; and a time of day or its parts."""

    def padded(part: pa.Array, digits: int) -> pa.Array:
        # A data frame with a gap in it writes whole numbers as 3.0.
        text = pc.replace_substring_regex(part.cast(pa.string()), r"^(\d+)[.,]0*$", r"\1")
        for count in range(1, digits):
            text = pc.replace_substring_regex(text, rf"^(\d{{{count}}}([.,]|$))", r"0\1")
        return text

    widths = (3,) if has_day_of_year else (2, 2)
    year = pc.replace_substring_regex(padded(parts[0], 2), r"^([0-6]\d)$", r"20\1")
    year = pc.replace_substring_regex(year, r"^(\d\d)$", r"19\1")
    day = pc.binary_join_element_wise(year, *map(padded, parts[1:], widths), "-")
    if not (clock := [padded(part, 2) for part in parts[1 + len(widths) :]]):
        return day
    time = pc.binary_join_element_wise(*clock[:3], ":")
    time = pc.replace_substring_regex(time, r"^(\d\d)$", r"\1:00")
    if clock[3:]:
        time = pc.binary_join_element_wise(time, *(padded(part, 3) for part in clock[3:]), ".")
    return pc.binary_join_element_wise(day, time, " ")


def _micros(fraction: str | None) -> int:
    return int(fraction[:6].ljust(6, "0")) if fraction else 0


def _slashed_only(written: str, file_order: Callable[[], str | None]) -> str | None:
    # With a short year, even 13/02/24 has two readings.
    return file_order() if _SLASHED.match(written) else None


@lru_cache(maxsize=1024)
def _parse_day(text: str, order: str | None) -> date | None:
    """None if the order of day and month is ambiguous."""
    parts = re.findall(r"\d+|[a-z]+", text.lower())
    if len(parts) == 1:
        return date.fromisoformat(text)
    if len(parts) == 2:
        year, day = map(int, parts)
        if not 1 <= day <= 365 + calendar.isleap(year):
            raise ValueError(text)
        return date(year, 1, 1) + timedelta(day - 1)
    if word := next((part for part in parts if part.isalpha()), None):
        month = [name[: len(word)] for name in _MONTHS.split()].index(word) + 1
        day, year = map(int, sorted((part for part in parts if part != word), key=len))
        return date(year, month, day)
    first, second, year = map(int, parts)
    if len(parts[0]) == 4:
        return date(first, second, year)
    if len(parts[2]) == 2:
        year += 1900 if year >= 69 else 2000
    elif order is None:
        # Nobody who writes dates with points puts the month first.
        order = "dmy" if "." in text or first == second else shown_order(text)
    if order is None:
        return None
    return date(year, second, first) if order == "dmy" else date(year, first, second)


def _zone_of(text: str, written: str | None, zone: tzinfo) -> tzinfo:
    given = _cached_offset(written) if written else zone
    if given is None:
        raise FormatError(
            f"the zone of {quote(text)} is not known: write an offset such as +01:00, "
            "or leave it out and give --timezone"
        )
    return given


_cached_offset = lru_cache(maxsize=256)(parse_offset)
