"""Sizes in bytes, as people write and read them."""

import re
from fractions import Fraction

from downrange_formats.errors import FormatError, quote

MAX_SIZE = 2**63 - 1
_PREFIXES = "kMGTP"
_SIZE = re.compile(r"([0-9]{1,30}(?:\.[0-9]{1,30})?) *(?:([kKMGTP])(i?))?(B?)")


def parse_size(size: object) -> int:
    """Bytes, from that number or from a number with a unit, as `5MB` or `2GiB`."""
    if isinstance(size, str) and (match := _SIZE.fullmatch(size.strip())):
        power = _PREFIXES.upper().index(match[2].upper()) + 1 if match[2] else 0
        size = int(Fraction(match[1]) * (1024 if match[3] else 1000) ** power)
    if type(size) is not int or not 0 <= size <= MAX_SIZE:
        raise FormatError(f"{quote(size)} is not a size: write bytes, or as 5MB or 2GiB")
    return size


def format_size(size: int) -> str:
    power = min((len(str(abs(size))) - 1) // 3, len(_PREFIXES))
    return f"{size / 1000**power:.1f} {_PREFIXES[power - 1]}B" if power else f"{size} B"
