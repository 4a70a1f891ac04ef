"""A link's rate, as people write it."""

from downrange_formats.errors import FormatError, quote
from downrange_formats.plans import units


def parse_rate(rate: object) -> float:
    """Bits a second, written as in a plan. A link cannot run at less than 1."""
    if not 1 <= (amount := units.parse_rate(rate)) <= 1e15:
        raise FormatError(f"{quote(rate)} is not a rate from 1 to 1e15 bits a second")
    return float(amount)
