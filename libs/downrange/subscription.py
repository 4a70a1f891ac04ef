"""A subscription that outlives its connection."""

from collections.abc import Callable
from typing import Generic, Self, TypeVar

from downrange.sources import Source
from downrange_formats.errors import FormatError
from downrange_runtime.errors import RefusedError
from downrange_runtime.logs import get_logger
from downrange_runtime.outages import patiently
from downrange_runtime.topology import Message

T = TypeVar("T")
_UNREADABLE = RefusedError, FormatError, ValueError, LookupError, TypeError, AttributeError

log = get_logger(__name__)


class Subscription(Generic[T]):
    """Use it with `async with`, then `async for`. Nothing published after entering is missed.

    That holds across a lost connection, and between runs, only with a named queue. A message is
    acknowledged when the next is asked for or the block ends without an exception. A queue that is
    full drops its oldest messages: a private one at 64 MiB, a named one at 256 MiB. A message that
    cannot be read is skipped, with a warning in the log.
    """

    def __init__(self, source: Source, parse: Callable[[Message], T]) -> None:
        self._source, self._parse = source, parse

    async def __aenter__(self) -> Self:
        await self._source.open()
        return self

    async def __aexit__(self, failure: object, *_: object) -> None:
        try:
            if failure is None:
                await self._source.acknowledge()
        finally:
            await self._source.close()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T:
        while True:
            message = await patiently(self._source.next)
            try:
                return self._parse(message)
            except _UNREADABLE as error:
                # Anyone may publish. Left in a named queue, it would stop every later run too.
                key, cause = message.routing_key, f"{type(error).__name__}: {error}"[:300]
                log.warning("message_skipped", queue=self._source.name, key=key, cause=cause)
