"""Waiting until a queue's consumer has handled all that is in the queue now.

A marker is an empty request, sent straight to the queue. The consumer answers it in its turn, so
the answer proves that every earlier message has been handled, by whichever replica.
"""

from collections.abc import Sequence

from downrange_runtime.consumer import Handler, Outcome
from downrange_runtime.requests import Requester
from downrange_runtime.topology import Message, Queue

# An ingest replica of release 0.2.0 knows a marker by this.
_CONTENT_TYPE = "application/vnd.downrange.marker"


async def catch_up(requester: Requester, queue: Queue, service: str, timeout_s: float) -> None:
    """If the marker is not answered in time, raises `UnavailableError` with the code `timeout`."""
    marker = Message(queue.name, b"", _CONTENT_TYPE)
    await requester.request("", marker, service, timeout_s=timeout_s)


def is_marker(message: Message) -> bool:
    # The quota service of release 0.2.0 sent `{}`, and its markers may still be in the queue.
    return not message.exchange and message.body in (b"", b"{}")


def answering_markers(handler: Handler) -> Handler:
    """Keeps markers from `handler`, and answers them once it has handled the rest of the batch."""

    async def handle(messages: list[Message]) -> Sequence[Outcome]:
        others = [each for each in messages if not is_marker(each)]
        outcomes = iter(await handler(others) if others else ())
        return [{} if is_marker(each) else next(outcomes) for each in messages]

    return handle
