"""Dead letters: writing one, and looking at, retrying and dropping those that wait."""

import asyncio
import base64
import hashlib
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any, Literal

from pydantic import BaseModel

from downrange_formats.errors import quote
from downrange_runtime.bus import Bus, Delivery
from downrange_runtime.errors import DownrangeError, RefusedError, UnavailableError
from downrange_runtime.locks import holding
from downrange_runtime.logs import get_logger
from downrange_runtime.topology import (
    DEAD_LETTERS,
    FIRST_EXCHANGE,
    FIRST_KEY,
    JOINS_PARTS,
    Message,
)

# Reading a letter hides it from other readers, so only one reads at a time.
TURN = f"{DEAD_LETTERS}.lock"
TURN_WAIT_S = 20
_OURS = "reason", "code", "queue", "exchange", "routing_key", "time"
_BROKERS = "x-death", "x-first-death-", "x-last-death-", "x-delivery-count", "x-acquired-count"
_BROKERS_REASONS = {
    "delivery_limit": "it was delivered too often and never acknowledged",
    "expired": "its time ran out before it was taken up",
    "rejected": "it was refused, and no copy with the reason could be published; see the log",
}

log = get_logger(__name__)


class Letter(BaseModel):
    id: str
    time: str
    queue: str
    exchange: str
    routing_key: str
    code: str
    reason: str
    content_type: str | None
    bytes: int
    trace: str


class WholeLetter(Letter):
    headers: dict[str, str]
    encoding: Literal["utf-8", "base64"]
    body: str


class Listing(BaseModel):
    count: int
    """How many dead letters there are, listed or not."""
    dead_letters: list[Letter]


def as_dead_letter(message: Message, queue: str, reason: DownrangeError) -> Message:
    headers = _senders_headers(message) | {
        "reason": str(reason)[:2000],
        "code": reason.code,
        "queue": queue,
        "exchange": message.exchange,
        "routing_key": message.routing_key,
        "time": datetime.now(UTC).isoformat(),
    }
    return replace(message, routing_key=DEAD_LETTERS, headers=headers)


def _senders_headers(message: Message) -> dict[str, Any]:
    # The broker would route by CC and BCC.
    added = *_OURS, "CC", "BCC", FIRST_EXCHANGE, FIRST_KEY, JOINS_PARTS
    return {
        k: v for k, v in message.headers.items() if k not in added and not k.startswith(_BROKERS)
    }


def describe(message: Message) -> Letter:
    said = {name: str(message.headers.get(name, "")) for name in _OURS}
    match message.headers.get("x-death"):
        case [{"queue": queue, "reason": code, "time": datetime() as time} as death, *_]:
            # The broker dead-lettered it, so any header that looks like ours came from its sender.
            exchange, key = death.get("exchange", ""), [*death.get("routing-keys", ()), ""][0]
            if not exchange and FIRST_KEY in message.headers:
                exchange, key = message.exchange, message.routing_key
            values = _BROKERS_REASONS.get(code, code), code, queue, exchange, key, time.isoformat()
            said = dict(zip(_OURS, map(str, values), strict=True))
    identity = hashlib.sha256(repr((said, message.message_id)).encode() + message.body)
    return Letter(
        id=identity.hexdigest()[:12],
        content_type=message.content_type,
        bytes=len(message.body),
        trace=message.trace,
        **said,
    )


@dataclass(frozen=True, slots=True)
class Choice:
    """A filter on dead letters. A field that is left out matches all."""

    ids: frozenset[str] = frozenset()
    queue: str | None = None
    code: str | None = None

    def takes(self, letter: Letter) -> bool:
        named = not self.ids or letter.id in self.ids
        return named and self.queue in (None, letter.queue) and self.code in (None, letter.code)


ALL = Choice()


class Done(BaseModel):
    done: list[str] = []
    failed: dict[str, str] = {}
    """By id, why a letter is still there."""
    missing: list[str] = []

    def check(self) -> None:
        for each in self.missing:
            raise _not_found(each)
        for each, cause in self.failed.items():
            raise RefusedError(f"The dead letter {each} stays: {cause}", code="conflict")


def _not_found(identity: str) -> RefusedError:
    return RefusedError(f"There is no dead letter {quote(identity)}.", code="not_found")


class DeadLetters:
    """A letter leaves the queue only by an acknowledgement, so a crash here loses none."""

    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._turn = asyncio.Lock()

    async def count(self) -> int:
        return depth.messages if (depth := await self._bus.depth(DEAD_LETTERS)) else 0

    async def list(self, limit: int, choice: Choice = ALL) -> Listing:
        """The oldest letters that match."""
        found = []
        async with self._letters(choice) as (count, letters):
            async for letter, _ in letters:
                found.append(letter)
                if len(found) >= limit:
                    break
        return Listing(count=count, dead_letters=sorted(found, key=lambda each: each.time))

    async def show(self, identity: str) -> WholeLetter:
        async with self._letters(Choice(frozenset([identity]))) as (_, letters):
            found = await anext(letters, None)
        if not found:
            raise _not_found(identity)
        letter, message = found[0], found[1].message
        headers = {name: str(value) for name, value in _senders_headers(message).items()}
        fields = letter.model_dump() | {"headers": headers}
        try:
            return WholeLetter(**fields, encoding="utf-8", body=message.body.decode())
        except UnicodeDecodeError:
            body = base64.b64encode(message.body).decode()
            return WholeLetter(**fields, encoding="base64", body=body)

    async def retry(self, choice: Choice) -> Done:
        """Put them back into the queues that they came from, and into no other."""
        return await self._remove(choice, retry=True)

    async def drop(self, choice: Choice) -> Done:
        return await self._remove(choice, retry=False)

    async def _remove(self, choice: Choice, *, retry: bool) -> Done:
        result, left = Done(), set(choice.ids)
        async with self._letters(choice) as (_, letters):
            async for letter, delivery in letters:
                left.discard(letter.id)
                if retry and (cause := await self._send_back(letter, delivery.message)):
                    result.failed[letter.id] = cause
                else:
                    await delivery.ack()
                    result.done.append(letter.id)
                    event = "dead_letter_retried" if retry else "dead_letter_dropped"
                    log.info(event, id=letter.id, queue=letter.queue, trace=letter.trace)
                if choice.ids and not left:
                    break
        result.missing = sorted(left)
        return result

    async def _send_back(self, letter: Letter, message: Message) -> str | None:
        """Returns why it could not be sent back, or None if it was."""
        if letter.queue in ("", DEAD_LETTERS):
            return "it came from no queue that lasts."
        # Its sender has had an answer, or has long stopped waiting for one.
        again = replace(
            message,
            exchange=letter.exchange,
            routing_key=letter.routing_key,
            headers=_senders_headers(message),
            reply_to=None,
        )
        try:
            await self._bus.hand_to(letter.queue, again)
        except (RefusedError, TypeError, ValueError) as error:
            return f"its properties cannot be written again: {error}"
        except UnavailableError as error:
            if error.code != "unroutable":
                raise
            return f"its queue {quote(letter.queue)} is gone."
        return None

    @asynccontextmanager
    async def _letters(
        self, choice: Choice
    ) -> AsyncIterator[tuple[int, AsyncIterator[tuple[Letter, Delivery]]]]:
        async with self._turn, AsyncExitStack() as held:
            await self._take_turn(held)
            if not await self._bus.depth(DEAD_LETTERS):
                await self._bus.declare()
            count = await self.count()
            deliveries = await held.enter_async_context(self._bus.browse(DEAD_LETTERS))
            described = ((describe(each.message), each) async for each in deliveries)
            yield count, (each async for each in described if choice.takes(each[0]))

    async def _take_turn(self, held: AsyncExitStack) -> None:
        await self._bus.ping()
        for _ in range(10 * TURN_WAIT_S):
            try:
                await held.enter_async_context(holding(self._bus, TURN))
                return
            except UnavailableError as error:
                if error.code != "locked":
                    raise
            await asyncio.sleep(0.1)
        raise RefusedError("Someone else is at work on the dead letters. Try again.", code="busy")
