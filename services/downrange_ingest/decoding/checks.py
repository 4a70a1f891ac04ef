"""What every sample must satisfy, however it came. A message that fails is stored in no part."""

from collections.abc import Iterable
from typing import Any

import jiter
import numpy as np

from downrange.messages import ChannelSchema, Notification
from downrange_formats.errors import FormatError, quote
from downrange_formats.json_size import has_more_containers
from downrange_formats.limits import (
    MAX_MESSAGE_CONTAINERS,
    MAX_MESSAGE_SAMPLES,
    MAX_NESTING,
    MAX_TIME_US,
    MAX_UNPACKED_BYTES,
    MAX_VALUE_BYTES,
    NOTIFICATION,
    SCHEMA,
    check_channel_name,
)
from downrange_runtime.validation import validate
from downrange_telemetry.layout import Mask
from downrange_telemetry.samples import NO_END, Samples

OUT_OF_RANGE = "is outside the years 1685 to 2255; times are microseconds since 1970"


def parse_json(text: bytes) -> Any:
    if has_more_containers(text, MAX_MESSAGE_CONTAINERS):
        raise FormatError(
            f"the JSON has more than {MAX_MESSAGE_CONTAINERS:,} lists and objects, "
            "which is the limit"
        )
    try:
        return jiter.from_json(text.removeprefix(b"\xef\xbb\xbf"), catch_duplicate_keys=True)
    except ValueError as error:
        if "recursion limit" in str(error):
            raise FormatError(f"the JSON is nested past the limit of {MAX_NESTING}") from None
        raise FormatError(f"not valid JSON: {str(error)[:300]}") from None


def check_count(count: int) -> None:
    if count > MAX_MESSAGE_SAMPLES:
        raise FormatError(
            f"the message has more than {MAX_MESSAGE_SAMPLES:,} samples, which is the limit"
        )


def check_value(value: Any, depth: int = 0) -> None:
    if isinstance(value, dict | list):
        if depth == MAX_NESTING:
            raise FormatError(f"the value is nested past the limit of {MAX_NESTING}")
        members: Iterable[Any] = value
        if isinstance(value, dict):
            if any(not isinstance(key, str) or "\0" in key for key in value):
                raise FormatError("an object's keys must be text with no NUL character")
            members = value.values()
        for each in members:
            check_value(each, depth + 1)
    elif isinstance(value, int):
        if not -(2**63) <= value < 2**64:
            raise FormatError("the integer does not fit in 64 bits")
    elif not isinstance(value, float | str | bytes | None):
        raise FormatError(f"a value cannot hold a {type(value).__name__}")


def check_samples(samples: Samples) -> None:
    def refuse(faulty: Mask, cause: str) -> None:
        if faulty.any():
            index = int(faulty.argmax())
            name = quote(samples.names[samples.chn[index]])
            raise FormatError(f"channel {name}, sample at {samples.beg[index]}: {cause}")

    for name in samples.names:
        check_channel_name(name)
    given = samples.end != NO_END
    refuse((samples.beg < -MAX_TIME_US) | (samples.beg > MAX_TIME_US), f"beg {OUT_OF_RANGE}")
    refuse(samples.end > MAX_TIME_US, f"end {OUT_OF_RANGE}")
    refuse(given & (samples.end < samples.beg), "end is before beg")
    if samples.pool:
        sizes = samples.sizes()
        # A text's or a blob's size counts a few bytes of overhead, which are not the user's.
        refuse(sizes > MAX_VALUE_BYTES + 16, f"the value is over {MAX_VALUE_BYTES:,} bytes")
        refuse(
            np.cumsum(sizes) > MAX_UNPACKED_BYTES,
            f"the message's values are over {MAX_UNPACKED_BYTES:,} bytes in all",
        )
    for name, model in (SCHEMA, ChannelSchema), (NOTIFICATION, Notification):
        if name in samples.names:
            for value in samples[samples.among({name})].values():
                validate(model, value if isinstance(value, dict) else None, f"a value of {name}")
