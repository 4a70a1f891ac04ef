"""Times and durations as people write them in options, settings and query strings."""

import calendar
import re
from datetime import UTC, date, datetime, timedelta
from fractions import Fraction
from numbers import Integral
from time import time_ns

from downrange_formats.errors import FormatError, quote
from downrange_formats.limits import MAX_TIME_US

AnyTime = int | str | datetime
AnyDuration = int | str | timedelta

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
UNIT_US = {
    "ns": Fraction(1, 1000),
    "us": Fraction(1),
    "µs": Fraction(1),
    "ms": Fraction(1000),
    "s": Fraction(10**6),
    "m": Fraction(60 * 10**6),
    "min": Fraction(60 * 10**6),
    "h": Fraction(3600 * 10**6),
    "d": Fraction(86_400 * 10**6),
}

_INTEGER = re.compile(r"[+-]?[0-9]{1,30}")
_DAY_OF_YEAR = re.compile(r"([0-9]{4})-([0-9]{3})(?![0-9])")
_DURATION = re.compile(r"([0-9]{1,30}(?:\.[0-9]{1,30})?) *([a-zµ]+)")


def parse_time(time: object) -> int:
    """Microseconds since 1970, from that number or from ISO 8601. No zone means UTC."""
    if isinstance(time, str):
        text = time.strip()
        time = int(text) if _INTEGER.fullmatch(text) else _parse_iso(text)
    if isinstance(time, datetime):
        time = (time.replace(tzinfo=time.tzinfo or UTC) - EPOCH) // timedelta(microseconds=1)
    if not isinstance(time, Integral) or isinstance(time, bool):
        raise FormatError(f"{quote(time)} is not a time: use whole microseconds since 1970")
    if not -MAX_TIME_US <= int(time) <= MAX_TIME_US:
        raise FormatError(
            f"the time {time} is outside the years 1685 to 2255; times are microseconds since 1970"
        )
    return int(time)


def _parse_iso(text: str) -> datetime:
    try:
        if match := _DAY_OF_YEAR.match(text):
            year, day = int(match[1]), int(match[2])
            if not 1 <= day <= 365 + calendar.isleap(year):
                raise ValueError(text)
            return datetime.fromisoformat(
                f"{date(year, 1, 1) + timedelta(day - 1)}{text[match.end() :]}"
            )
        return datetime.fromisoformat(text.upper())
    except ValueError:
        raise FormatError(
            f"{quote(text)} is not a time: write ISO 8601 (2025-01-31T12:00:00Z) "
            "or microseconds since 1970"
        ) from None


def parse_duration(duration: object) -> int:
    """Microseconds, from that number or from a number with a unit, as `10s` or `1.5h`."""
    if isinstance(duration, timedelta):
        duration //= timedelta(microseconds=1)
    if isinstance(duration, str):
        text = duration.strip()
        if _INTEGER.fullmatch(text):
            duration = int(text)
        elif (match := _DURATION.fullmatch(text)) and match[2] in UNIT_US:
            duration = round(Fraction(match[1]) * UNIT_US[match[2]])
        else:
            raise FormatError(
                f"{quote(text)} is not a duration: write microseconds, "
                "or a number with us, ms, s, m, h or d"
            )
    if not isinstance(duration, Integral) or isinstance(duration, bool):
        raise FormatError(f"{quote(duration)} is not a duration: use whole microseconds")
    if not 0 <= int(duration) <= 2 * MAX_TIME_US:
        raise FormatError(f"the duration {duration} µs is negative or longer than all time")
    return int(duration)


def now_us() -> int:
    return time_ns() // 1000


def format_time(time_us: int) -> str:
    moment = EPOCH + timedelta(microseconds=time_us)
    return moment.isoformat(timespec="microseconds").replace("+00:00", "Z")
