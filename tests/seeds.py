import os


def seeds(count):
    """For property tests on real servers. `DOWNRANGE_TEST_ROUNDS` multiplies their number."""
    return range(count * int(os.environ.get("DOWNRANGE_TEST_ROUNDS", 1)))
