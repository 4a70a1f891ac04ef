"""An event loop in a thread of its own, on which blocking callers run their coroutines.

A notebook's thread already runs a loop, and a connection needs its heartbeats between two cells.
"""

import asyncio
import atexit
import os
import threading
import weakref
from collections.abc import Awaitable, Callable, Coroutine
from concurrent import futures
from concurrent.futures import Future
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

from downrange_runtime.errors import DownrangeError

T = TypeVar("T")
Closer = Callable[[], Awaitable[object]]
_EXIT_S = 5
# A signal that another thread receives does not end this thread's wait.
_LOOK_S = 0.2


class Background:
    def __init__(self, pid: int) -> None:
        self._pid, self._loop = pid, asyncio.new_event_loop()
        self._closers: dict[Closer, None] = {}
        self._closing = asyncio.Lock()
        self._thread = threading.Thread(target=self._serve, name="downrange", daemon=True)
        self._thread.start()
        atexit.register(self._exit)

    def run(self, work: Callable[[], Coroutine[Any, Any, T]]) -> T:
        """Ctrl-C cancels the work."""
        self._check_caller()
        future = Future[T]()
        try:
            self._loop.call_soon_threadsafe(self._start, work, future)
            while not futures.wait([future], _LOOK_S).done:
                pass
            return future.result()
        finally:
            future.cancel()

    def close_with(self, owner: object, closer: Closer) -> None:
        """Run `closer` once `owner` is garbage, or else when the program ends."""
        self._closers[closer] = None
        weakref.finalize(owner, self._release, closer).atexit = False

    def _check_caller(self) -> None:
        """Both of these would wait for ever."""
        if os.getpid() != self._pid:
            raise DownrangeError(
                "This SyncClient was made in another process. Make one in each process.",
                code="forked",
            )
        if threading.current_thread() is self._thread:
            raise DownrangeError(
                "A progress callback cannot call a SyncClient, which is waiting for it to return.",
                code="reentered",
            )

    def _start(self, work: Callable[[], Coroutine[Any, Any, T]], future: Future[T]) -> None:
        """The coroutine is made here, where Ctrl-C cannot come between making and starting it."""

        def report(task: asyncio.Task[T]) -> None:
            with suppress(futures.InvalidStateError):
                try:
                    future.set_result(task.result())
                except BaseException as error:
                    future.set_exception(error)

        task = self._loop.create_task(work())
        task.add_done_callback(report)
        future.add_done_callback(lambda _: self._loop.call_soon_threadsafe(task.cancel))

    def _serve(self) -> None:
        while True:
            # A callback's `sys.exit` reaches its caller through the future.
            with suppress(SystemExit, KeyboardInterrupt):
                self._loop.run_forever()

    def _release(self, *closers: Closer) -> Future[None] | None:
        """It does not wait, because garbage is collected in any thread, and also in the loop's."""
        if os.getpid() != self._pid:
            return None
        return asyncio.run_coroutine_threadsafe(self._close(closers), self._loop)

    async def _close(self, closers: tuple[Closer, ...]) -> None:
        async with self._closing:
            for closer in closers:
                self._closers.pop(closer, None)
                with suppress(DownrangeError):
                    await closer()

    def _exit(self) -> None:
        if closed := self._release(*reversed(self._closers.copy())):
            futures.wait([closed], _EXIT_S)


def background() -> Background:
    """This process's. A forked one has lost its parent's thread."""
    return _of_process(os.getpid())


_of_process = cache(Background)
