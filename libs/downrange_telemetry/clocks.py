"""Times that cannot be right: far in the future, or in another unit than microseconds."""

from downrange_formats.times import format_time

FUTURE_US = 86_400 * 10**6
"""A sample that lies further ahead of the ground's clock is kept, and not believed."""
_YEAR_2000_S, _YEAR_S = 946_684_800, 365 * 86_400


def mistaken_unit(first: int, last: int, now_us: int) -> str | None:
    """The unit in which both would be dates from the year 2000 on, and not moments of 1970."""
    for unit, per_second in ("seconds", 1), ("milliseconds", 1_000):
        if _YEAR_2000_S * per_second <= first <= last <= (now_us // 10**6 + _YEAR_S) * per_second:
            return unit
    return None


def range_warnings(begin: int | None, end: int | None, now_us: int) -> list[str]:
    """For a range that holds nothing."""
    times = [each for each in (begin, end) if each]
    if end and (unit := mistaken_unit(min(times), end, now_us)):
        return [
            f"The range ends at {format_time(end)}, and looks like {unit} since 1970. "
            "Times are microseconds, or ISO 8601."
        ]
    return []
