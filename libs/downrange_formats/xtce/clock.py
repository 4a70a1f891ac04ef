"""From a spacecraft's counters to microseconds since 1970 UTC: epochs, ticks and leap seconds."""

import math
import re
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from downrange_formats.errors import FormatError, quote
from downrange_formats.limits import MAX_TIME_US
from downrange_formats.times import UNIT_US, parse_time
from downrange_formats.xtce.model import Epoch, TimeScale

_SECOND = 10**6
_TAI_MINUS_GPS = 19 * _SECOND

# The months that began after a leap second (IERS Bulletin C). Before them TAI - UTC was 10 s.
_LEAP_MONTHS = (
    "1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 "
    "1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 "
    "2006-01 2009-01 2012-07 2015-07 2017-01"
)
# When each leap second began, on the TAI scale. It is stored as a second 23:59:59.
_LEAPS_TAI = np.array(
    [parse_time(f"{month}-01") + (10 + n) * _SECOND for n, month in enumerate(_LEAP_MONTHS.split())]
)

# The scale that each name implies, its date on that scale, and its date in UTC.
_EPOCHS: dict[str, tuple[TimeScale, str, str]] = {
    "UNIX": ("utc", "1970-01-01", "1970-01-01"),
    "GPS": ("gps", "1980-01-06", "1980-01-06"),
    "TAI": ("tai", "1958-01-01", "1958-01-01"),
    "J2000": ("tai", "2000-01-01T11:59:27.816", "2000-01-01T11:58:55.816"),
}
_TICK = re.compile(r"(?:([0-9]{1,30}(?:\.[0-9]{1,30})?)(?:/([1-9][0-9]{0,29}))?)? *([a-zµ]+)")


def parse_epoch(text: str, scale: TimeScale | None) -> Epoch:
    """A date is read on `scale`. A name is one instant, whichever atomic scale counts from it."""
    text = text.strip()
    if named := _EPOCHS.get(text.upper()):
        implied, date, utc_date = named
        if scale == "utc" or implied == "utc":
            return Epoch(parse_time(utc_date), scale or "utc")
        return Epoch(parse_time(date), implied)
    # A bare number such as 1958 would be taken for microseconds.
    if match := re.fullmatch(r"([0-9]{4}-[0-9]{2}-[0-9]{2})(Z|[+-][0-9:]{5})|[0-9]{4}-.+", text):
        try:
            date = f"{match[1]}T00:00{match[2]}" if match[1] else text
            return Epoch(parse_time(date), scale or "utc")
        except FormatError:
            pass
    raise FormatError(
        f"{quote(text)} is not an epoch: write a date from 1685 to 2255 (1958-01-01, "
        f"2000-01-01T12:00:00Z) or one of {', '.join(_EPOCHS)}"
    )


def parse_time_fields(text: str) -> dict[str, Fraction | None]:
    """`--time`: each field with its tick in microseconds, or None where it has no unit."""
    fields: dict[str, Fraction | None] = {}
    for part in text.split(","):
        name, colon, unit = (piece.strip() for piece in part.partition(":"))
        if not name or name in fields:
            raise FormatError(
                f"--time {quote(text)} must name each field once, as in DAY:d,MSEC:ms,USEC:us"
            )
        fields[name] = _parse_tick(name, unit) if colon else None
    return fields


def _parse_tick(name: str, unit: str) -> Fraction:
    match = _TICK.fullmatch(unit)
    if not match or match[3] not in UNIT_US or not Fraction(match[1] or 1):
        raise FormatError(
            f"--time gives {quote(name)} the unit {quote(unit)}: write d, h, min, s, ms, us or ns, "
            "or a tick such as 20us or 1/65536s"
        )
    return Fraction(match[1] or 1) / int(match[2] or 1) * UNIT_US[match[3]]


def format_tick(tick_us: Fraction) -> str:
    """As `--time` takes it."""
    for name in "d", "h", "min", "s", "ms", "us", "ns":
        if (count := tick_us / UNIT_US[name]).denominator == 1:
            return name if count == 1 else f"{count}{name}"
    return f"{tick_us / _SECOND}s"


def to_utc(
    terms: Sequence[tuple[NDArray[Any], Fraction]], offset_us: Fraction, epoch: Epoch
) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Adds up counters, each with its tick, to the nearest microsecond. Also says which are valid.

    The sum is in Python integers: nanoseconds since 1958 times a fraction overflow 64 bits.
    """
    parts = math.lcm(offset_us.denominator, *(tick.denominator for _, tick in terms))
    total: Any = int((offset_us + epoch.reading_us) * parts) + parts // 2
    valid = np.ones(len(terms[0][0]), bool)
    for counter, tick in terms:
        step = int(tick * parts)
        if counter.dtype.kind == "f":
            valid &= np.isfinite(counter)
            ratios = map(float.as_integer_ratio, np.where(valid, counter, 0.0).tolist())
            total += np.array([(2 * n * step + d) // (2 * d) for n, d in ratios], object)
        else:
            total += counter.astype(object) * step
    times = np.clip(total // parts, -2 * MAX_TIME_US, 2 * MAX_TIME_US).astype(np.int64)
    if epoch.scale != "utc":
        times += _TAI_MINUS_GPS if epoch.scale == "gps" else 0
        times -= (10 + np.searchsorted(_LEAPS_TAI, times, side="right")) * _SECOND
    return times, valid & (np.abs(times) <= MAX_TIME_US)
