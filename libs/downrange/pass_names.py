"""How people name a pass."""

from collections.abc import Sequence
from contextlib import suppress

from downrange.catalog_answers import PassReportFields
from downrange_formats.errors import FormatError, quote
from downrange_formats.times import format_time, parse_time
from downrange_runtime.errors import RefusedError

_MOST_NAMED = 5


def named_pass(passes: Sequence[PassReportFields], name: str) -> PassReportFields:
    """`passes` are oldest first. Of one that was played more than once, it gives the latest."""
    found = [
        each
        for each in passes
        if name in (each["transmission"], str(each["activity"]), each["name"], each["station"])
    ]
    if not found and "-" in name:
        with suppress(FormatError):
            time = parse_time(name)
            found = [each for each in passes if each["beg"] <= time <= (each["end"] or time)]
    # A rehearsal does not stand for the real thing.
    found = [each for each in found if each["live"]] or found
    distinct = list({(each["plan"], each["beg"]): each for each in found}.values())
    if not (name and distinct):
        raise RefusedError(
            f"The vehicle has had no pass {quote(name)}. See `downrange plan passes`.",
            code="not_found",
        )
    if len(distinct) > 1:
        begins = ", ".join(format_time(each["beg"]) for each in distinct[-_MOST_NAMED:])
        raise RefusedError(
            f"{quote(name)} fits {len(distinct):,} passes. Give a time within one, or its "
            f"`transmission`. The latest began at {begins}.",
            code="ambiguous",
        )
    return distinct[0]
