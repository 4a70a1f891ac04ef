"""Times and durations as people write them in options, settings and query strings."""

import calendar
import re
from datetime import UTC, date, datetime, timedelta
from fractions import Fraction
from numbers import Integral
from time import time_ns
from typing import TYPE_CHECKING, Any, overload

from downrange_formats.errors import FormatError, quote
from downrange_formats.limits import MAX_TIME_US

# numpy takes long to load, and the command's help does not need it.
if TYPE_CHECKING:
    import numpy as np

    AnyTime = int | str | datetime | date | np.datetime64
    AnyDuration = int | str | timedelta | np.timedelta64
else:
    AnyTime = int | str | datetime | date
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

_MICROSECOND = timedelta(microseconds=1)
_INTEGER = re.compile(r"[+-]?[0-9]{1,30}")
_DAY_OF_YEAR = re.compile(r"([0-9]{4})-([0-9]{3})(?![0-9])")
# pandas writes days and hours with capitals. Its `M` is a month, and its `MS` a month's start.
_DURATION = re.compile(r"([0-9]{1,30}(?:\.[0-9]{1,30})?) *([a-zµ]+|[DH])")


def parse_time(time: object) -> int:
    """Microseconds since 1970, from that number, a date or ISO 8601. No zone means UTC."""
    time = _from_numpy(time)
    if isinstance(time, str):
        text = time.strip()
        time = int(text) if _INTEGER.fullmatch(text) else _parse_iso(text)
    if isinstance(time, date) and not isinstance(time, datetime):
        time = datetime(time.year, time.month, time.day, tzinfo=UTC)
    # pandas' NaT is a datetime that does not equal itself.
    if isinstance(time, datetime) and time == time:
        time = ((time if time.tzinfo else time.replace(tzinfo=UTC)) - EPOCH) // _MICROSECOND
    if not isinstance(time, Integral) or isinstance(time, bool):
        raise FormatError(f"{quote(time)} is not a time: use whole microseconds since 1970")
    if not -MAX_TIME_US <= int(time) <= MAX_TIME_US:
        raise FormatError(
            f"the time {time} is outside the years 1685 to 2255; times are microseconds since 1970"
        )
    return int(time)


def is_moment(value: object) -> bool:
    """Whether it is a date or a time of Python, pandas or numpy."""
    return isinstance(value, date) or type(value).__name__ == "datetime64"


def is_length(value: object) -> bool:
    """The same for a duration."""
    return isinstance(value, timedelta) or type(value).__name__ == "timedelta64"


def _from_numpy(value: Any) -> Any:
    """Python's own kind, because numpy's pass for integers, in whichever unit they have."""
    if (kind := type(value).__name__) not in ("datetime64", "timedelta64"):
        return value
    plain = value.item()
    if isinstance(plain, int) and value.dtype.name.endswith("s]"):
        plain = value.astype(f"{kind}[us]").item()
    if not isinstance(plain, date | timedelta):
        raise FormatError(f"{value!r} is neither a time from 1685 to 2255 nor a fixed duration")
    return plain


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
    duration = _from_numpy(duration)
    if isinstance(duration, timedelta):
        duration //= _MICROSECOND
    if isinstance(duration, str):
        text = duration.strip()
        if _INTEGER.fullmatch(text):
            duration = int(text)
        elif (match := _DURATION.fullmatch(text)) and (unit := UNIT_US.get(match[2].lower())):
            duration = round(Fraction(match[1]) * unit)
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


@overload
def seconds(duration: float | timedelta) -> float: ...
@overload
def seconds(duration: None) -> None: ...
def seconds(duration: Any) -> Any:
    """For an argument in seconds: a `timedelta` as such a number, and all else as it is."""
    return _from_numpy(duration).total_seconds() if is_length(duration) else duration


def to_datetime(time: AnyTime) -> datetime:
    """A time from an answer, which is microseconds since 1970, as a `datetime` in UTC."""
    return EPOCH + timedelta(microseconds=parse_time(time))


def now_us() -> int:
    return time_ns() // 1000


def format_time(time_us: int) -> str:
    moment = EPOCH + timedelta(microseconds=time_us)
    return moment.isoformat(timespec="microseconds").replace("+00:00", "Z")
