"""What a receipt says of samples that were taken, but may not be what their sender meant."""

from collections.abc import Sequence

import numpy as np

from downrange_formats.errors import quote
from downrange_formats.limits import INTERNAL
from downrange_formats.times import format_time
from downrange_telemetry.clocks import FUTURE_US, mistaken_unit
from downrange_telemetry.samples import Samples

FUTURE, UNIT = "future", "unit"


def clock_warnings(samples: Samples, now_us: int) -> dict[str, str]:
    first, last, said = int(samples.beg.min()), int(samples.beg.max()), {}
    if unit := mistaken_unit(first, last, now_us):
        said[UNIT] = (
            f"The samples were stored in 1970, because `beg` looks like {unit} since 1970. "
            "Times are microseconds."
        )
    if last > now_us + FUTURE_US:
        ahead = samples[(samples.beg > now_us + FUTURE_US) & ~samples.among(INTERNAL)]
        if len(ahead):
            place = int(np.argmax(ahead.beg))
            said[FUTURE] = (
                f"{len(ahead):,} samples lie far in the future, as that of "
                f"{quote(ahead.names[ahead.chn[place]])} at {format_time(int(ahead.beg[place]))}. "
                "They are kept, and left out of current values and default ranges. "
                "`downrange telemetry delete` removes them."
            )
    return said


def conflict_warnings(count: int) -> list[str]:
    text = (
        f"{count:,} samples conflict with stored ones: their channel had another value at the same "
        "instant, and now has both. After a corrected definition, `downrange telemetry reprocess` "
        "removes the old values; for a corrected table, import it with --replace."
    )
    return [text] if count else []


def hiding_warnings(derived: Sequence[str], names: Sequence[str]) -> list[str]:
    return [
        f"{quote(name)} was a derived channel. It now has samples of its own, which hide its "
        "formula. `downrange telemetry delete` or `rename` brings the formula back."
        for name in derived
        if name in names
    ]


def withheld_warning(count: int) -> str:
    return (
        f"{count:,} samples were not stored, because the message dates from before they were "
        "deleted. Send it again to store them."
    )
