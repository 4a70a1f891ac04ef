import os

import pytest


def seeds(count):
    """For property tests on real servers. `DOWNRANGE_TEST_ROUNDS` multiplies their number.

    The first two are quick, and the others run in the slow tier.
    """
    numbers = range(count * int(os.environ.get("DOWNRANGE_TEST_ROUNDS", 1)))
    return [pytest.param(each, marks=[pytest.mark.slow] * (each >= 2)) for each in numbers]
