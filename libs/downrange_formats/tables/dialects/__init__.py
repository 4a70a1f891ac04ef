"""The exports of particular tools.

Most are plain tables with a few `Habits`. Those whose header changes within the file, `influx` and
`labview`, have readers of their own. Yamcs's export is a plain table, and needs nothing.
"""

from collections.abc import Sequence

from downrange_formats.tables.dialects import cosmos, downrange, grafana, influx
from downrange_formats.tables.dialects.habits import Habits


def find_habits(names: Sequence[str], first_line: bytes) -> Habits:
    found = (tool.habits(names, first_line) for tool in (downrange, influx, cosmos, grafana))
    return next(filter(None, found), Habits())
