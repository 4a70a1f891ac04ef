"""The model's numbers: integers that count very small steps.

A time counts 2^-160 s, a rate 2^-160 bit/s and a volume 2^-320 bit. Sums, and a rate times a time,
are then exact. Only a quotient is truncated, at its 48th decimal. Fractions would be exact there,
but their denominators grow with every event, so that a long plan takes quadratic time.

Two values count as equal within a tolerance, called a tie. It is far above the summed truncation
errors and far below anything that a plan can mean, so truncation never changes a decision.
"""

from decimal import Decimal
from fractions import Fraction
from typing import TypeAlias

Number: TypeAlias = int | float | Fraction

SHIFT = 160
STEP = 2.0**-SHIFT
VOLUME_STEP = STEP * STEP

TIME_TIE = 1 << (SHIFT - 80)
RATE_TIE = 1 << (SHIFT - 110)
VOLUME_TIE = 1 << (2 * SHIFT - 60)
NEVER = 1 << (4 * SHIFT)


def steps(number: Number, shift: int = SHIFT) -> int:
    """A time or a rate. A float means the decimal that it prints as: 0.1 is a tenth."""
    if type(number) is int:
        return number << shift
    # Going through text also converts numpy's integers, which the shift would overflow.
    exact = number if type(number) is Fraction else Decimal(str(number))
    above, below = exact.as_integer_ratio()
    return (above << shift) // below


def volume_steps(number: Number) -> int:
    return steps(number, 2 * SHIFT)
