"""The exchanges, and what a queue and a message look like to the rest of the code."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

TELEMETRY = "downrange.telemetry"
SAMPLES = "downrange.samples"
EVENTS = "downrange.events"
COMMANDS = "downrange.commands"
DOWNLINK = "downrange.downlink"
LINKS = "downrange.links"
UPLINK = "downrange.uplink"
# Declared with no arguments, so that any client can declare them again.
EXCHANGES = (TELEMETRY, SAMPLES, EVENTS, COMMANDS, DOWNLINK, LINKS, UPLINK)
# Only the services' queues are bound to these: no subscriber can make them refuse a message.
OWN = {EVENTS: f"{EVENTS}.own", DOWNLINK: f"{DOWNLINK}.own"}

JSON = "application/json"
DEAD_LETTERS = "downrange.dead-letters"
_PROBE = "downrange.probe"

# Headers. A broker can be set to stamp `SENT` on every message.
SENT = "timestamp_in_ms"
# When a station received a message's first packet, in microseconds, if that was before it sent it.
RECEIVED = "received"
FIRST_EXCHANGE, FIRST_KEY = "first_exchange", "first_routing_key"
# A request with this header may be answered in parts; see `answers`.
JOINS_PARTS = "joins_parts"
# This header replaces headers that cannot be read; see `properties`.
UNREADABLE = "unreadable_headers"

PRIVATE_BOUND = {"x-max-length-bytes": 64 * 2**20, "x-max-length": 100_000}
SUBSCRIBER_BOUND = {"x-max-length-bytes": 256 * 2**20, "x-max-length": 1_000_000}


@dataclass(frozen=True, slots=True)
class Message:
    routing_key: str
    body: bytes
    content_type: str | None = JSON
    headers: Mapping[str, Any] = field(default_factory=dict)
    message_id: str | None = None
    correlation_id: str | None = None
    reply_to: str | None = None
    expires_s: float | None = None
    exchange: str = ""
    redelivered: bool = False
    """It may have been handled before, up to any point."""
    trace: str = ""
    """If empty, the message is published with the current trace; see `tracing`."""


@dataclass(frozen=True, slots=True)
class Queue:
    """With a name, a durable quorum queue. Without, a private one that ends with its reader."""

    name: str = ""
    exchange: str = ""
    keys: tuple[str, ...] = ()
    single_active: bool = False
    lossy: bool = False
    """It drops its oldest messages when full, and those that expire, and makes no dead letters."""
    rests: bool = False
    """A private one that outlasts its reader by a minute, so that the reader may pause."""

    @property
    def is_private(self) -> bool:
        return not self.name

    @property
    def arguments(self) -> dict[str, Any]:
        # A broker refuses to declare a queue again with other arguments: these cannot change.
        if self.is_private:
            return PRIVATE_BOUND | ({"x-expires": 60_000} if self.rests else {})
        if self.name == DEAD_LETTERS:
            return {"x-queue-type": "quorum", "x-delivery-limit": 2**31 - 1}
        if self.name == _PROBE:
            return {"x-queue-type": "quorum", "x-max-length": 1}
        # Each lost connection counts as a delivery of every prefetched message, so the limit
        # is only a last resort; see `crashes`.
        common = {"x-queue-type": "quorum", "x-delivery-limit": 1000}
        if self.single_active:
            common["x-single-active-consumer"] = True
        if self.lossy:
            return common | SUBSCRIBER_BOUND | {"x-overflow": "drop-head"}
        return common | {
            "x-dead-letter-exchange": "",
            "x-dead-letter-routing-key": DEAD_LETTERS,
            "x-dead-letter-strategy": "at-least-once",
            "x-overflow": "reject-publish",
        }


PROBE = Queue(_PROBE)
"""Nobody reads it. Publishing to it shows whether the broker can still write its queues."""


def command_queue(service: str, *, single_active: bool = False) -> Queue:
    """Lossy, because a command that expires is not at fault, and its sender has been told."""
    name = f"downrange.{service}.requests"
    return Queue(name, COMMANDS, (f"{service}.#",), single_active, lossy=True)


@dataclass(frozen=True, slots=True)
class Split:
    """Divides an exchange's messages between two queues, so that no routing key is dropped."""

    exchange: str
    matching: Queue
    rest: Queue

    @property
    def bypass(self) -> str:
        """A direct exchange ahead of both: a key that is bound to it reaches neither."""
        return f"{self.exchange}.bypass"
