"""COSMOS's Data Extractor, and the Telemetry Extractor of its version 4.

A row is one packet, and items of the same name in different packets share a column.
"""

from collections.abc import Sequence

from downrange_formats.tables.dialects.habits import Habits

_TIMES = (
    "PACKET_TIMESECONDS",
    "PACKET_TIMEFORMATTED",
    "RECEIVED_TIMESECONDS",
    "RECEIVED_TIMEFORMATTED",
)


def habits(names: Sequence[str], first_line: bytes) -> Habits | None:
    # The header for MATLAB is a comment.
    names = [names[0].removeprefix("%").lstrip(), *names[1:]]
    time = next((name for end in _TIMES for name in names if name.endswith(end)), None)
    if {"TARGET", "PACKET"} <= set(names):
        return Habits("COSMOS", names, ("TARGET", "PACKET"), time, layout="wide")
    # With full column names, each begins with its target and its packet.
    return Habits("COSMOS", names, time_column=time, layout="wide") if time else None
