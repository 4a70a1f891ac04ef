"""Answering a request: which queues an answer may go to, and splitting one that is too large."""

import asyncio
import uuid
import zlib
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from importlib.metadata import entry_points
from typing import Any

import orjson

from downrange_runtime.bus import Bus
from downrange_runtime.errors import DownrangeError, RefusedError, UnavailableError
from downrange_runtime.logs import get_logger
from downrange_runtime.topology import DEAD_LETTERS, JOINS_PARTS, PROBE, Message

TOO_LARGE = "answer_too_large"
PART_BYTES = 2**20
# Fewer than fit into a private reply queue, so that no part is dropped.
MOST_PARTS = 60
_PART, _PARTS, _ANSWER = "part", "parts", "part_of"
# RabbitMQ's direct reply-to, which promises an answer at most once.
_DIRECT_REPLY = "amq.rabbitmq.reply-to."

log = get_logger(__name__)


@cache
def _our_queues() -> tuple[str, ...]:
    services = entry_points(group="downrange.services").names
    return DEAD_LETTERS, PROBE.name, *(f"downrange.{name}." for name in services)


def is_awaited(request: Message) -> bool:
    """Whether it has a `reply_to`. Our own queues don't count: a station could write to them."""
    return bool(request.reply_to and not request.reply_to.startswith(_our_queues()))


def as_answer(error: DownrangeError) -> dict[str, str]:
    # The error may quote a lone surrogate from a JSON request, which cannot be encoded.
    return {"error": str(error).encode(errors="backslashreplace").decode(), "code": error.code}


async def send_answer(bus: Bus, request: Message, answer: Mapping[str, Any]) -> None:
    """The whole answer, or else an error that says why not."""
    to = Message(
        request.reply_to or "", b"", correlation_id=request.correlation_id, trace=request.trace
    )
    try:
        body = orjson.dumps(answer)
    except TypeError as error:
        log.exception("answer_failed", key=request.routing_key)
        failure = DownrangeError(f"the answer cannot be written: {error}", code="handler_failed")
    else:
        messages = [replace(to, body=body)]
        if len(body) > PART_BYTES and request.headers.get(JOINS_PARTS):
            messages = await asyncio.to_thread(split, messages[0])
        if len(messages) <= MOST_PARTS and await _send(bus, messages):
            return
        log.warning("answer_too_large", key=request.routing_key, bytes=len(body))
        failure = DownrangeError(
            f"The request was handled, but its answer of {len(body):,} bytes is more than "
            "RabbitMQ takes. Ask for less at a time, or use the client of this release.",
            code=TOO_LARGE,
        )
    await _send(bus, [replace(to, body=orjson.dumps(as_answer(failure)))])


async def _send(bus: Bus, messages: list[Message]) -> bool:
    try:
        for each in messages:
            await bus.tell("", each)
    except RefusedError:
        return False
    except UnavailableError as error:
        # A malformed direct reply-to can close the connection, and would on every retry.
        if not each.routing_key.startswith(_DIRECT_REPLY):
            raise
        log.warning("answer_withheld", reply_to=each.routing_key, cause=str(error))
    return True


def split(whole: Message) -> list[Message]:
    """The body is compressed first, because large answers mostly repeat the same names."""
    packed = zlib.compress(whole.body, 1)
    starts = range(0, len(packed), PART_BYTES)
    common = {_PARTS: len(starts), _ANSWER: uuid.uuid4().hex}
    return [
        replace(
            whole,
            body=packed[at : at + PART_BYTES],
            content_type="application/zlib",
            headers=common | {_PART: index},
        )
        for index, at in enumerate(starts)
    ]


class Joiner:
    """Gathers the answer to one request. If that was handled twice, the parts of two may mix."""

    def __init__(self) -> None:
        self.whole = asyncio.Future[bytes]()
        self._parts: dict[str, dict[int, bytes]] = {}

    def add(self, message: Message) -> None:
        body, headers = message.body, message.headers
        if _PARTS in headers:
            parts = self._parts.setdefault(headers[_ANSWER], {})
            parts[headers[_PART]] = body
            if len(parts) < headers[_PARTS]:
                return
            body = zlib.decompress(b"".join(parts[index] for index in sorted(parts)))
        if not self.whole.done():
            self.whole.set_result(body)
