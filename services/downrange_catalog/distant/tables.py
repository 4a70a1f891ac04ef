"""A list of products from a user's CSV."""

import re
from fractions import Fraction

from downrange.pass_messages import MOST_LISTED, ListEntry
from downrange_formats.errors import FormatError, quote
from downrange_formats.sizes import parse_size
from downrange_formats.small_tables import Row, read_rows
from downrange_formats.times import parse_time
from downrange_runtime.errors import RefusedError
from downrange_runtime.validation import validate

_COLUMNS = {
    "file": "file(?:name)?|name|path|product",
    "size": "(?:file)?size(?:bytes)?|bytes",
    "priority": "prio(?:rity)?",
    "id": "(?:container)?id|container",
    "time": "time(?:utc)?|created",
    "state": "state|status",
}
# F Prime's names for them.
_STATES = {"untransmitted": "pending", "transmitted": "sent"}


def read_table(text: str) -> list[ListEntry]:
    try:
        return list(map(_entry, read_rows(text, _COLUMNS, ("file", "size"), MOST_LISTED)))
    except FormatError as error:
        raise RefusedError(f"The table cannot be read: {error}", code="invalid") from None


def _entry(row: Row) -> ListEntry:
    if row.cells.get("file", "").lower().rstrip(":") in ("total", "totals", "sum"):
        raise FormatError("a total is no product: remove that row", line=row.line)
    fields = {
        "file": row.require("file", lambda path: re.split(r"[/\\]", path)[-1]),
        "size": row.require("size", row.with_unit("size", _size)),
        "priority": row.get("priority", _whole),
        "id": row.get("id", _whole),
        "time": row.get("time", parse_time),
        "state": row.get("state", lambda text: _STATES.get(text.lower(), text.lower())),
    }
    given = {name: value for name, value in fields.items() if value is not None}
    return validate(ListEntry, given, f"line {row.line} of the table")


def _size(text: str) -> int:
    text = re.sub(r"\s*(?:[bB]ytes?|(?<=[0-9 ])B)$", "", text)
    return _whole(text, " of bytes") if text[-1:].isdigit() else parse_size(text)


def _whole(text: str, of: str = "") -> int:
    """Spreadsheets write `10.0` and `1.2E+06`. But `48.000` may have a mark for thousands."""
    if re.fullmatch("0[xX][0-9a-fA-F]{1,16}", text):
        return int(text, 16)
    is_number = re.fullmatch(r"[0-9]{1,20}(\.0{1,2}|(\.[0-9]{1,20})?[eE]\+?[0-9]{1,2})?", text)
    if not is_number or (number := Fraction(text)).denominator != 1:
        raise FormatError(f"{quote(text)} is not a whole number{of} from 0 up")
    return int(number)
