"""Events: CloudEvents 1.0 in structured JSON, routed by their type."""

import uuid
from datetime import UTC, datetime
from typing import Any

from pydantic import BaseModel, Field

from downrange_runtime.bus import Bus
from downrange_runtime.topology import EVENTS, Message


class Event(BaseModel):
    specversion: str = "1.0"
    id: str = Field(default_factory=lambda: str(uuid.uuid4()))
    source: str
    type: str
    time: datetime = Field(default_factory=lambda: datetime.now(UTC))
    datacontenttype: str = "application/json"
    data: dict[str, Any]


async def publish_event(bus: Bus, event: Event) -> None:
    body = event.model_dump_json().encode()
    message = Message(event.type, body, "application/cloudevents+json")
    await bus.publish(EVENTS, message, mandatory=False)
