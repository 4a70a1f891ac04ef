"""Turns the fields of packets that share their channels into a frame."""

from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from downrange_formats.frames import Column, make_frame
from downrange_formats.xtce.model import Channel, Field, Scalar
from downrange_formats.xtce.values import Evaluator, Values, batch_key


def batches(fields: Mapping[str, Field]) -> list[list[Field]]:
    """The fields that are decoded in one pass."""
    alike: dict[object, list[Field]] = defaultdict(list)
    for field in fields.values():
        alike[batch_key(field)].append(field)
    return list(alike.values())


def build_frame(evaluator: Evaluator, times: NDArray[np.int64]) -> tuple[pa.Table, bool]:
    """A row for each packet, and whether any value is invalid, and so null."""
    count = evaluator.packets.count
    arrays = {}
    has_nulls = False
    for fields in batches(evaluator.fields):
        alone = len(fields) == 1  # then it may be known already, as the time is
        values = evaluator.value(fields[0], True) if alone else evaluator.calibrated(fields)
        array = _to_arrow(values, fields[0].channel.type)
        has_nulls |= array.null_count > 0
        for n, field in enumerate(fields):
            arrays[field.channel.name] = array.slice(n * count, count)
    columns = [arrays[name] for name in evaluator.fields]
    channels = tuple(field.channel for field in evaluator.fields.values())
    schema = _schema(channels, tuple(column.type for column in columns))
    return pa.Table.from_arrays([pa.array(times), *columns], schema=schema), has_nulls


# For a message of one wide packet, the schema costs more than the values.
@lru_cache(maxsize=128)
def _schema(channels: tuple[Channel, ...], types: tuple[pa.DataType, ...]) -> pa.Schema:
    columns = [
        Column(channel.name, pa.nulls(0, arrow_type), describe(channel))
        for channel, arrow_type in zip(channels, types, strict=True)
    ]
    return make_frame([], columns).schema


def describe(channel: Channel) -> dict[str, Any]:
    scalar = channel.type
    is_plain_boolean = [each.text.lower() for each in scalar.labels[:3]] == ["false", "true"]
    labels = () if scalar.kind == "bool" and is_plain_boolean else scalar.labels
    schema = {
        "type": scalar.kind,
        "units": scalar.units,
        "labels": {str(end): each.text for each in labels for end in (each.low, each.high)},
        "description": channel.description or scalar.description,
    }
    return {key: value for key, value in schema.items() if value}


def _to_arrow(values: Values, scalar: Scalar) -> pa.Array:
    arrow_type = {"text": pa.string(), "bytes": pa.binary()}.get(scalar.kind)
    array = pa.array(values.data, arrow_type, mask=None if values.valid is None else ~values.valid)
    if scalar.kind != "enum":
        return array
    coded = array.dictionary_encode()
    texts = [label(number, scalar) for number in coded.dictionary.to_pylist()]
    return pa.array(texts, pa.string()).take(coded.indices)


def label(number: float, scalar: Scalar) -> str:
    return next((text for low, high, text in scalar.labels if low <= number <= high), str(number))
