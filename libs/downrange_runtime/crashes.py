"""Finding the message that kills its process.

The broker's delivery count cannot tell: it also rises for every prefetched message, and with
every lost connection. So before a redelivered message is handled, a note is written to the
database, and removed when the handler returns or raises. A note that is still there shows a crash.
"""

import asyncio
import hashlib
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import partial

from pymongo import UpdateOne
from pymongo.errors import OperationFailure

from downrange_runtime.database import Collection, is_outage
from downrange_runtime.errors import DownrangeError
from downrange_runtime.outages import patiently
from downrange_runtime.topology import SENT, Message

DATABASE, COLLECTION = "runtime", "attempts"
# One crash may be a kill from outside, and a second may be caused by a message on another queue.
MOST_CRASHES = 3
# The largest batch of redelivered messages. After a crash, they are handled one by one.
BATCH = 64
# After a crash, a handler may wait up to a minute for the dead process's transaction to end. A
# suspect that went ahead meanwhile could take it along in another crash, and both would be blamed.
TURN_WAIT_S = 90
KEEP_S = 7 * 86_400


class CrashedError(DownrangeError):
    code = "crashed"


def _key(queue: str, message: Message) -> str:
    # The time of sending is part of the key, so a retried dead letter starts with no crashes.
    names = queue, message.routing_key, message.message_id, message.headers.get(SENT)
    return hashlib.sha256(repr(names).encode() + message.body).hexdigest()


class CrashNotes:
    def __init__(self, notes: Collection) -> None:
        self._notes = notes
        self._suspect = asyncio.Lock()

    @asynccontextmanager
    async def watching(self, queue: str, messages: Sequence[Message]) -> AsyncIterator[None]:
        """Raises for a batch that was in a crash, and for one message that was in too many."""
        keys = [_key(queue, each) for each in messages]
        notes = await self._notes.find({"_id": {"$in": keys}}).to_list(None)
        crashes = max((each["begun"] for each in notes), default=0)
        if crashes >= (MOST_CRASHES if len(messages) == 1 else 1):
            # MongoDB 8 builds no index with less than 500 MB free, and the notes can do without.
            with suppress(OperationFailure):
                await self._notes.create_index("time", expireAfterSeconds=KEEP_S)
            raise CrashedError(f"the process died {crashes} times while it handled this message")
        change = {"$set": {"begun": crashes + 1}, "$currentDate": {"time": True}}
        writes = [UpdateOne({"_id": key}, change, upsert=True) for key in keys]
        remove = partial(self._notes.delete_many, {"_id": {"$in": keys}})
        async with self._turn() if crashes else nullcontext():
            try:
                await self._notes.bulk_write(writes)
                yield
            except asyncio.CancelledError:
                with suppress(Exception):
                    await asyncio.wait_for(remove(), 1)
                raise
            except Exception:
                await patiently(remove, is_outage)
                raise
            await patiently(remove, is_outage)

    @asynccontextmanager
    async def _turn(self) -> AsyncIterator[None]:
        """Messages that were in a crash are handled one at a time, so the right one is blamed."""
        async with AsyncExitStack() as held:
            # The lock's holder may be waiting for this message, so don't wait for ever.
            with suppress(TimeoutError):
                async with asyncio.timeout(TURN_WAIT_S):
                    await held.enter_async_context(self._suspect)
            yield


NOTES: ContextVar[Callable[[], CrashNotes | None]] = ContextVar("notes", default=lambda: None)
"""Gives the running service's crash notes to its consumers."""
