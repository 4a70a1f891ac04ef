"""The messages that a subscription to samples gives."""

from typing import Any, NamedTuple

import orjson

from downrange import wire
from downrange.messages import Sample
from downrange_runtime.topology import Message


class Telemetry(NamedTuple):
    """One message of `downrange.samples`."""

    vehicle: int
    stream: str
    channels: dict[str, list[Sample]]


def parse_queued(message: Message) -> Telemetry:
    stream, _, vehicle = message.routing_key.partition(".")
    return _telemetry(int(vehicle), stream, orjson.loads(message.body)["channels"])


def parse_streamed(vehicle: int, stream: str, message: Message) -> Telemetry:
    """The stream of all vehicles names each message's."""
    found = orjson.loads(message.body)
    return _telemetry(found.get("vehicle", vehicle), stream, found["channels"])


def _telemetry(vehicle: int, stream: str, channels: dict[str, Any]) -> Telemetry:
    parsed = {name: list(map(wire.sample_from_json, each)) for name, each in channels.items()}
    return Telemetry(vehicle, stream, parsed)
