"""What only all the cells of a channel can show: hexadecimal, and numbers with a unit."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from downrange_formats.errors import quote
from downrange_formats.tables.findings import Findings

_DIGITS = r"(?:\d[\d.,]*|\.\d+)"
_GAP = "[ \xa0\u202f]?"
_UNIT = "[A-Za-z%°µμΩ℃℉][A-Za-z%°µμΩ/²³^*·0-9]{0,11}"
_DRESSED = (
    rf"(?P<number>[-+\x{{2212}}]?{_DIGITS}(?:[eE][-+]?\d+)?){_GAP}(?P<unit>{_UNIT})"
    rf"|\((?P<bracketed>{_DIGITS})\)|(?P<trailed>{_DIGITS})-"
)
_NUMBER = rf"^[-+]?{_DIGITS}([eE][-+]?\d+)?$"
_HEX = "[0-9a-fA-F]*"
_PLAIN_HEX = r"^(0|[1-9]\d*)([eE]\d{1,2})?$"
# Other letters after a number may as well make a label, as in 3D or 2nd.
_KNOWN = re.compile(
    r"[nuµμmckMG]?(V|A|W|Wh|Ah|Hz|Pa|N|Nm|J|m|g|s|bar|Ω|[oO]hms?|bps|m/s(\^?2|²)?)|[KMG]i?B|hPa|%"
    r"|%RH|°?[CF]|K|[°℃℉]|deg[CF]?|deg/s|°/s|rad(/s)?|dB[mWi]?|rpm|RPM|psi[ag]?|ppm|ft(/s)?|lbf?"
    r"|mph|km/h|kt|[mµu]T|lx|lux|min|VDC|VAC"
)


@dataclass(slots=True)
class _Tally:
    cells: int = 0
    hexadecimal: int = 0
    lettered: int = 0
    """Cells of hexadecimal digits that have a letter."""
    plain: int = 0
    """Cells of hexadecimal digits that are also numbers."""
    dressed: int = 0
    units: set[str] = field(default_factory=set)


@dataclass(slots=True)
class Kinds:
    """Channels that stay text, and those whose cells lose their unit or their odd minus."""

    text: set[str] = field(default_factory=set)
    undressed: dict[str, str] = field(default_factory=dict)


def may_have_kinds(block: bytes, delimiter: str) -> bool:
    """A quick check, so that most files need not be parsed twice."""
    edge = rf'[\r\n"\x{ord(delimiter):02x}]'
    letter = "[A-DF-Za-df-z%°µμΩ℃℉]"
    dressed = rf"[-+\x{{2212}}]?{_DIGITS}([eE][-+]?\d+)?{_GAP}{letter}[^\s\x{ord(delimiter):02x}]*"
    hexadecimal = rf"{_HEX}[a-fA-F]{_HEX}"
    pattern = rf"(^|{edge}) *({hexadecimal}|{dressed}|\({_DIGITS}\)|{_DIGITS}-) *{edge}"
    return bool(pc.match_substring_regex(pa.scalar(block, pa.string()), pattern).as_py())


def survey_kinds(
    whole: Iterable[tuple[pa.Array, pa.Array]], is_loose: bool, findings: Findings
) -> Kinds:
    """`whole` gives trimmed cells, and the channel of each."""
    tallies: dict[str, _Tally] = defaultdict(_Tally)
    for cells, channels in whole:
        _count(tallies, cells, channels)
    kinds, doubted = Kinds(), defaultdict(list)
    for name, seen in tallies.items():
        is_hex = seen.hexadecimal == seen.cells > seen.plain and seen.lettered > 0
        unit = min(seen.units, default="")
        is_clear = seen.dressed == seen.cells and bool(_KNOWN.fullmatch(unit))
        if len(seen.units) > 1 and not is_hex:
            if all(map(_KNOWN.fullmatch, seen.units)):
                doubted["mixed"].append(name)
        elif seen.dressed and len(seen.units) < 2 and (is_loose or (is_clear and not is_hex)):
            kinds.undressed[name] = unit
            doubted["undressed"] += [name] * (not is_loose)
        else:
            kinds.text |= {name} if is_hex else set()
            is_likely = 2 * seen.dressed > seen.cells or (seen.dressed and not unit)
            doubted["loose"] += [name] * bool(is_likely and len(seen.units) < 2)
    for topic, names in doubted.items():
        if names:
            listed = ", ".join(map(quote, names[:8])) + " …" * (len(names) > 8)
            findings.warn(topic, _WARNINGS[topic].format(listed))
    return kinds


_WARNINGS = {
    "undressed": "Every cell of {} is a number with one unit, and is stored as that number. "
    "To keep a column as it is written, give --text COLUMN.",
    "loose": "Cells of {} look like numbers with a unit, or with an odd minus, and are kept as "
    "text. To store them as numbers, give --loose-numbers.",
    "mixed": "The cells of {} have different units, and are kept as text. Export the values "
    "unformatted, or give --text COLUMN if they are text.",
}


def _count(tallies: dict[str, _Tally], cells: pa.Array, channels: pa.Array) -> None:
    is_hex = pc.match_substring_regex(cells, f"^{_HEX}$")
    parts = _parts(cells)
    unit = parts.field("unit")
    table = pa.table(
        {
            "channel": channels,
            "cells": cells.is_valid(),
            "hexadecimal": is_hex,
            "lettered": pc.and_(is_hex, pc.invert(pc.ascii_is_decimal(cells))),
            "plain": pc.match_substring_regex(cells, _PLAIN_HEX),
            "dressed": parts.is_valid(),
            "unit": pc.if_else(parts.is_valid(), unit, ""),
        }
    )
    counted = table.column_names[1:-1]
    groups = table.group_by(["channel", "unit"], use_threads=False)
    for row in groups.aggregate([(name, "sum") for name in counted]).to_pylist():
        if row["channel"] is not None:
            tally = tallies[row["channel"]]
            for name in counted:
                setattr(tally, name, getattr(tally, name) + (row[f"{name}_sum"] or 0))
            if row["unit"] and len(tally.units) < 8:
                tally.units.add(row["unit"])


def _parts(cells: pa.Array) -> pa.Array:
    """Null for a cell that is not a number in some dress."""
    likely = pc.and_not(
        pc.match_substring_regex(cells, f"^(?:{_DRESSED})$"),
        pc.match_substring_regex(cells, _NUMBER),
    )
    return pc.extract_regex(pc.if_else(likely, cells, None), f"^(?:{_DRESSED})$")


def undress(cells: pa.Array) -> pa.Array:
    """`61.5F` as `61.5`, and `(3)` and `3-` as `-3`. Other cells stay."""
    parts = _parts(cells)
    number, bracketed, trailed = map(parts.field, ("number", "bracketed", "trailed"))
    negative = pc.binary_join_element_wise("-", bracketed, trailed, "")
    return pc.if_else(parts.is_valid(), pc.if_else(pc.equal(number, ""), negative, number), cells)
