"""The archive's answers as bytes, a part at a time."""

import asyncio
import csv
import io
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import orjson
import pyarrow as pa

from downrange import wire
from downrange_runtime.tasks import compute
from downrange_telemetry import export
from downrange_telemetry.archive.pages import Cursor
from downrange_telemetry.archive.reader import Chunk
from downrange_telemetry.archive.selection import Choice
from downrange_telemetry.archive.tables import Format, TableWriter
from downrange_telemetry.archive.views import Entries
from downrange_telemetry.channels import kinds_of
from downrange_telemetry.samples import LIGHT_NUMBERS, Samples

T = TypeVar("T")
_JSON_SAMPLES_AT_ONCE = 50_000
_WEIGHT_AHEAD = 500_000


async def once(only: T) -> AsyncIterator[T]:
    yield only


async def channels_json(
    channels: Mapping[str, AsyncIterator[Chunk]], descending: bool, **further: Any
) -> AsyncIterator[bytes]:
    """`further` are the answer's other members."""

    def written(samples: Samples) -> bytes:
        return orjson.dumps(export.json_entries(samples))[1:-1]

    yield b'{"channels":{'
    for number, (name, chunks) in enumerate(channels.items()):
        yield b"," * bool(number) + orjson.dumps(name) + b":["
        comma = b""
        async for chunk in chunks:
            for lot in chunk.samples.in_lots(descending):
                samples = lot[::-1] if descending else lot
                for start in range(0, len(samples), _JSON_SAMPLES_AT_ONCE):
                    part = samples[start : start + _JSON_SAMPLES_AT_ONCE]
                    yield comma + await asyncio.to_thread(written, part)
                    comma = b","
        yield b"]"
    yield b"}" + b"," * bool(further) + orjson.dumps(further)[1:]


def page_json(page: Samples, descending: bool, following: Cursor | None) -> bytes:
    listed, step = export.json_entries(page), -1 if descending else 1
    channels = {name: listed[span][::step] for name, span in page.spans()}
    everyone = {name: channels.get(name, []) for name in page.names}
    return orjson.dumps({"channels": everyone, "next": following and str(following)})


async def table(
    form: Format,
    choices: Sequence[Choice],
    chunks: AsyncIterator[Chunk],
    descending: bool,
    in_utc: bool = False,
    zero: int | None = None,
) -> AsyncIterator[bytes]:
    # A short answer gets the types of the values that it holds, and a long one its channels'.
    ahead: list[Samples] = []
    kinds = {each.name: each.kinds for each in choices}
    async for chunk in chunks:
        ahead.append(chunk.samples)
        del chunk
        if sum(each.weight() for each in ahead) > _WEIGHT_AHEAD:
            break
    else:
        held: dict[str, int] = {}
        for samples in ahead:
            for name, span in samples.spans():
                held[name] = held.get(name, 0) | int(kinds_of(samples[span])[0])
        kinds |= held
    writer = TableWriter(form, kinds, in_utc, zero)
    yield writer.start()
    is_copied = form == "arrow" and len(choices) == 1 and choices[0].is_numeric
    while ahead:
        is_light = is_copied and len(ahead[0]) <= LIGHT_NUMBERS
        batches = writer.batches(ahead.pop(0), descending)
        while (batch := await compute(is_light, next, batches, None)) is not None:
            yield batch
        if not ahead and (more := await anext(chunks, None)):
            ahead.append(more.samples)
            del more
    yield writer.finish()


async def entries(
    key: str, read: Callable[[], AsyncIterator[Entries]], fields: Sequence[str], form: str
) -> AsyncIterator[bytes]:
    """A list such as a downsample, which `read` gives in lots. Its values are in their JSON form.

    Most are one lot. A larger one is read twice: first for its types and for any refusal, which
    must be known before a byte is sent.
    """
    lot: Entries = []
    count = kinds = 0
    async for lot in read():
        count += 1
        kinds |= int(kinds_of(_values(lot))[0]) if lot and form == "arrow" else 0
    lots = once(lot) if count == 1 else read()
    if form == "json":
        yield b'{"%b":[' % key.encode()
        comma = b""
        async for lot in lots:
            if lot:
                yield comma + orjson.dumps(lot)[1:-1]
                comma = b","
        yield b"]}"
    elif form == "csv":
        yield _csv_rows([fields])
        async for lot in lots:
            plain = (each | {"val": wire.value_from_json(each)} for each in lot)
            yield _csv_rows([export.csv_cell(each[name]) for name in fields] for each in plain)
    else:
        types = {"val": export.arrow_type(kinds), "min": pa.float64(), "max": pa.float64()}
        schema = pa.schema((name, types.get(name, pa.int64())) for name in fields)
        yield bytes(schema.serialize())
        async for lot in lots:
            columns = {name: [each[name] for each in lot] for name in fields}
            columns["val"] = export.arrow_values(_values(lot), types["val"])
            yield bytes(pa.record_batch(list(columns.values()), schema=schema).serialize())
        yield export.END_OF_ARROW


def _values(lot: Entries) -> Samples:
    times = np.zeros(len(lot))
    return Samples.of([""], [len(lot)], times, times, list(map(wire.value_from_json, lot)))


def _csv_rows(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue().encode()
