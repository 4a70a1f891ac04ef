"""A product's records as telemetry: a channel for each record, or for each member of a struct."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from downrange_formats.errors import FormatError, quote
from downrange_formats.fprime.dictionary import ProductRecord
from downrange_formats.frames import Column, make_frame
from downrange_formats.limits import MAX_TIME_US, check_channel_name


def record_frames(
    records: Iterable[ProductRecord], time: int, period: int, periods: Mapping[str, int]
) -> list[pa.Table]:
    """A channel's values start at `time` and lie one period apart, so that none is taken for a
    duplicate. `periods` overrides `period` for some channels, or for whole records or structs.
    """
    channels: dict[str, list[Any]] = defaultdict(list)
    for record in records:
        _collect(record.name, record.value, channels)
    alike: dict[tuple[int, int], list[Column]] = defaultdict(list)
    for name, values in channels.items():
        check_channel_name(name)
        alike[len(values), _period(name, period, periods)].append(
            Column(name, _array(name, values))
        )
    frames = []
    for (count, step), columns in alike.items():
        if not -MAX_TIME_US <= time <= time + count * step <= MAX_TIME_US:
            raise FormatError(
                f"the times of {quote(columns[0].name)} are outside the years 1685 to 2255: "
                "check the vehicle's epoch and periods"
            )
        beg = time + step * np.arange(count)
        frames.append(make_frame(beg, columns, beg + step))
    return frames


def _collect(name: str, value: Any, channels: dict[str, list[Any]]) -> None:
    if isinstance(value, dict):
        for member, inner in value.items():
            _collect(f"{name}.{member}", inner, channels)
    elif not isinstance(value, list):
        channels[name].append(value)
    elif value and isinstance(value[0], dict | list):
        for element in value:
            _collect(name, element, channels)
    elif value:
        channels[name] += value


def _period(name: str, period: int, periods: Mapping[str, int]) -> int:
    while name and name not in periods:
        name = name.rpartition(".")[0]
    return periods.get(name, period)


def _array(name: str, values: list[Any]) -> pa.Array:
    if len(set(map(type, values))) > 1:
        raise FormatError(f"the dictionary gives {quote(name)} several types")
    try:
        return pa.array(values)
    except OverflowError:
        return pa.array(values, pa.uint64())
