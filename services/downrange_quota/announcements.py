"""Announcements that outside stores publish as events, taken in the order that they came."""

import asyncio
import hashlib

from downrange.store_messages import Announce, Announcement
from downrange_quota import writes
from downrange_quota.editor import Editor
from downrange_runtime.consumer import Outcome
from downrange_runtime.errors import RefusedError
from downrange_runtime.events import Event
from downrange_runtime.topology import EVENTS, Message, Queue
from downrange_runtime.validation import validate

ANNOUNCED, WITHDRAWN = "artifact.announced", "artifact.withdrawn"
QUEUE = Queue("downrange.quota.announcements", EVENTS, (ANNOUNCED, WITHDRAWN), single_active=True)


def _parse(message: Message) -> Announce:
    event = validate(Event, message.body, message.routing_key)
    data = event.data | ({"deleted": True} if message.routing_key == WITHDRAWN else {})
    said = validate(Announcement, data, message.routing_key)
    key = hashlib.sha256(f"{event.source}\n{event.id}".encode()).hexdigest()[:32]
    return Announce(id=key, artifacts=[said])


async def record_all(editor: Editor, messages: list[Message]) -> list[Outcome]:
    async def record(message: Message) -> Outcome:
        try:
            answer = await editor.do(writes.announce(_parse(message)))
        except RefusedError as error:
            return error
        for each in answer["refused"]:
            return RefusedError(each["reason"], code=each["code"])
        return {"recorded": 1}

    return await asyncio.gather(*map(record, messages))
