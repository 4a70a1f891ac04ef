"""The archive's answers as bytes, a part at a time."""

import asyncio
import csv
import io
from collections.abc import AsyncIterator, Mapping, Sequence
from typing import Any, TypeVar

import orjson
import pyarrow as pa

from downrange import wire
from downrange_runtime.tasks import compute
from downrange_telemetry import export
from downrange_telemetry.archive.reader import Chunk
from downrange_telemetry.archive.selection import Choice
from downrange_telemetry.archive.tables import Format, TableWriter
from downrange_telemetry.archive.views import Cursor
from downrange_telemetry.channels import kinds_of
from downrange_telemetry.samples import LIGHT_NUMBERS, Samples

T = TypeVar("T")
_JSON_SAMPLES_AT_ONCE = 50_000
_WEIGHT_AHEAD = 500_000


async def once(only: T) -> AsyncIterator[T]:
    yield only


async def channels_json(
    channels: Mapping[str, AsyncIterator[Chunk]], descending: bool
) -> AsyncIterator[bytes]:
    def written(samples: Samples) -> bytes:
        return orjson.dumps(export.json_entries(samples))[1:-1]

    yield b'{"channels":{'
    for number, (name, chunks) in enumerate(channels.items()):
        yield b"," * bool(number) + orjson.dumps(name) + b":["
        comma = b""
        async for chunk in chunks:
            samples = chunk.samples[::-1] if descending else chunk.samples
            for start in range(0, len(samples), _JSON_SAMPLES_AT_ONCE):
                part = samples[start : start + _JSON_SAMPLES_AT_ONCE]
                yield comma + await asyncio.to_thread(written, part)
                comma = b","
        yield b"]"
    yield b"}}"


def page_json(page: Samples, descending: bool, following: Cursor | None) -> bytes:
    listed, step = export.json_entries(page), -1 if descending else 1
    channels = {name: listed[span][::step] for name, span in page.spans()}
    everyone = {name: channels.get(name, []) for name in page.names}
    return orjson.dumps({"channels": everyone, "next": following and str(following)})


async def table(
    form: Format, choices: Sequence[Choice], chunks: AsyncIterator[Chunk], descending: bool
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
    writer = TableWriter(form, [(name, export.arrow_type(each)) for name, each in kinds.items()])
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


def entries(key: str, found: list[dict[str, Any]], fields: Sequence[str], form: str) -> bytes:
    """A short list, such as a downsample. Its values are in their JSON form."""
    if form == "json":
        return orjson.dumps({key: found})
    columns = {name: [each[name] for each in found] for name in fields}
    columns["val"] = list(map(wire.value_from_json, found))
    if form == "csv":
        text = io.StringIO()
        rows = zip(*(map(export.csv_cell, each) for each in columns.values()), strict=True)
        csv.writer(text).writerows([fields, *rows])
        return text.getvalue().encode()
    samples = Samples.of([key], [len(found)], columns["beg"], columns["end"], columns["val"])
    arrays = {
        name: export.arrow_values(
            samples, export.arrow_type(int(kinds_of(samples)[0]) if found else 0)
        )
        if name == "val"
        else pa.array(each, pa.float64() if name in ("min", "max") else pa.int64())
        for name, each in columns.items()
    }
    return wire.frames_to_arrow([pa.table(arrays)])
