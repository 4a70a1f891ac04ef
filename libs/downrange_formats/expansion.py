"""How large an Arrow array's values are once each stands alone.

Dictionaries, runs and views let a few bytes stand for a large value many times over. The sizes
here come from offsets and indexes alone, and are counted as the sample store counts them. They
need only `validate()`, and not the full check, which itself visits every repeat.
"""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from downrange_formats.errors import FormatError
from downrange_formats.limits import MAX_UNPACKED_BYTES

Sizes = NDArray[np.float64]
_MEMBER_BYTES, _NUMBER_BYTES = 16, 24
_VIEWS = (pa.string_view(), pa.binary_view())
_TEXTS = (pa.string(), pa.binary()), (pa.large_string(), pa.large_binary())
TOO_LARGE = f"the values unpack to over {MAX_UNPACKED_BYTES:,} bytes, which is the limit"


def expanded_size(array: pa.Array) -> float:
    """In bytes. Plain numbers, text and bytes are as large as they look, and count as 0."""
    kind = array.type
    if isinstance(kind, pa.JsonType) and kind.storage_type not in _VIEWS:
        return _json_size(array.storage)
    if (
        kind.num_fields
        or kind in _VIEWS
        or isinstance(kind, pa.BaseExtensionType | pa.DictionaryType)
    ):
        return float(sizes(array).sum())
    return 0


def sizes(array: pa.Array) -> Sizes:
    """Of each value; a null has none."""
    if isinstance(array, pa.ExtensionArray):
        return sizes(array.storage)
    if len(array) - array.null_count > MAX_UNPACKED_BYTES // _MEMBER_BYTES:
        raise FormatError(TOO_LARGE)
    if len(array) == array.null_count:
        return np.zeros(len(array))
    found = _sizes(array)
    if array.null_count:
        bits = np.unpackbits(np.frombuffer(array.buffers()[0], np.uint8), bitorder="little")
        found *= bits[array.offset : array.offset + len(array)]
    return found


def _sizes(array: pa.Array) -> Sizes:
    kind, types = array.type, pa.types
    if types.is_dictionary(kind):
        return _pick(sizes(array.dictionary), array.indices.fill_null(0).to_numpy())
    if types.is_run_end_encoded(kind):
        rows = np.arange(array.offset, array.offset + len(array))
        return _pick(sizes(array.values), array.run_ends.to_numpy().searchsorted(rows, "right"))
    if types.is_union(kind):
        return _union_sizes(array)
    if types.is_struct(kind):
        names = sum(_MEMBER_BYTES + len(each.name) for each in kind)
        found = np.full(len(array), float(_MEMBER_BYTES + names))
        for number in range(kind.num_fields):
            found += sizes(array.field(number))
        return found
    if kind.num_fields:
        return _list_sizes(array)
    if kind in _VIEWS:
        return _MEMBER_BYTES + _positive(_words(array, np.int32, 4)[: len(array)])
    for kinds, word in zip(_TEXTS, (np.int32, np.int64), strict=True):
        if kind in kinds:
            lengths = np.diff(_words(array, word, 1)[: len(array) + 1])
            return _MEMBER_BYTES + _positive(lengths)
    is_bytes = types.is_fixed_size_binary(kind)
    return np.full(
        len(array), _MEMBER_BYTES + kind.byte_width if is_bytes else _NUMBER_BYTES, float
    )


def _list_sizes(array: pa.Array) -> Sizes:
    kind, members = array.type, array.values
    if pa.types.is_fixed_size_list(kind):
        starts = np.arange(array.offset, array.offset + len(array)) * kind.list_size
        stops = starts + kind.list_size
    elif pa.types.is_list_view(kind) or pa.types.is_large_list_view(kind):
        starts = array.offsets.to_numpy().astype(np.int64)
        stops = starts + array.sizes.to_numpy()
    else:
        starts, stops = array.offsets.to_numpy()[:-1], array.offsets.to_numpy()[1:]
    if pa.types.is_map(kind):
        # Its entries become the keys and values of one object.
        each = sizes(members.field(0)) + sizes(members.field(1))
    else:
        each = sizes(members)
    before = np.zeros(len(each) + 1)
    np.cumsum(np.maximum(each, _MEMBER_BYTES, out=each), out=before[1:])
    return _MEMBER_BYTES + np.abs(_pick(before, stops) - _pick(before, starts))


def _union_sizes(array: pa.Array) -> Sizes:
    found, codes = np.zeros(len(array)), array.type_codes.to_numpy()
    rows = array.offsets.to_numpy() if array.type.mode == "dense" else np.arange(len(array))
    for number, code in enumerate(array.type.type_codes):
        found[codes == code] = _pick(sizes(array.field(number)), rows[codes == code])
    return found


def _json_size(texts: pa.Array) -> float:
    """Each comma, and each opening bracket, stands for one more member."""
    data = np.frombuffer(texts.buffers()[2] or b"", np.uint8)
    counts = (sum(np.count_nonzero(data == each) for each in marks) for marks in (b",", b"[{"))
    return _MEMBER_BYTES * float(max(counts))


def _words(array: pa.Array, word: type, step: int) -> NDArray[np.int64]:
    buffer = array.buffers()[1]
    count = buffer.size // np.dtype(word).itemsize
    return np.frombuffer(buffer, word, count)[array.offset * step :: step]


def _positive(lengths: NDArray[np.int64]) -> Sizes:
    # A damaged length must not make up for a large one.
    found: Sizes = np.abs(lengths.astype(float))
    return found


def _pick(found: Sizes, places: NDArray[np.int64]) -> Sizes:
    # A place that is out of range is left for the full check to refuse.
    return found.take(places.astype(np.int64), mode="clip") if len(found) else np.zeros(len(places))
