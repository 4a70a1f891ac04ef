"""The exchanges, and what a queue and a message look like to the rest of the code."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

TELEMETRY = "downrange.telemetry"
SAMPLES = "downrange.samples"
EVENTS = "downrange.events"
COMMANDS = "downrange.commands"
DOWNLINK = "downrange.downlink"
# Declared with no arguments, so that any client can declare them again.
EXCHANGES = (TELEMETRY, SAMPLES, EVENTS, COMMANDS, DOWNLINK)

JSON = "application/json"
DEAD_LETTERS = "downrange.dead-letters"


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


@dataclass(frozen=True, slots=True)
class Queue:
    """With a name, a durable quorum queue. Without, a private one that ends with its reader."""

    name: str = ""
    exchange: str = ""
    keys: tuple[str, ...] = ()
    single_active: bool = False

    @property
    def arguments(self) -> dict[str, Any]:
        # A broker refuses to declare a queue again with other arguments: these cannot change.
        if not self.name:
            return {"x-max-length-bytes": 64 * 2**20}
        if self.name == DEAD_LETTERS:
            return {"x-queue-type": "quorum", "x-delivery-limit": 2**31 - 1}
        return {
            "x-queue-type": "quorum",
            # A consumer's crash counts against every message it had fetched ahead, so this is
            # only the last resort against a message that kills its process.
            "x-delivery-limit": 1000,
            "x-dead-letter-exchange": "",
            "x-dead-letter-routing-key": DEAD_LETTERS,
            "x-dead-letter-strategy": "at-least-once",
            "x-overflow": "reject-publish",
        } | ({"x-single-active-consumer": True} if self.single_active else {})


@dataclass(frozen=True, slots=True)
class Split:
    """Divides an exchange's messages between two queues, so that no routing key is dropped."""

    exchange: str
    matching: Queue
    rest: Queue
