"""Samples as JSON and frames as Arrow, the way they travel.

JSON has no bytes and no NaN, so those go as text with a `type` beside the value. That leaves
every text and every object free to mean itself.
"""

import base64
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import orjson
import pyarrow as pa

from downrange.messages import Sample
from downrange_formats.errors import FormatError, quote
from downrange_formats.times import is_moment, parse_time

_PLAIN_TIMES = int, type(None)
_NOT_FINITE = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}


def plain(value: Any) -> Any:
    """A value with its bytes, NaNs and infinities as text."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    if isinstance(value, float) and not math.isfinite(value):
        return _NOT_FINITE[str(value)]
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return value


def value_to_json(value: Any) -> dict[str, Any]:
    text = plain(value)
    if isinstance(text, str) and not isinstance(value, str):
        return {"val": text, "type": "bytes" if isinstance(value, bytes) else "float"}
    return {"val": text}


def value_from_json(sample: Mapping[str, Any]) -> Any:
    value, kind = sample["val"], sample.get("type")
    if kind is None:
        return value
    if kind == "float" and value in _NOT_FINITE.values():
        return float(value)
    if kind == "bytes":
        try:
            return base64.b64decode(value, validate=True)
        except (TypeError, ValueError):
            raise FormatError(f"{quote(value)} is not base64") from None
    raise FormatError(
        '"type" is "bytes" with base64, or "float" with "NaN", "Infinity" or "-Infinity", '
        f"not {quote(kind)} with {quote(value)}"
    )


def channels_to_json(channels: Mapping[str, Iterable[Sample | Mapping[str, Any]]]) -> bytes:
    def entry(sample: Sample | Mapping[str, Any]) -> dict[str, Any]:
        fields = sample if isinstance(sample, Mapping) else Sample(*sample)._asdict()
        found = {**fields, **value_to_json(fields["val"])} if "val" in fields else dict(fields)
        for name in "beg", "end":
            if type(time := found.get(name)) not in _PLAIN_TIMES and is_moment(time):
                found[name] = parse_time(time)
        return found

    try:
        body = {name: [entry(each) for each in samples] for name, samples in channels.items()}
        return orjson.dumps({"channels": body}, option=orjson.OPT_SERIALIZE_NUMPY)
    except (TypeError, RecursionError) as error:
        raise FormatError(f"these samples cannot be written as JSON: {error}") from None


def sample_from_json(sample: Mapping[str, Any]) -> Sample:
    return Sample(sample["beg"], value_from_json(sample), sample.get("end"))


def frames_to_arrow(frames: Iterable[pa.Table]) -> bytes:
    """One IPC stream for each frame, end to end."""
    sink = pa.BufferOutputStream()
    for frame in frames:
        with pa.ipc.new_stream(sink, frame.schema) as writer:
            writer.write_table(frame)
    return bytes(sink.getvalue().to_pybytes())


def frames_from_arrow(body: bytes) -> list[pa.Table]:
    """The inverse of `frames_to_arrow`, for what a service of ours has written."""
    source, frames = pa.BufferReader(body), []
    while source.tell() < source.size():
        frames.append(pa.ipc.open_stream(source).read_all())
    return frames
