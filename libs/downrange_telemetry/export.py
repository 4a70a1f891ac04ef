"""Fetched samples as JSON, CSV and Arrow, written a part at a time."""

import re
from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
import orjson
import pyarrow as pa

from downrange import wire
from downrange.messages import ARROW
from downrange_formats.formulas import guard, guard_value
from downrange_runtime.errors import DownrangeError
from downrange_telemetry import values
from downrange_telemetry.channels import NEGATIVE, WIDE, kinds_of
from downrange_telemetry.reader import Series
from downrange_telemetry.samples import Samples, run_heads
from downrange_telemetry.values import BOOL, BYTES, FLOAT, INT, TEXT, UINT

MEDIA_TYPES = {
    "json": "application/json",
    "csv": "text/csv; charset=utf-8",
    "arrow": ARROW,
    "parquet": "application/vnd.apache.parquet",
}
SECONDS = pa.decimal64(18, 6)
"""Microseconds, viewed as this type, are written as exact seconds."""
END_OF_ARROW = b"\xff\xff\xff\xff\0\0\0\0"
# Of values and times. Escaping can make JSON six times as long, which is still a lawful message.
_BYTES_PER_MESSAGE = 2**20
_needs_quotes = re.compile('[",\r\n]').search


class Writer(Protocol):
    def start(self) -> bytes: ...
    def write(self, part: Series) -> bytes: ...
    def finish(self) -> bytes: ...


def json_entries(samples: Samples) -> list[dict[str, Any]]:
    columns = samples.beg.tolist(), samples.end.tolist(), samples.values()
    entries = [{"beg": b, "end": e, "val": v} for b, e, v in zip(*columns, strict=True)]
    not_finite = (samples.kind == FLOAT) & ~np.isfinite(samples.bits.view(np.float64))
    for index in np.flatnonzero(not_finite | (samples.kind > TEXT)).tolist():
        entries[index] |= wire.value_to_json(entries[index]["val"])
    return entries


def sample_messages(samples: Samples) -> list[bytes]:
    """Sorted samples in the JSON form that `downrange.telemetry` takes too."""
    if len(samples) and samples.is_light:
        return [_sample_message(samples)]
    sizes = samples.sizes() + 32
    sizes[run_heads(samples.chn)] += [len(name) for name, _ in samples.spans()] or 0
    bounds = [*np.flatnonzero(run_heads(np.cumsum(sizes) // _BYTES_PER_MESSAGE)), len(samples)]
    return [_sample_message(samples[start:stop]) for start, stop in pairwise(bounds)]


def _sample_message(samples: Samples) -> bytes:
    channels = defaultdict(list)
    for number, entry in zip(samples.chn.tolist(), json_entries(samples), strict=True):
        channels[samples.names[number]].append(entry)
    return orjson.dumps({"channels": channels})


class JsonWriter:
    def __init__(self, min_max: bool) -> None:
        self._min_max, self._comma = min_max, b""

    def start(self) -> bytes:
        return b'{"samples":['

    def write(self, part: Series) -> bytes:
        entries = json_entries(part.samples)
        if self._min_max:
            for entry, low, high in zip(entries, part.min.tolist(), part.max.tolist(), strict=True):
                if low == low:
                    entry["min"], entry["max"] = low, high
        comma, self._comma = self._comma, b","
        return comma + orjson.dumps(entries)[1:-1]

    def finish(self) -> bytes:
        return b"]}"


def csv_cell(value: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running a text, and a reader from retyping it."""
    plain = wire.plain(value)
    if isinstance(plain, bool | dict | list):
        return orjson.dumps(plain).decode()
    return guard_value(plain) if isinstance(value, str | bytes) else plain


def in_quotes(text: str, always: bool = True) -> str:
    return '"' + text.replace('"', '""') + '"' if always or _needs_quotes(text) else text


def _written(value: Any, quotes_text: bool) -> str:
    """Its cell, with any quotes. Empty text has them, since a cell without is no sample."""
    if isinstance(value, str) and not value:
        return '""'
    return in_quotes(str(csv_cell(value)), quotes_text and isinstance(value, str))


def csv_texts(samples: Samples, quotes_text: bool = True) -> pa.Array:
    """Each cell as it stands in the file."""
    if (samples.kind <= UINT).all():
        return pa.array(map(str, samples.values()), pa.string())
    if (samples.kind >= TEXT).all():
        samples = samples.compacted()
        cells = (_written(each, quotes_text) for each in samples.pool)
        return pa.array(cells, pa.string()).take(samples.bits)
    return pa.array((_written(each, quotes_text) for each in samples.values()), pa.string())


class CsvWriter:
    """With bytes among its `kinds`, it has the form that `tables.dialects.downrange` describes."""

    def __init__(
        self,
        channel: str,
        min_max: bool,
        in_utc: bool = False,
        kinds: int = 0,
        zero: int | None = None,
    ) -> None:
        """With a `zero`, the times are seconds from it."""
        self._zero = zero
        self._channel = in_quotes(guard(channel), always=False)
        self._min_max, self._in_utc, self._has_bytes = min_max, in_utc, bool(kinds & 1 << BYTES)

    def start(self) -> bytes:
        names = b'channel,beg,"end",val' if self._has_bytes else b"channel,beg,end,val"
        return names + b",min,max" * self._min_max + b"\r\n"

    def write(self, part: Series) -> bytes:
        samples = part.samples
        columns: list[Iterable[str]] = [[self._channel] * len(samples)]
        for times in samples.beg, samples.end:
            if self._zero is not None:
                seconds = pa.array(times - self._zero).view(SECONDS)
                columns.append(seconds.cast(pa.string()).to_pylist())
                continue
            dates = times.astype("datetime64[us]")
            written = np.datetime_as_string(dates, timezone="UTC") if self._in_utc else times
            columns.append(map(str, written.tolist()))
        columns.append(csv_texts(samples, self._has_bytes).to_pylist())
        for bound in (part.min, part.max) if self._min_max else ():
            columns.append([str(each) if each == each else "" for each in bound.tolist()])
        return "\r\n".join([*map(",".join, zip(*columns, strict=True)), ""]).encode()

    def finish(self) -> bytes:
        return b""


_HOLDS = (
    (pa.float64(), 1 << FLOAT),
    (pa.int64(), 1 << INT | WIDE | NEGATIVE),
    (pa.uint64(), 1 << INT | WIDE | 1 << UINT),
    (pa.float64(), 1 << INT | NEGATIVE | 1 << FLOAT),
    (pa.bool_(), 1 << BOOL),
    (pa.string(), 1 << TEXT),
    (pa.binary(), 1 << BYTES),
)


def arrow_type(kinds: int) -> pa.DataType:
    """The one type that holds all these kinds of value exactly; JSON text if there is none."""
    return next((each for each, held in _HOLDS if not kinds & ~held), pa.json_())


def holds(data_type: pa.DataType, kinds: int) -> bool:
    return any(each == data_type and not kinds & ~held for each, held in _HOLDS)


def arrow_values(samples: Samples, data_type: pa.DataType) -> pa.Array:
    if data_type == pa.json_():
        texts = [orjson.dumps(wire.plain(each)) for each in samples.values()]
        return pa.ExtensionArray.from_storage(data_type, pa.array(texts, pa.string()))
    if len(samples) and not holds(data_type, int(kinds_of(samples)[0])):
        raise DownrangeError("A channel took a new type of value while it was being read.")
    if data_type == pa.float64():
        return pa.array(values.numbers(samples.kind, samples.bits))
    kind = {pa.int64(): INT, pa.uint64(): UINT, pa.bool_(): BOOL}.get(data_type)
    return pa.array(values.native(kind, samples.bits) if kind else samples.values(), data_type)


class ArrowWriter:
    def __init__(self, kinds: int, min_max: bool) -> None:
        self._type, self._min_max = arrow_type(kinds), min_max
        fields = [("beg", pa.int64()), ("end", pa.int64()), ("val", self._type)]
        self._schema = pa.schema(fields + [("min", pa.float64()), ("max", pa.float64())] * min_max)

    def start(self) -> bytes:
        return bytes(self._schema.serialize())

    def write(self, part: Series) -> bytes:
        samples = part.samples
        columns = [samples.beg, samples.end, arrow_values(samples, self._type)]
        for bound in (part.min, part.max) if self._min_max else ():
            columns.append(pa.array(bound, from_pandas=True))
        return bytes(pa.record_batch(columns, schema=self._schema).serialize())

    def finish(self) -> bytes:
        return END_OF_ARROW
