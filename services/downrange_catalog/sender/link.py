"""Publishes file packets in order, without waiting for each, and takes the receiver's answers."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

import orjson

from downrange.catalog_messages import COUNTED_HEADER, TRANSFER_HEADER, Reception
from downrange_formats.fprime.packets import Packet, Start, write_packet
from downrange_runtime.bus import Bus, Inbox
from downrange_runtime.errors import UnavailableError
from downrange_runtime.tasks import pause
from downrange_runtime.topology import DOWNLINK, Message, Queue

CONTENT_TYPE = "application/x-fprime-file-packet"
SILENCE_S = 30
UNCONFIRMED_PACKETS = 64
# The receiver is asked to answer now and then, so that a large file never piles up in the broker.
CHECKPOINT_BYTES = 2**20
BACKLOG_BYTES = 24 * 2**20
LEAST_PACKET_COST = 16 * 2**10

OnAnswer = Callable[[Reception], None]


class Link:
    """Once anything has failed, every call raises. Then open a new link and ask what arrived."""

    def __init__(self, bus: Bus, vehicle: int, inbox: Inbox, changed: asyncio.Event) -> None:
        self._bus, self._vehicle, self._inbox, self._changed = bus, vehicle, inbox, changed
        self._tasks: set[asyncio.Task[None]] = set()
        self._awaited: dict[str, tuple[int, OnAnswer | None]] = {}
        self._failure: BaseException | None = None
        self._sequence = self._cost = self._asked_at = self._answered_at = 0
        self._heard_s = 0.0
        self.is_counted = False
        """Whether a pass's ledger counts its bytes, so that the receiver must not."""

    @classmethod
    @asynccontextmanager
    async def open(cls, bus: Bus, vehicle: int, changed: asyncio.Event) -> AsyncIterator["Link"]:
        """Set `changed` to make `until` check its condition again."""
        async with bus.subscribe(Queue(), prefetch=256) as inbox:
            link = cls(bus, vehicle, inbox, changed)
            link._watch(asyncio.create_task(link._listen()))
            try:
                yield link
            finally:
                for task in link._tasks:
                    task.cancel()

    @property
    def is_quiet(self) -> bool:
        return not self._awaited and len(self._tasks) <= 1

    @property
    def has_room(self) -> bool:
        backlog = self._cost - self._answered_at
        return len(self._tasks) <= UNCONFIRMED_PACKETS and backlog < BACKLOG_BYTES

    def send(self, transfer: str, packet: Packet, on_answer: OnAnswer | None = None) -> None:
        self._sequence = 0 if isinstance(packet, Start) else self._sequence + 1
        body = write_packet(self._sequence, packet)
        self._cost += max(len(body), LEAST_PACKET_COST)
        reply_to = question = None
        if on_answer or self._cost - self._asked_at >= CHECKPOINT_BYTES:
            if not self._awaited:
                self._heard_s = time.monotonic()
            reply_to, question, self._asked_at = self._inbox.name, str(self._cost), self._cost
            self._awaited[question] = self._cost, on_answer
        headers = {TRANSFER_HEADER: transfer} | ({COUNTED_HEADER: "1"} if self.is_counted else {})
        message = Message(str(self._vehicle), body, CONTENT_TYPE, headers, None, question, reply_to)
        # Packets stay in order: tasks start, and take the channel's lock, as they were created.
        self._watch(asyncio.create_task(self._bus.publish(DOWNLINK, message)))

    async def until(self, holds: Callable[[], object], most_s: float = float("inf")) -> None:
        deadline_s = time.monotonic() + most_s
        while True:
            if self._failure:
                raise self._failure
            now_s = time.monotonic()
            if holds() or now_s >= deadline_s:
                return
            if self._awaited and now_s - self._heard_s > SILENCE_S:
                raise UnavailableError(f"The receiver has not answered for {SILENCE_S} s.")
            self._changed.clear()
            await pause(min(deadline_s - now_s, SILENCE_S / 4), self._changed)

    async def _listen(self) -> None:
        while True:
            [delivery] = await self._inbox.take()
            self._heard_s = time.monotonic()
            if asked := self._awaited.pop(delivery.message.correlation_id or "", None):
                self._answered_at = max(self._answered_at, asked[0])
                answer = orjson.loads(delivery.message.body)
                if "error" in answer:
                    raise RuntimeError(f"the receiver refused a packet: {answer['error']}")
                if on_answer := asked[1]:
                    on_answer(Reception.model_validate(answer))
                self._changed.set()
            await delivery.ack()

    def _watch(self, task: asyncio.Task[None]) -> None:
        self._tasks.add(task)
        task.add_done_callback(self._ended)

    def _ended(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (failure := task.exception()):
            self._failure = self._failure or failure
        self._changed.set()
