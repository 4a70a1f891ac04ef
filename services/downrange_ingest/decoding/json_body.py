"""`application/json`: `{"channels": {name: [{"beg", "end", "val"}]}}`."""

from typing import Any

from downrange import wire
from downrange_formats.errors import FormatError, quote
from downrange_formats.limits import MAX_TIME_US
from downrange_ingest.decoding.checks import OUT_OF_RANGE, check_count, check_value, parse_json
from downrange_telemetry.samples import NO_END, Samples

_KEYS = {"beg", "end", "val", "type"}


def decode_json(body: bytes) -> Samples:
    document = parse_json(body)
    if not isinstance(document, dict) or not isinstance(document.get("channels"), dict):
        raise FormatError('the body must be an object like {"channels": {"name": [samples]}}')
    if unknown := document.keys() - {"channels"}:
        raise FormatError(f'unknown key {quote(min(unknown))}: the body has only "channels"')
    beg, end, val = [], [], []
    channels = document["channels"]
    for name, samples in channels.items():
        if not isinstance(samples, list):
            raise FormatError(f"channel {quote(name)}: the samples must be a list")
        for number, sample in enumerate(samples, 1):
            try:
                val.append(_value(sample))
                beg.append(_time(sample.get("beg"), "beg"))
                end.append(NO_END if sample.get("end") is None else _time(sample["end"], "end"))
            except FormatError as error:
                raise FormatError(f"channel {quote(name)}, sample {number}: {error}") from None
    check_count(len(val))
    return Samples.of(list(channels), list(map(len, channels.values())), beg, end, val)


def _value(sample: Any) -> Any:
    if not isinstance(sample, dict):
        raise FormatError(f'{quote(sample)} is not an object with "beg" and "val"')
    if not sample.keys() <= _KEYS:
        unknown = quote(min(sample.keys() - _KEYS))
        raise FormatError(f'unknown key {unknown}: a sample has "beg", "end" and "val"')
    if sample.get("val") is None:
        raise FormatError('"val" is missing or null; leave out a sample that has no value')
    value = wire.value_from_json(sample)
    if type(value) is not float:
        check_value(value)
    return value


def _time(time: Any, key: str) -> int:
    if type(time) is not int and not (type(time) is float and time.is_integer()):
        found = "missing" if time is None else quote(time)
        raise FormatError(f'"{key}" is {found}; it must be whole microseconds since 1970')
    if not -MAX_TIME_US <= time <= MAX_TIME_US:
        raise FormatError(f'"{key}" {OUT_OF_RANGE}')
    return int(time)
