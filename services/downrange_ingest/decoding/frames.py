"""From frames, whether they were sent as Arrow or decoded from packets, to samples."""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from downrange_formats.errors import FormatError, quote
from downrange_formats.frames import SCHEMA_KEY, count_samples, is_time
from downrange_formats.limits import MAX_VALUE_BYTES
from downrange_ingest.decoding.checks import OUT_OF_RANGE, check_count, check_value, parse_json
from downrange_runtime.validation import Strict, validate
from downrange_telemetry import values
from downrange_telemetry.layout import Ints
from downrange_telemetry.samples import NO_END, Samples
from downrange_telemetry.values import BOOL, BYTES, FLOAT, INT, TEXT, UINT, Kinds

_TEXTS = (pa.string(), pa.large_string(), pa.string_view())
_BLOBS = (pa.binary(), pa.large_binary(), pa.binary_view())
_FAULTS = (FormatError, pa.ArrowException, KeyError, ValueError, OverflowError)
_SHORT_ROWS, _SHORT_COLUMNS, _SHORT_SCHEMA_BYTES = 16, 1_000, 2**18
_BEG = pa.field("beg", pa.int64())
_PLAIN = {pa.int64(), pa.uint64(), pa.float64(), pa.float32(), pa.bool_(), pa.string(), pa.binary()}
_PLAIN |= {pa.int8(), pa.int16(), pa.int32(), pa.uint8(), pa.uint16(), pa.uint32()}


class _Hint(Strict):
    type: str | None = None
    units: str | None = None
    labels: dict[str, str] | None = None
    description: str | None = None


def decode_frames(frames: Sequence[pa.Table]) -> tuple[Samples, dict[str, bytes]]:
    """The samples, and what the columns' metadata says of each channel."""
    if len(frames) == 1 and (decoded := decode_short(frames[0])):
        return decoded
    check_count(sum(map(count_samples, frames)))
    numbers: dict[str, int] = {}
    hints: dict[str, bytes] = {}
    pool: list[Any] = []
    owners, parts = [], []
    for frame in frames:
        columns = list(zip(frame.schema, frame.columns, strict=True))
        beg, end = _times([(field.name, column) for field, column in columns if is_time(field)])
        for field, column in columns:
            if is_time(field):
                continue
            try:
                if hint := (field.metadata or {}).get(SCHEMA_KEY):
                    hints[field.name] = checked_hint(hint)
                present, kind, bits = _values(column.combine_chunks(), pool)
            except _FAULTS as error:
                raise FormatError(str(error)[:300], column=quote(field.name)) from None
            owners.append(numbers.setdefault(field.name, len(numbers)))
            parts.append((beg[present], end[present], kind, bits))
    if not parts:
        return Samples.empty(), hints
    chn = np.repeat(owners, [len(each[0]) for each in parts])
    beg, end, kind, bits = (np.concatenate(column) for column in zip(*parts, strict=True))
    return Samples(list(numbers), chn, beg, end, kind, bits, pool), hints


class _Shape(NamedTuple):
    names: list[str]
    hints: dict[str, bytes]
    alike: list[list[int]]
    """The numbers of the channels, grouped by type."""


def decode_short(frame: pa.Table) -> tuple[Samples, dict[str, bytes]] | None:
    """The fast path for a few live rows, whose columns cost more than its values.

    None unless the frame is as plain as a packet's. Whatever is wrong with it is then found anew.
    """
    if not 0 < len(frame) <= _SHORT_ROWS or frame.num_columns > _SHORT_COLUMNS:
        return None
    schema = frame.schema.serialize().to_pybytes()
    if len(schema) > _SHORT_SCHEMA_BYTES or not (shape := _shape(schema)):
        return None
    [batch], rows = frame.combine_chunks().to_batches(), len(frame)
    times, *columns = batch.columns
    kind, bits = (np.empty((len(columns), rows), each) for each in (np.uint8, np.int64))
    pool: list[Any] = []
    for numbers in shape.alike:
        together = pa.concat_arrays([columns[number] for number in numbers])
        if together.null_count or times.null_count:
            return None
        kind[numbers], bits[numbers] = (each.reshape(-1, rows) for each in _pack(together, pool))
    chn, beg = np.arange(len(columns)).repeat(rows), np.tile(times.to_numpy(), len(columns))
    end = np.full(len(chn), NO_END)
    return Samples(shape.names, chn, beg, end, kind.ravel(), bits.ravel(), pool), shape.hints


@lru_cache(maxsize=128)
def _shape(packed: bytes) -> _Shape | None:
    fields = list(pa.ipc.read_schema(pa.py_buffer(packed)))
    names, alike, hints = [each.name for each in fields[1:]], defaultdict(list), {}
    if not names or len(set(names)) < len(names) or not fields[0].equals(_BEG, True):
        return None
    for number, field in enumerate(fields[1:]):
        if is_time(field) or field.type not in _PLAIN:
            return None
        alike[field.type].append(number)
        try:
            if hint := (field.metadata or {}).get(SCHEMA_KEY):
                hints[field.name] = checked_hint(hint)
        except _FAULTS:
            return None
    return _Shape(names, hints, list(alike.values()))


@lru_cache(maxsize=4096)
def checked_hint(hint: bytes) -> bytes:
    if len(hint) > MAX_VALUE_BYTES:
        raise FormatError(f"its metadata is over {MAX_VALUE_BYTES:,} bytes")
    check_value(parsed := parse_json(hint))
    return (
        validate(_Hint, parsed, "a column's metadata").model_dump_json(exclude_none=True).encode()
    )


def _times(columns: list[tuple[str, pa.ChunkedArray]]) -> tuple[Ints, Ints]:
    found = dict(columns)
    if "beg" not in found or len(found) < len(columns):
        raise FormatError("an Arrow table needs one column `beg`, and at most one `end`")
    if found["beg"].null_count:
        raise FormatError("a time is null", column="'beg'")
    times = {"end": np.full(len(found["beg"]), NO_END)}
    for name, column in found.items():
        try:
            given = _microseconds(column.combine_chunks())
            if pc.any(pc.equal(given, NO_END)).as_py():
                raise FormatError(f"a time {OUT_OF_RANGE}")
            times[name] = given.fill_null(NO_END).to_numpy()
        except _FAULTS as error:
            raise FormatError(str(error)[:300], column=quote(name)) from None
    return times["beg"], times["end"]


def _microseconds(array: pa.Array) -> pa.Array:
    kind = array.type
    if getattr(kind, "unit", None) == "ns":
        floored = array.cast(pa.int64()).fill_null(0).to_numpy() // 1000
        return pa.array(floored, mask=array.is_null().to_numpy(zero_copy_only=False))
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        array = array.cast(pa.timestamp("us", getattr(kind, "tz", None)))
    elif pa.types.is_temporal(kind):
        array = array.cast(pa.duration("us") if pa.types.is_duration(kind) else pa.time64("us"))
    elif not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_null(kind)):
        raise FormatError(f"a time must be a timestamp or whole microseconds, not {kind}")
    return array.cast(pa.int64())


def _values(array: pa.Array, pool: list[Any]) -> tuple[Ints | slice, Kinds, Ints]:
    """The rows that have a sample, and their values."""
    present: Any = slice(None)
    if pa.types.is_dictionary(array.type):
        rows, kind, bits = _values(array.dictionary, pool)
        # One more place than there are entries stands for a null index.
        place = np.full(len(array.dictionary) + 1, -1)
        place[:-1][rows] = np.arange(len(kind))
        chosen = place[array.indices.cast(pa.int64()).fill_null(-1).to_numpy()]
        present = np.flatnonzero(chosen >= 0)
        return present, kind[chosen[present]], bits[chosen[present]]
    if array.null_count:
        present = np.flatnonzero(array.is_valid().to_numpy(zero_copy_only=False))
        if array.type in (pa.string_view(), pa.binary_view()):
            array = array.cast(pa.large_string() if array.type in _TEXTS else pa.large_binary())
        array = array.drop_null()
    return present, *_pack(array, pool)


def _pack(array: pa.Array, pool: list[Any]) -> tuple[Kinds, Ints]:
    def all_of(kind: int, bits: Any) -> tuple[Kinds, Ints]:
        return np.full(len(array), kind, np.uint8), bits

    kind = array.type
    if pa.types.is_floating(kind):
        with np.errstate(invalid="ignore"):
            return all_of(FLOAT, array.to_numpy().astype(np.float64, copy=False).view(np.int64))
    if kind == pa.uint64():
        bits = array.to_numpy().view(np.int64)
        return np.where(bits < 0, UINT, INT).astype(np.uint8), bits
    if pa.types.is_integer(kind):
        return all_of(INT, array.to_numpy().astype(np.int64, copy=False))
    if pa.types.is_boolean(kind):
        return all_of(BOOL, array.to_numpy(zero_copy_only=False).astype(np.int64))
    if pa.types.is_temporal(kind):
        return all_of(INT, _microseconds(array).to_numpy())
    if pa.types.is_decimal(kind):
        return _pack_plain(list(map(float if kind.scale > 0 else int, array.to_pylist())), pool)
    if kind in _TEXTS or kind in _BLOBS:
        encoded = array.dictionary_encode()
        bits = encoded.indices.to_numpy().astype(np.int64) + len(pool)
        pool += encoded.dictionary.to_pylist()
        return all_of(TEXT if kind in _TEXTS else BYTES, bits)
    if isinstance(kind, pa.JsonType):
        return _pack_plain([parse_json(each.encode()) for each in array.to_pylist()], pool)
    return _pack_plain(array.to_pylist(maps_as_pydicts="strict"), pool)


def _pack_plain(plain: list[Any], pool: list[Any]) -> tuple[Kinds, Ints]:
    for value in plain:
        if value is None:
            raise FormatError("a value is the JSON null; make it an Arrow null for no sample")
        check_value(value)
    return values.pack(plain, pool)
