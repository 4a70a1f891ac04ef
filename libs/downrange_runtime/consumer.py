"""The consumer loop of every service: at least once, acknowledged last.

A handler never sees the broker and must be safe to run twice. For each message it gives an answer
or a refusal. An outage is waited out and uses up no attempts. After any other exception the
messages are tried one by one, so that only the one at fault becomes a dead letter.
"""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any, TypeAlias

import orjson

from downrange_formats.errors import FormatError
from downrange_runtime.bus import Bus, Delivery, Inbox
from downrange_runtime.database import is_outage
from downrange_runtime.errors import DownrangeError, RefusedError
from downrange_runtime.logs import get_logger
from downrange_runtime.outages import patiently
from downrange_runtime.tasks import run_together
from downrange_runtime.topology import DEAD_LETTERS, Message, Queue

Outcome: TypeAlias = Mapping[str, Any] | DownrangeError
Handler: TypeAlias = Callable[[list[Message]], Awaitable[Sequence[Outcome]]]

ATTEMPTS = 3
DRAIN_S = 10
FETCH_AHEAD_BYTES = 32 * 2**20

log = get_logger(__name__)


@dataclass(frozen=True, slots=True)
class Consumer:
    bus: Bus
    queue: Queue
    handler: Handler
    batch: int = 1
    """The handler gets whatever has gathered, up to this many messages and `batch_bytes`."""
    batch_bytes: int = 0
    prefetch: int = 0
    """Fix it on a single-active queue: fitting it subscribes anew, and so wakes a standby."""
    workers: int = 1
    """More than one gives up the queue's order."""
    on_refusal: Callable[[Message, DownrangeError], Awaitable[None]] | None = None
    keep_answered_refusals: bool = True
    """Whether a refused message becomes a dead letter even though its sender is told."""
    look_ahead: Callable[[Message], None] | None = None
    """Shown the next batch's first message, if it has come, for work that has no effect."""

    async def run(self) -> None:
        await patiently(self._consume, is_outage)

    async def _consume(self) -> None:
        prefetch = self.prefetch or max(self.workers, min(self.batch, 8))
        async with self.bus.subscribe(self.queue, prefetch) as inbox:
            await run_together(*(self._work(inbox) for _ in range(self.workers)))

    async def _work(self, inbox: Inbox) -> None:
        while True:
            deliveries = await inbox.take(self.batch, self.batch_bytes)
            if self.look_ahead and (following := inbox.peek()):
                self.look_ahead(following)
            settling = asyncio.ensure_future(self._settle(deliveries))
            try:
                await asyncio.shield(settling)
            except asyncio.CancelledError:
                with suppress(Exception):
                    await asyncio.wait_for(settling, DRAIN_S)
                raise
            # A private queue would end with its first consumer.
            if self.batch > 1 and self.queue.name and not self.prefetch:
                await self._fit_prefetch(inbox, deliveries)

    async def _fit_prefetch(self, inbox: Inbox, deliveries: list[Delivery]) -> None:
        # The broker counts messages, not bytes: small ones must gather, large ones must not.
        largest = max(len(each.message.body) for each in deliveries)
        fitting = max(2, min(2 * self.batch, FETCH_AHEAD_BYTES // (largest + 1)))
        if fitting < inbox.prefetch // 2:
            await inbox.fetch_ahead(fitting)
        elif fitting > 2 * inbox.prefetch and 2 * len(deliveries) >= inbox.prefetch:
            await inbox.fetch_ahead(min(fitting, 8 * inbox.prefetch))

    async def _settle(self, deliveries: list[Delivery]) -> None:
        outcomes = await self._handle([each.message for each in deliveries], ATTEMPTS)
        pairs = zip(deliveries, outcomes, strict=True)
        await run_together(*(self._conclude(*pair) for pair in pairs))

    async def _handle(self, messages: list[Message], attempts: int) -> Sequence[Outcome]:
        async def attempt() -> Sequence[Outcome]:
            try:
                return await self.handler(messages)
            except Exception:
                messages[:] = [replace(each, redelivered=True) for each in messages]
                raise

        try:
            return await patiently(attempt, is_outage)
        except Exception as error:
            if len(messages) > 1:
                return [(await self._handle([each], attempts))[0] for each in messages]
            if isinstance(error, FormatError | RefusedError):
                return [as_refusal(error)]
            log.exception("handler_failed", queue=self.queue.name, key=messages[0].routing_key)
            if attempts > 1:
                return await self._handle(messages, attempts - 1)
            return [DownrangeError(f"the handler failed: {error!r:.300}", code="handler_failed")]

    async def _conclude(self, delivery: Delivery, outcome: Outcome) -> None:
        message, settle = delivery.message, delivery.ack
        if isinstance(outcome, DownrangeError):
            log.warning("message_refused", key=message.routing_key, reason=str(outcome))
            if self.keep_answered_refusals or not message.reply_to:
                try:
                    await self.bus.publish("", self._dead_letter(message, outcome))
                except (RefusedError, TypeError, ValueError):
                    # Headers that cannot be written again; the broker can still move it.
                    settle = delivery.discard
            if self.on_refusal:
                await self.on_refusal(message, outcome)
            outcome = {"error": str(outcome), "code": outcome.code}
        if message.reply_to:
            answer = Message(
                message.reply_to, orjson.dumps(outcome), correlation_id=message.correlation_id
            )
            await self.bus.publish("", answer, mandatory=False)
        await settle()

    def _dead_letter(self, message: Message, reason: DownrangeError) -> Message:
        # The broker would route by CC and BCC.
        headers = {k: v for k, v in message.headers.items() if k not in ("CC", "BCC")} | {
            "reason": str(reason)[:2000],
            "code": reason.code,
            "queue": self.queue.name,
            "exchange": message.exchange,
            "routing_key": message.routing_key,
            "time": datetime.now(UTC).isoformat(),
        }
        return replace(message, routing_key=DEAD_LETTERS, headers=headers)


def as_refusal(error: FormatError | RefusedError) -> RefusedError:
    return error if isinstance(error, RefusedError) else RefusedError(str(error), code="malformed")
