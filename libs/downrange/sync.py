"""`SyncClient`: the client's calls, each of which waits for its answer.

No call is declared here. Each class is made from its asynchronous twin, so the two cannot differ.
"""

import asyncio
import inspect
import re
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from datetime import timedelta
from functools import cache, cached_property, partial, wraps
from typing import Any, Self, TypeVar

from downrange.background import background
from downrange.client import Client
from downrange_formats.times import seconds
from downrange_runtime.errors import DownrangeError

K = TypeVar("K", bound=type)
_END = object()


class _Source:
    """An asynchronous iterator or context manager, on the loop's side."""

    def __init__(self, twin: Any, opened: "dict[_Source, None]") -> None:
        self.twin, self._opened = twin, opened
        self.is_context, self.is_closed = hasattr(twin, "__aenter__"), False
        self.steps: list[asyncio.Task[Any]] = []
        """The wait for the next item, if there is one, until a caller takes it from here."""

    async def open(self) -> Any:
        entered = await self.twin.__aenter__() if self.is_context else self.twin
        self._opened[self] = None
        return entered

    async def next(self, timeout_s: float | None) -> asyncio.Task[Any] | None:
        """A wait that is given up goes on for the next call: cancelled, it would end an answer."""
        if self.is_closed:
            return None
        if not (steps := self.steps.copy()):
            self.steps += (steps := [asyncio.ensure_future(anext(self.twin, _END))])
        if not (await asyncio.wait(steps, timeout=timeout_s))[0]:
            raise TimeoutError(f"Nothing came within {timeout_s:g} s.")
        return None if self.is_closed else steps[0]

    async def close(self, *, is_dealt_with: bool = False) -> None:
        """Unless the last message `is_dealt_with`, a named queue gives it again."""
        if self.is_closed:
            return
        self.is_closed = True
        self._opened.pop(self, None)
        # A step that is left may hold a message that the caller has never seen.
        is_dealt_with = is_dealt_with and not self.steps
        for step in self.steps.copy():
            step.cancel()
            await asyncio.gather(step, return_exceptions=True)
        if self.is_context:
            failure = None if is_dealt_with else GeneratorExit()
            await self.twin.__aexit__(failure and GeneratorExit, failure, None)
        elif hasattr(self.twin, "aclose"):
            await self.twin.aclose()


class _Session:
    """What a client shares with its parts. Its connections close once none of them is left."""

    def __init__(self, client: Client) -> None:
        self.loop = background()
        self._opened: dict[_Source, None] = {}
        self.close = partial(_close, client, self._opened)
        self.loop.close_with(self, self.close)

    def call(self, function: Callable[[], Any]) -> Any:
        """Call it on the loop, and give its result in a form that needs no `await`."""

        async def work() -> tuple[Any, _Source | None]:
            result = function()
            result = await result if inspect.isawaitable(result) else result
            kind: type = type(result)
            if _mirror_of(kind) or not (hasattr(kind, "__anext__") or hasattr(kind, "__aenter__")):
                return result, None
            source = _Source(result, self._opened)
            return await source.open(), source

        result, source = self.loop.run(work)
        if not source:
            return self._blocking(result)
        return SyncIterator(self, source, None if result is source.twin else self._blocking(result))

    def _blocking(self, result: Any) -> Any:
        kind: type = type(result)
        mirror = _mirror_of(kind)
        return mirror(self, result) if mirror else result


async def _close(client: Client, opened: dict[_Source, None]) -> None:
    try:
        for source in list(opened):
            await source.close()
    finally:
        await client.close()


class SyncIterator:
    """A subscription, or the parts of a long answer, for `for` and `next`.

    A subscription is open from the start. It ends with its `with` block, or with `close()`.
    """

    def __init__(self, session: _Session, source: _Source, entered: Any) -> None:
        self._session, self._source, self._entered = session, source, entered
        session.loop.close_with(self, source.close)

    def get(self, timeout_s: float | timedelta | None = None) -> Any:
        """As `next`, but it raises `TimeoutError` if nothing comes in time."""
        while step := self._session.loop.run(partial(self._source.next, seconds(timeout_s))):
            try:
                self._source.steps.remove(step)
            except ValueError:
                continue  # Another thread has taken it.
            if (found := step.result()) is _END:
                raise StopIteration
            return found
        if self._source.is_context:
            raise StopIteration
        raise DownrangeError("This answer was closed, perhaps before its end.", code="closed")

    def close(self) -> None:
        self.__exit__(None)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Any:
        return self.get()

    def __enter__(self) -> Any:
        return self if self._entered is None else self._entered

    def __exit__(self, failure: object, *_: object) -> None:
        self._session.loop.run(partial(self._source.close, is_dealt_with=failure is None))


class _Mirror:
    def __init__(self, session: _Session, twin: Any) -> None:
        self._session, self._twin = session, twin

    def __getattr__(self, name: str) -> Any:
        """Plain attributes are the twin's. This also tells type checkers that there are more."""
        if name.startswith("_") or name not in vars(self._twin):
            message = f"{type(self).__name__!r} object has no attribute {name!r}"
            raise AttributeError(message, name=name, obj=self)
        return getattr(self._twin, name)


def _members(kind: type) -> dict[str, Any]:
    return {name: each for name, each in inspect.getmembers_static(kind) if name[0] != "_"}


@cache
def _mirror_of(kind: type) -> type[_Mirror] | None:
    """None for a class that has nothing to wait for."""
    if not any(map(_is_asynchronous, _members(kind).values())):
        return None
    fields = {"__doc__": kind.__doc__, "__module__": __name__}
    return _mirroring(kind)(type(f"Sync{kind.__name__}", (_Mirror,), fields))


def _is_asynchronous(member: Any) -> bool:
    if not inspect.isfunction(member):
        return False
    function = inspect.unwrap(member)
    gives = str(function.__annotations__.get("return"))
    return inspect.iscoroutinefunction(function) or "AsyncIterator" in gives


def _mirroring(kind: type) -> Callable[[K], K]:
    def add_members(mirror: K) -> K:
        for name, member in _members(kind).items():
            if name in vars(mirror):
                continue
            if inspect.isfunction(member):
                setattr(mirror, name, _method(name, member))
            elif isinstance(member, property | cached_property):
                setattr(mirror, name, property(partial(_part, name), doc=member.__doc__ or ""))
        return mirror

    return add_members


def _part(name: str, mirror: _Mirror) -> Any:
    return mirror._session.call(partial(getattr, mirror._twin, name))


def _method(name: str, declared: Callable[..., Any]) -> Callable[..., Any]:
    signature = inspect.signature(declared)
    streamed = [n for n, p in signature.parameters.items() if "AsyncIterable" in str(p.annotation)]

    @wraps(declared)
    def call(self: _Mirror, /, *arguments: Any, **options: Any) -> Any:
        if streamed:
            bound = signature.bind(self, *arguments, **options)
            for each in bound.arguments.keys() & streamed:
                given = bound.arguments[each]
                if isinstance(given, Iterable) and not isinstance(given, bytes):
                    bound.arguments[each] = _in_a_thread(given)
            arguments, options = bound.args[1:], bound.kwargs
        try:
            return self._session.call(partial(getattr(self._twin, name), *arguments, **options))
        except DownrangeError as error:
            # Its message says all, and a notebook would show a screen of our code above it.
            raise error.with_traceback(None) from error.__cause__

    vars(call)["__signature__"] = _as_shown(signature)
    return call


async def _in_a_thread(items: Iterable[Any]) -> AsyncIterator[Any]:
    """The caller's iterator may block, or call the client."""
    take: Callable[[], Awaitable[Any]] = partial(asyncio.to_thread, next, iter(items), _END)
    while (item := await take()) is not _END:
        yield item


class _Shown(str):
    __repr__ = str.__str__


def _as_shown(signature: inspect.Signature) -> inspect.Signature:
    """For `help`: types without their modules, and iterators as they are here."""

    def shown(annotation: Any) -> Any:
        if annotation is signature.empty:
            return annotation
        text = annotation if isinstance(annotation, str) else inspect.formatannotation(annotation)
        text = re.sub(r"Subscription\[", "SyncIterator[", text)
        return _Shown(re.sub(r"\b(\w+\.)+(?=\w)|Async(?=Itera)", "", text))

    parameters = [p.replace(annotation=shown(p.annotation)) for p in signature.parameters.values()]
    return inspect.Signature(parameters, return_annotation=shown(signature.return_annotation))


@_mirroring(Client)
class SyncClient(_Mirror):
    """`Client` for scripts and notebooks: the same calls, without `await`.

        client = SyncClient()
        client.frame(1, ["bus_V", "mode"], begin="2026-03-01", resolution="1m")

    Arguments left out come from the `DOWNRANGE_*` variables, or else from the local stack. Threads
    may share one, and `with` or `close()` is optional.
    """

    def __init__(self, **options: Any) -> None:
        client = Client(**options)
        super().__init__(_Session(client), client)

    vars(__init__)["__signature__"] = _as_shown(inspect.signature(Client.__init__))

    def close(self) -> None:
        """End the subscriptions and the connections. A later call connects again."""
        self._session.loop.run(self._session.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
