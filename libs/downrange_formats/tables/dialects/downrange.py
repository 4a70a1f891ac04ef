"""Our own CSV: the long table of `telemetry fetch`, and the wide one of `archive export`.

Two things are told by quotes alone, so that other programs read the cells that they always have.
`""` is empty text. And if the header has `beg,"end"`, all text is in quotes, and bytes are not.
"""

import base64
import re
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from downrange_formats.errors import quote
from downrange_formats.formulas import guard_value, unguard, unguard_values
from downrange_formats.tables.batches import BadRow
from downrange_formats.tables.cells import PADDING, NumberFormat, only, read_values, trim
from downrange_formats.tables.dialects.habits import Habits
from downrange_formats.tables.records import Dialect
from downrange_formats.tables.roles import is_channel_name
from downrange_formats.tables.values import exported_objects

_LONG = (["channel", "beg", "end", "val"], ["channel", "beg", "end", "val", "min", "max"])
# `archive export` quotes its names, which tells it from most files that have the same columns.
_WIDE = b'"beg","end",'
_WITH_BYTES = b'channel,beg,"end",val', b'beg,"end",'
_QUOTED = rb'"(?>[^"]++|"")*+"'
_BARE_BASE64 = re.compile(_QUOTED + rb"|(?<=,)(?!\d++,)('?[A-Za-z0-9+/]++=*|')(?=[,\r\n])")
# Before a cell of bytes. No text begins so, because a leading `=` is guarded.
_BYTES = "=base64:"


def habits(names: Sequence[str], first_line: bytes) -> Habits | None:
    has_bytes = first_line.startswith(_WITH_BYTES)
    rewrite = _mark_bytes if has_bytes else _mark_empty_text
    if names in _LONG:
        # Programs that quote everything write `""` for no value.
        is_ours = first_line.startswith(b"channel")
        return Habits("Downrange", is_guarded=True, rewrite=rewrite if is_ours else bytes)
    if not (has_bytes or first_line.startswith(_WIDE)):
        return None
    if any(map(is_channel_name, names)) and {"val", "value"} & set(names):
        return None  # A long table from a program that quotes everything.
    # The padding of a channel's name belongs to it.
    written = next(Dialect(",").reader(first_line.decode(errors="replace").encode()))
    if [each.strip(PADDING) for each in written] == names:
        names = written
    names = unguard(pa.array(names)).to_pylist()
    return Habits("Downrange", names, layout="wide", is_guarded=True, rewrite=rewrite)


def _mark_empty_text(records: bytes) -> bytes:
    if b',""' not in records:
        return records
    # A program that quotes even its times writes `""` for no value.
    if records.startswith(b'"') and re.match(_QUOTED + b',"', records):
        return records
    return re.sub(_QUOTED, lambda cell: b"'" if cell[0] == b'""' else cell[0], records)


def _mark_bytes(records: bytes) -> bytes:
    def marked(found: re.Match[bytes]) -> bytes:
        # Base64 that could be a number or a boolean has an apostrophe.
        cell = found[1] and found[1].decode()
        is_bytes = cell and guard_value(cell.removeprefix("'")) == cell
        return _BYTES.encode() + found[1].removeprefix(b"'") if is_bytes else found[0]

    return _mark_empty_text(_BARE_BASE64.sub(marked, records))


def read_guarded(written: pa.Array, numbers: NumberFormat) -> list[pa.Array]:
    parts = read_values(trim(written), numbers)
    if parts and parts[-1].type == pa.string():
        objects, is_bytes = exported_objects(parts[-1]), pc.starts_with(written, _BYTES)
        is_text = pc.and_not(pc.and_(parts[-1].is_valid(), objects.is_null()), is_bytes)
        parts[-1:] = [objects, unguard_values(only(written, is_text))]
        if is_bytes.true_count:
            parts.append(_decoded(only(written, is_bytes).to_pylist()))
    return parts


def _decoded(cells: Sequence[str | None]) -> pa.Array:
    values = []
    for row, cell in enumerate(cells):
        text = cell and cell.removeprefix(_BYTES)
        try:
            values.append(None if text is None else base64.b64decode(text, validate=True))
        except ValueError:
            cause = f"{quote(text)} is not base64: in this export, text needs quotes"
            raise BadRow(row, cause) from None
    return pa.array(values, pa.binary())
