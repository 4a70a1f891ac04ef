"""Warnings about times that were read by the rules, but may not be what the file means."""

from collections.abc import Iterator, Mapping
from typing import Any

from downrange_formats.times import format_time, parse_time

_YEAR_US = 365 * 86_400 * 10**6
_LABVIEW_US = parse_time("1904-01-01")
_Y2000_US = parse_time("2000-01-01")


def doubt_times(
    time: Mapping[str, Any], beg: int, end: int, step_us: int | None, now_us: int
) -> Iterator[str]:
    """`time` is that of the `Findings`, and `step_us` the usual time between two rows."""
    unit, day = time.get("unit"), format_time(beg)[:10]
    if not unit or time.get("epoch_from") != "default" or time["field"].lower() == "beg":
        return
    read = f"{time['field']} is read as {unit} since 1970"
    if abs(beg) < 10 * _YEAR_US:
        yield (
            f"{read}, so the samples lie in {day[:4]}. If it is elapsed time, give its start "
            "with --epoch."
        )
    elif beg > now_us + _YEAR_US:
        other = format_time(beg + _LABVIEW_US)[:10]
        yield (
            f"{read}, which puts the samples in the future, on {day}. From 1904, as LabVIEW "
            f"counts, it would be {other}. If so, or if it counts from the boot, give --epoch "
            "and --time-unit."
        )
    elif time["unit_from"] == "size":
        # Microseconds since the boot, taken as seconds, are long and odd times apart.
        is_odd = unit == "s" and step_us and step_us >= 10**9 and (step_us / 10**6 + 2) % 60 > 4
        if beg < _Y2000_US or is_odd:
            yield (
                f"{read}, going by its size alone, so the samples run from {day} to "
                f"{format_time(end)[:10]}. If it counts from the boot or another date, give "
                "--time-unit and --epoch."
            )


def local_time_warning(tool: str) -> str:
    return (
        f"{tool} writes local time with no zone, and it is read as UTC. "
        "If it is not, give --timezone."
    )
