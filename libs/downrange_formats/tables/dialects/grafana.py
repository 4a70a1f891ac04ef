"""Grafana's CSV, with the series as columns or as rows."""

from collections.abc import Sequence

from downrange_formats.tables.dialects.habits import Habits

_BLANKS = ("null", "undefined")


def habits(names: Sequence[str], first_line: bytes) -> Habits | None:
    if names == ["Series", "Time", "Value"]:
        return Habits("Grafana", blanks=_BLANKS, is_local=True)
    # Other programs quote their names too, so this only may be Grafana's.
    if names[0] == "Time" and first_line.startswith((b'"Time"', b"sep=")):
        return Habits(blanks=_BLANKS, is_local=True)
    # Before version 5 it wrote no quotes, and times with their zone.
    if first_line.startswith(b"Time;"):
        return Habits(blanks=_BLANKS)
    return None
