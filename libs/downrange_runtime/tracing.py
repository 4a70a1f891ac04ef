"""The id that follows a message from service to service, in logs and in the header `trace`.

Work done for several messages at once carries all their ids, with commas between them.
The name of the token behind a request travels beside its id, in the header `caller`.
"""

import logging
import random
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

HEADER, CALLER = "trace", "caller"
MOST_IDS = 32
_ID = r"[\w.:-]{1,64}"
_WELL_FORMED = re.compile(rf"{_ID}(,{_ID}){{0,{MOST_IDS - 1}}}", re.ASCII)
_NAME = re.compile(r"[\w.@-]{1,64}", re.ASCII)
# A generator of our own, because a host program may seed the shared one.
_random = random.Random()


def new_id() -> str:
    return f"{_random.getrandbits(64):016x}"


def adopt(*offered: object) -> str:
    """The first that a sender offers and that is fit for a log, or else a new id."""
    fit = (each for each in offered if isinstance(each, str) and _WELL_FORMED.fullmatch(each))
    return next(fit, None) or new_id()


class _Trace:
    """Nothing is worked out until a log line or a message needs it."""

    def __init__(self, traces: Iterable[str]) -> None:
        self._traces, self._text = traces, ""
        self.caller: str | None = None

    @property
    def text(self) -> str:
        self._text = self._text or self._join()
        return self._text

    def _join(self) -> str:
        ids = list(dict.fromkeys(each for trace in self._traces for each in trace.split(",")))
        if len(ids) <= MOST_IDS:
            return ",".join(ids) or new_id()
        joint = new_id()
        fields = {"trace": joint, "joined": ",".join(ids)}
        logging.getLogger(__name__).info("traces_joined", extra=fields)
        return joint


_current: ContextVar[_Trace | None] = ContextVar("trace", default=None)


def current() -> str | None:
    return trace.text if (trace := _current.get()) else None


def caller() -> str | None:
    """The token's name, if the work came through a gateway. Anyone on the broker can claim one."""
    return trace.caller if (trace := _current.get()) else None


def caller_field() -> dict[str, str]:
    """For a log line or a message's headers."""
    return {CALLER: name} if (name := caller()) else {}


def name_caller(name: object) -> None:
    """It lasts as long as the current trace, so work that joins several requests has none."""
    if (trace := _current.get()) and isinstance(name, str) and _NAME.fullmatch(name):
        trace.caller = name


def follow(trace: str) -> None:
    """As `following`, for the rest of the task."""
    _current.set(_Trace([trace]))


@contextmanager
def following(*traces: str | None) -> Iterator[None]:
    """What is logged or published inside carries these ids; with none, a new one."""
    token = _current.set(_Trace([each for each in traces if each]))
    try:
        yield
    finally:
        _current.reset(token)
