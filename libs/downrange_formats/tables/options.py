"""The user's options for what cannot be inferred from a table."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from downrange_formats.errors import FormatError, quote
from downrange_formats.times import parse_time

UNIT_NS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
UNIT_NS |= {"min": 60 * 10**9, "h": 3600 * 10**9, "d": 86_400 * 10**9}

_CHOICES = {
    "decimal": (".", ","),
    "time_unit": tuple(UNIT_NS),
    "date_order": ("dmy", "mdy"),
    "layout": ("wide", "long"),
}
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_OFFSET = re.compile(r"(?:Z|UTC|GMT)?(?:([+-])([01]?[0-9]|2[0-3])(?::?([0-5][0-9]))?)?", re.I)


@dataclass(frozen=True)
class TableOptions:
    """Each field is the command-line option of the same name. None leaves it to the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    time_column: str | None = None
    time_unit: str | None = None
    epoch: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    header_line: int | None = None
    layout: str | None = None
    time_format: str | None = None
    one_day: bool = False
    names: Sequence[str] = ()
    series: Sequence[str] = ()
    text: Sequence[str] = ()
    loose_numbers: bool = False

    def check(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                listed = " or ".join(map(repr, choices))
                raise FormatError(f"--{name.replace('_', '-')} takes {listed}, not {quote(value)}")
        if self.header_line is not None and self.header_line < 1:
            raise FormatError("--header-line counts from 1")
        if len(self.names) == 1:
            raise FormatError("--names takes a name for each column, as time,volts,amps")
        if self.time_format is not None:
            _check_format(self.time_format)
        self.separator()
        self.zone()
        self.epoch_us()

    def separator(self) -> str | None:
        if self.delimiter is None:
            return None
        char = _DELIMITER_NAMES.get(self.delimiter.lower(), self.delimiter)
        if not is_delimiter(char):
            raise FormatError(
                f"--delimiter takes one punctuation mark, 'tab' or 'space', not {quote(char)}"
            )
        return char

    def zone(self) -> tzinfo:
        name = self.timezone or "UTC"
        try:
            return parse_offset(name) or ZoneInfo(name)
        except (LookupError, ValueError, OSError):
            raise FormatError(
                f"--timezone {quote(name)} is not known: write a name (Europe/Berlin) or +01:00"
            ) from None

    def epoch_us(self) -> int:
        try:
            return parse_time(self.epoch) if self.epoch else 0
        except FormatError as error:
            raise FormatError(f"--epoch: {error.cause}") from None


def _check_format(time_format: str) -> None:
    # `%L` is ours: a count of milliseconds.
    codes = re.findall("%(.?)", time_format.removesuffix("%L").replace("%%", ""))
    if not codes or len(set(codes)) < len(codes) or not set(codes) <= set("YymbBdjaAHIpMSfz"):
        raise FormatError(
            f"--time-format {quote(time_format)} must be like '%Y-%m-%d %H:%M:%S.%f', with each "
            "code once. The others are %y %b %B %j %a %A %I %p %z, and %L at the end"
        )
    has = [bool(set(codes) & set(part)) for part in ("Yy", "mbBj", "dj")]
    if any(has) and not all(has):
        raise FormatError(f"--time-format {quote(time_format)} needs a year, a month and a day")
    if "I" in codes and "p" not in codes:
        raise FormatError("--time-format has %I, which needs %p; hours up to 23 are %H")


def is_delimiter(char: str) -> bool:
    return len(char) == 1 and char in "\t ,;|:!#$%&*/=?@\\^~"


def parse_offset(text: str) -> tzinfo | None:
    if not (match := _OFFSET.fullmatch(text)):
        return None
    if not match[1]:
        return UTC
    offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
    return timezone(-offset if match[1] == "-" else offset)
