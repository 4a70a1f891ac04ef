"""A time zone that a column's name states, as in `Time (UTC+2)`."""

import re
from dataclasses import replace

from downrange_formats.errors import FormatError, quote
from downrange_formats.tables.options import TableOptions

_OFFSET = re.compile(
    r"(?:UTC|GMT) ?([+-]) ?(\d\d?(?::?\d\d)?)(?![\d.])|(?<![\w+-])([+-])(\d\d:?\d\d)(?!\d)", re.I
)
_REGION = re.compile(
    r"(?:Africa|America|Antarctica|Asia|Atlantic|Australia|Europe|Indian|Pacific|US)(?:/[\w-]+)+"
)
# Several mean more than one zone, and people write EST all through the summer. MET is left out,
# because it is mission elapsed time.
_ABBREVIATED = re.compile(
    r"(?<![A-Za-z])(?:[ECMP][SD]?T|AK[SD]T|HST|[CEW]ES?T|MES?Z|BST|IST|JST|KST|MSK|SGT|HKT"
    r"|A[ECW][SD]T|NZ[SD]T|SAST|BRT|(?:UTC|GMT) ?[+-])(?![A-Za-z])"
)


def without_zone(heading: str) -> str:
    for pattern in _OFFSET, _REGION, _ABBREVIATED:
        heading = pattern.sub("", heading)
    return heading


def with_stated_zone(heading: str, options: TableOptions) -> tuple[TableOptions, str | None]:
    """The options with the heading's zone; and the fault of a time that needs an unclear one."""
    if options.timezone:
        return options, None
    stated = None
    if match := _OFFSET.search(heading.replace("\u2212", "-")):
        stated = "".join(filter(None, match.groups()))
    elif match := _REGION.search(heading):
        stated = match[0]
    if stated:
        try:
            (zoned := replace(options, timezone=stated)).zone()
            return zoned, None
        except FormatError:
            pass
    if stated or _ABBREVIATED.search(heading):
        return options, (
            f"the header {quote(heading)} names a zone that is not clear: "
            "give --timezone, as Europe/Berlin or +01:00"
        )
    return options, None
