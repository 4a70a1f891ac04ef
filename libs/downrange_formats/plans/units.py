"""Volumes, rates and times as planners write them, read without rounding."""

import re
from fractions import Fraction

from downrange_buckets.exact import Number
from downrange_formats.errors import FormatError, quote
from downrange_formats.times import UNIT_US

_NUMBER = r"(?:[0-9][0-9_]{0,40}(?:\.[0-9]{0,40})?|\.[0-9]{1,40})(?:[eE][+-]?[0-9]{1,2})?"
_AMOUNT = re.compile(rf"([+-]?{_NUMBER})\s*(?:(?:([kKMGTP])(i?))?(bits?|bytes?|b|B)(ps|/\w+)?)?")
_PART = re.compile(rf"({_NUMBER})\s*([a-zµ]+)\s*")
_INTERVAL = re.compile(
    r"(?:([+-]?[0-9]{1,9}) days?,? ?)?"
    r"(?:([+-]?)([0-9]{1,12}):([0-5][0-9]):([0-5][0-9])(?:\.([0-9]{1,30}))?)?"
)
_SECONDS = {unit: us / 10**6 for unit, us in UNIT_US.items()}
_SECONDS |= {
    word + plural: _SECONDS[unit]
    for unit, words in {"s": "sec second", "m": "min minute", "h": "hr hour", "d": "day"}.items()
    for word in words.split()
    for plural in ("", "s")
}


def whole_if_it_is(number: Fraction) -> Number:
    return number.numerator if number.denominator == 1 else number


def _exactly(text: str) -> int | Fraction:
    return int(text) if text.isdecimal() else Fraction(text.replace("_", ""))


def _amount(text: str, *, is_rate: bool) -> Number | None:
    if not (match := _AMOUNT.fullmatch(text.strip())):
        return None
    number, prefix, binary, unit, per = match.groups()
    if unit and bool(per) != is_rate:
        return None
    amount = _exactly(number) * (8 if unit in ("B", "byte", "bytes") else 1)
    if prefix:
        amount *= (1024 if binary else 1000) ** ("KMGTP".index(prefix.upper()) + 1)
    if per and per != "ps":
        return whole_if_it_is(amount / _SECONDS[per[1:]]) if per[1:] in _SECONDS else None
    return amount


def parse_volume(text: object) -> Number:
    """Bits, from that number or from a number with a unit: `6 Gb`, `750 MB`, `2 GiB`."""
    if (bits := _amount(str(text), is_rate=False)) is None:
        raise FormatError(
            f"{quote(text)} is not a volume: write bits, or as 6 Gb (bits) or 750 MB (bytes)"
        )
    return bits


def parse_rate(text: object) -> Number:
    """Bits a second, from that number or from a number with a unit: `2 Mbps`, `5 GB/d`."""
    spelled = str(text).strip()
    if (rate := _amount(spelled + "bps" * spelled.endswith(("k", "M", "G")), is_rate=True)) is None:
        raise FormatError(
            f"{quote(text)} is not a rate: write bits a second, or as 2 Mbps, 250 kB/s or 5 Gb/d"
        )
    return rate


def parse_interval(text: object) -> Number:
    """Seconds, from Aerie's `1 day, 2:00:00`. The days and the clock each have their own sign."""
    match = _INTERVAL.fullmatch(text.strip()) if isinstance(text, str) else None
    if not match or not match[0]:
        raise FormatError(f"{quote(text)} is not an interval such as 7:00:00 or 1 day 02:00:00")
    days, sign, hours, minutes, seconds, decimals = match.groups()
    whole = int(days) * 86_400 if days else 0
    clock = int(hours) * 3600 + int(minutes) * 60 + int(seconds) if hours else 0
    if not decimals:
        return whole - clock if sign == "-" else whole + clock
    scale = 10 ** len(decimals)
    clock = clock * scale + int(decimals)
    return Fraction(whole * scale + (-clock if sign == "-" else clock), scale)


def parse_seconds(given: object) -> Number:
    """Seconds, from `3h`, `1h 30m`, `-10m` or an interval. Only 0 may lack a unit."""
    text = str(given).strip()
    if ":" in text:
        return parse_interval(text)
    if text == "0":
        return 0
    body = text[1:].lstrip() if text.startswith(("+", "-")) else text
    parts = _PART.findall(body) if len(body) < 200 and not _PART.sub("", body) else []
    if not parts or any(unit not in _SECONDS for _, unit in parts):
        raise FormatError(
            f"{quote(given)} is not a length of time: give it a unit, as in 90s, 3h or 1d 12h"
        )
    seconds = sum((_exactly(number) * _SECONDS[unit] for number, unit in parts), Fraction())
    return whole_if_it_is(-seconds if text.startswith("-") else seconds)


def format_bits(bits: float, unit: str = "b") -> str:
    power = next((n for n in range(5, 0, -1) if abs(bits) >= 0.99995 * 1000**n), 0)
    return f"{bits / 1000**power:.4g} {' kMGTP'[power].strip()}{unit}"


def format_seconds(seconds: float) -> str:
    """As `1d 02:00:00.25`, to the millisecond."""
    minutes, ms = divmod(round(abs(seconds) * 1000), 60_000)
    days, minutes = divmod(minutes, 1440)
    clock = f"{minutes // 60:02}:{minutes % 60:02}:{ms / 1000:06.3f}".rstrip("0").rstrip(".")
    return "-" * (seconds < 0) + (f"{days}d {clock}" if days else clock)
