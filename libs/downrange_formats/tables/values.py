"""Python values, from JSON or from Parquet's nested columns, as typed arrays."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import jiter
import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc

from downrange_formats.errors import FormatError, quote
from downrange_formats.limits import MAX_NESTING
from downrange_formats.tables.batches import BadRow
from downrange_formats.tables.cells import only, split_integers

_KINDS = {type(None): 0, int: 1, float: 2, bool: 3, str: 4, dict: 5, list: 5}


def typed(values: Sequence[Any]) -> list[pa.Array]:
    """An array for each type that occurs, as long as `values`."""
    kinds = np.fromiter(map(_KINDS.__getitem__, map(type, values)), np.int8, len(values))
    objects = np.fromiter(values, object, len(values))
    parts = []
    for kind, arrow in enumerate((pa.int64(), pa.float64(), pa.bool_(), pa.string(), None), 1):
        if (mine := kinds == kind).any():
            chosen = np.where(mine, objects, None).tolist()  # type: ignore[call-overload]
            try:
                parts.append(as_json(chosen) if arrow is None else pa.array(chosen, arrow))
            except OverflowError:
                for row, value in enumerate(chosen):
                    if value is not None and not -(2**63) <= value < 2**64:
                        cause = f"the integer {quote(value)} does not fit 64 bits: make it text"
                        raise BadRow(row, cause) from None
                parts += split_integers(chosen)
    return parts


def as_json(values: Sequence[Any]) -> pa.Array:
    texts = []
    for row, value in enumerate(values):
        try:
            texts.append(None if value is None else _encode(value))
        except FormatError as error:
            raise BadRow(row, error.cause) from None
    return pa.ExtensionArray.from_storage(pa.json_(), pa.array(texts, pa.string()))


def parse_json(texts: Sequence[str | None]) -> list[pa.Array]:
    values = []
    for row, text in enumerate(texts):
        try:
            values.append(jiter.from_json((text or "null").encode(), catch_duplicate_keys=True))
        except ValueError as error:
            raise BadRow(row, f"{quote(text)} is not valid JSON: {str(error)[:200]}") from None
    return typed(values)


def exported_objects(text: pa.Array) -> pa.Array:
    """The cells that hold a JSON object or list, which is how our export writes those."""
    likely = only(text, pc.match_substring_regex(text, r"^[\[{]"))
    if likely.null_count == len(likely):
        return pa.nulls(len(text), pa.json_())
    return as_json([cell and _decode(cell) for cell in likely.to_pylist()])


def _decode(cell: str) -> Any:
    with suppress(ValueError):
        return jiter.from_json(cell.encode(), catch_duplicate_keys=True)
    return None


def _encode(value: Any) -> bytes:
    _check(value, MAX_NESTING)
    try:
        return orjson.dumps(value, default=str)
    except TypeError as error:
        raise FormatError(f"the value {quote(value)} cannot be stored: {error}") from None


def _check(value: Any, levels: int) -> None:
    if isinstance(value, dict | list | tuple):
        if not levels:
            raise FormatError(f"the value is nested more than {MAX_NESTING} deep")
        for inner in value.values() if isinstance(value, dict) else value:
            _check(inner, levels - 1)
    elif isinstance(value, bytes) or (isinstance(value, float) and value - value != 0):
        raise FormatError(f"{quote(value)} cannot stand inside an object or a list")
