"""One date and time of day, as people and programs write them."""

import calendar
import re
from collections.abc import Callable
from datetime import date, datetime, timedelta, tzinfo
from functools import lru_cache

from downrange_formats.errors import FormatError, quote
from downrange_formats.tables.options import parse_offset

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


def is_date(text: str) -> bool:
    return bool(_MOMENT.fullmatch(text))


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
            "2025-031T12:00:00 or as Unix seconds, or name another column with --time-column"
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
        seconds -= _offset_seconds(text, day, seconds, offset, zone)
    except FormatError:
        raise
    except (ValueError, OverflowError):
        hint = f" with --date-order {order}" if order else ""
        raise FormatError(f"{quote(text)} is not a date and time that exists{hint}") from None
    return ((day.toordinal() - _DAY_1970) * 86_400 + seconds) * 10**6 + _micros(fraction)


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


def _offset_seconds(text: str, day: date, seconds: int, written: str | None, zone: tzinfo) -> int:
    given = _cached_offset(written) if written else zone
    if given is None:
        raise FormatError(
            f"the zone of {quote(text)} is not known: write an offset such as +01:00, "
            "or leave it out and give --timezone"
        )
    if (offset := given.utcoffset(None)) is None:
        local = datetime.combine(day, datetime.min.time(), given) + timedelta(seconds=seconds)
        offset = local.utcoffset() or timedelta()
        if offset != local.replace(fold=1).utcoffset():
            raise FormatError(
                f"{quote(text)} came twice or never in {given}, as the clocks changed: "
                "write the offset in the cell, or give --timezone an offset"
            )
    return int(offset.total_seconds())


_cached_offset = lru_cache(maxsize=256)(parse_offset)
