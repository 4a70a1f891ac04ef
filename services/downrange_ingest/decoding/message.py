"""A message of `downrange.telemetry`: its routing key, its headers and its body."""

import dataclasses
import hashlib
import re
from collections.abc import Callable, Collection
from typing import NamedTuple

from downrange.messages import ARROW, CCSDS, Replace
from downrange_formats.errors import FormatError, quote
from downrange_formats.frames import holds_packets
from downrange_formats.limits import MAX_MESSAGE_BYTES, MAX_VEHICLE
from downrange_ingest.batch import Batch
from downrange_ingest.decoding.arrow_body import read_frames
from downrange_ingest.decoding.checks import check_samples, parse_json
from downrange_ingest.decoding.frames import decode_frames
from downrange_ingest.decoding.json_body import decode_json
from downrange_ingest.decoding.received import of_frame
from downrange_runtime.errors import RefusedError
from downrange_runtime.topology import JSON, Message
from downrange_runtime.validation import validate

_KEY = re.compile(r"([^.]*)\.([0-9]{1,10})")


class Route(NamedTuple):
    stream: str
    vehicle: int


def parse_route(key: str, streams: Collection[str]) -> Route:
    match = _KEY.fullmatch(key)
    if not match or int(match[2]) > MAX_VEHICLE:
        raise FormatError(
            f"the routing key {quote(key)} is not STREAM.VEHICLE, as realtime.123, "
            f"with a vehicle from 0 to {MAX_VEHICLE}"
        )
    if match[1] not in streams:
        raise FormatError(
            f"the stream {quote(match[1])} is not one of {', '.join(streams)}; "
            "the setting ingest.streams lists them"
        )
    return Route(match[1], int(match[2]))


def media_type(message: Message) -> str:
    return (message.content_type or JSON).partition(";")[0].strip().lower()


def decode_message(message: Message, decode_packets: Callable[[], Batch] | None = None) -> Batch:
    body, kind = message.body, media_type(message)
    if len(body) > MAX_MESSAGE_BYTES:
        raise RefusedError(
            f"the message has {len(body):,} bytes; the limit is {MAX_MESSAGE_BYTES:,}",
            code="too_large",
        )
    replace = _replace(message)
    if kind == JSON:
        batch = Batch(decode_json(body))
    elif kind == ARROW:
        frames = read_frames(body)
        samples, hints = decode_frames([each for each in frames if not holds_packets(each)])
        batch = Batch(samples, hints, received=tuple(map(of_frame, filter(holds_packets, frames))))
    elif kind == CCSDS and decode_packets:
        batch = decode_packets()
    else:
        raise FormatError(f"the content type {quote(kind)} is not {JSON}, {ARROW} or {CCSDS}")
    check_samples(batch.samples)
    digest = hashlib.sha256(body).hexdigest() if replace else ""
    return dataclasses.replace(
        batch, replace=replace, digest=digest, redelivered=message.redelivered
    )


def _replace(message: Message) -> Replace | None:
    header = message.headers.get("replace")
    if header is None or header is False:
        return None
    try:
        if isinstance(header, str | bytes | bytearray):
            header = parse_json(header.encode() if isinstance(header, str) else bytes(header))
        if not isinstance(header, dict):
            raise FormatError('it must be a table or a JSON object with "id", "begin" and "end"')
        if "id" not in header and not message.message_id:
            raise FormatError('it needs an "id", so that a second delivery changes nothing')
    except FormatError as error:
        raise FormatError(f"the header `replace`: {error}") from None
    return validate(Replace, {"id": message.message_id} | header, "the header `replace`")
