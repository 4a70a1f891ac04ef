"""A link's rate, as people write it."""

import re
from fractions import Fraction

from downrange_formats.errors import FormatError, quote

_RATE = re.compile(r"([0-9]{1,15}(?:\.[0-9]{1,15})?(?:e[0-9])?) *([kMG]?)(?:bps|bit/s)?")


def parse_rate(rate: object) -> float:
    """Bits a second, from that number or from one with a unit, as `9.6kbps` or `2M`."""
    if isinstance(rate, str) and (match := _RATE.fullmatch(rate.strip())):
        rate = float(Fraction(match[1]) * 1000 ** " kMG".index(match[2] or " "))
    if isinstance(rate, bool) or not isinstance(rate, int | float) or not 1 <= rate <= 1e15:
        raise FormatError(
            f"{quote(rate)} is not a rate: write bits a second, from 1 up, or as 9.6kbps or 2Mbps"
        )
    return rate
