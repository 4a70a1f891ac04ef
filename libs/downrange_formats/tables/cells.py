"""Cells of text as values. Each cell gets its own type, whatever its neighbours are."""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from downrange_formats.tables.batches import refuse

# A byte-order mark turns up inside joined files, and NULs and a Ctrl-Z as padding.
PADDING = " \t\r\n\xa0\u202f\u3000\ufeff\x00\x1a"

_GAP = "[ '\u2019\xa0\u202f\u2009]"
_LEAD = r"^[+-]?[1-9]\d{0,2}"
_EXPONENT = r"([eE][+-]?\d+)?"
_INTEGER = r"^[+-]?(0|[1-9]\d*)$"
_FLOAT = rf"^[+-]?((\d+\.\d*|\.\d+){_EXPONENT}|(0|[1-9]\d*)[eE][+-]?\d+|(?i:nan|inf|infinity))$"
_SPACED = rf"{_LEAD}({_GAP}\d{{3}})+"
_WITH_POINT = rf"{_LEAD}(,\d{{3}})+(\.\d+)?$|{_SPACED}(\.\d+)?$"
_WITH_COMMA = rf"^[+-]?\d+,\d+{_EXPONENT}$|{_LEAD}(\.\d{{3}})+(,\d+)?$|{_SPACED}(,\d+)?$"
_EITHER = rf"{_LEAD}[.,]\d{{3}}$"
_IN_ANY_SCRIPT = "^[-+\uff0d\uff0b]?\\p{Nd}[\\p{Nd}.,\uff0e\uff0c]*$"
_SHOWS = {
    ".": rf"^[+-]?\d*\.\d+{_EXPONENT}$|{_LEAD}(,\d{{3}})+(\.\d+|,\d{{3}})$|{_SPACED}\.\d+$",
    ",": rf"^[+-]?\d+,\d+{_EXPONENT}$|({_LEAD}(\.\d{{3}})+|{_SPACED}),\d+$",
}


@dataclass(frozen=True, slots=True)
class NumberFormat:
    """How a file writes numbers: its decimal mark if known, and a pattern of ambiguous cells."""

    decimal: str | None = None
    doubtful: str | None = None


def survey_numbers(whole: Iterable[pa.Array], delimiter: str) -> NumberFormat:
    """Infer the format from all the cells of a file that has commas in its numbers."""
    shown: set[str] = set()
    for cells in whole:
        cells = in_ascii(pc.utf8_trim(cells, PADDING))
        for mark in _SHOWS.keys() - shown:
            found = cells.filter(pc.match_substring_regex(cells, _SHOWS[mark]))
            if pc.any(pc.invert(pc.match_substring_regex(found, _EITHER))).as_py():
                shown.add(mark)
    if not shown:
        return NumberFormat(".", rf"{_LEAD},\d{{3}}$")
    if len(shown) == 1:
        return NumberFormat(shown.pop())
    # A semicolon delimiter suggests decimal commas. Otherwise, 1,2 beside 1.5 may be a list.
    return NumberFormat(",", _EITHER) if delimiter == ";" else NumberFormat(".", _SHOWS[","])


def trim(cells: pa.Array) -> pa.Array:
    """Without padding, and null where nothing is left."""
    cells = pc.utf8_trim(cells, PADDING)
    return only(cells, pc.not_equal(pc.binary_length(cells), 0))


def only(values: pa.Array, mask: pa.Array) -> pa.Array:
    if mask.true_count + values.null_count == len(values) and mask.false_count == 0:
        return values
    return pc.if_else(mask, values, pa.scalar(None, values.type))


def read_values(cells: pa.Array, numbers: NumberFormat) -> list[pa.Array]:
    """An array for each type that occurs, as long as `cells`. Text, if any, comes last."""
    plain = _respell(cells, numbers)
    is_integer = pc.match_substring_regex(plain, _INTEGER)
    parts = _integers(only(plain, is_integer)) if is_integer.true_count else []
    rest = only(plain, pc.invert(is_integer))
    is_float = pc.match_substring_regex(rest, _FLOAT)
    if is_float.true_count:
        floats = only(rest, is_float).cast(pa.float64())
        if (infinite := pc.is_inf(floats)).true_count:
            # 12E456 is a serial number, not infinity.
            overflowed = pc.and_(infinite, pc.match_substring_regex(rest, r"\d"))
            floats = only(floats, pc.invert(overflowed))
        parts.append(floats)
    text = cells
    if sum(len(part) - part.null_count for part in parts) == len(cells) - cells.null_count:
        return parts
    for part in parts:
        text = only(text, part.is_null())
    truth = pc.index_in(pc.ascii_lower(text), pa.array(["false", "true"]))
    return [*parts, truth.cast(pa.bool_()), only(text, truth.is_null())]


def _respell(cells: pa.Array, numbers: NumberFormat) -> pa.Array:
    """Numbers with a plain minus, a decimal point and no thousands separators."""
    plain = in_ascii(cells, digits=numbers.decimal is not None)
    if numbers.doubtful:
        refuse(
            pc.match_substring_regex(plain, numbers.doubtful),
            cells,
            "the file does not show whether {} has a decimal mark: "
            "give --decimal , or --decimal . to say which mark it uses",
        )
    if numbers.decimal is None:
        return plain
    comma = numbers.decimal == ","
    written = pc.match_substring_regex(plain, _WITH_COMMA if comma else _WITH_POINT)
    if not written.true_count:
        return plain
    bare = pc.replace_substring_regex(only(plain, written), f"{_GAP}|[{'.' if comma else ','}]", "")
    return pc.coalesce(pc.replace_substring(bare, ",", "."), plain)


def in_ascii(cells: pa.Array, digits: bool = True) -> pa.Array:
    """With a plain minus, and with plain digits for full-width ones and other scripts'."""
    if not (is_other := pc.invert(pc.string_is_ascii(cells))).true_count:
        return cells
    cells = pc.replace_substring(cells, "\u2212", "-")
    is_other = pc.match_substring_regex(only(cells, is_other), _IN_ANY_SCRIPT).fill_null(False)
    if not (digits and is_other.true_count):
        return cells
    narrow = (unicodedata.normalize("NFKC", each) for each in cells.filter(is_other).to_pylist())
    plain = ["".join(str(unicodedata.decimal(c, c)) for c in each) for each in narrow]
    return pc.replace_with_mask(cells, is_other, pa.array(plain, cells.type))


def _integers(cells: pa.Array) -> list[pa.Array]:
    cells = pc.ascii_ltrim(cells, "+")
    try:
        return [cells.cast(pa.int64())]
    except pa.ArrowInvalid:
        # What fits no 64-bit type stays text, which keeps every digit.
        return split_integers([int(c) if c and len(c) <= 20 else None for c in cells.to_pylist()])


def split_integers(values: list[int | None]) -> list[pa.Array]:
    """Signed where that is enough, unsigned above it, and null where neither is."""
    return [
        pa.array([v if v is not None and low <= v < high else None for v in values], kind)
        for low, high, kind in ((-(2**63), 2**63, pa.int64()), (2**63, 2**64, pa.uint64()))
    ]
