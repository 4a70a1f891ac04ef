"""The Downrange client and the messages it exchanges."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from downrange.client import Client
    from downrange.messages import Receipt, Replace, Sample
    from downrange.sync import SyncClient
    from downrange_formats.times import to_datetime
    from downrange_runtime.errors import DownrangeError, RefusedError, UnavailableError
    from downrange_runtime.events import Event

__all__ = [
    "Client",
    "DownrangeError",
    "Event",
    "Receipt",
    "RefusedError",
    "Replace",
    "Sample",
    "SyncClient",
    "UnavailableError",
    "to_datetime",
]

# Loaded on first use, so that a service that wants one message model does not load the client.
_MODULES = (
    "downrange_runtime.errors",
    "downrange_runtime.events",
    "downrange.messages",
    "downrange.client",
    "downrange.sync",
)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def __getattr__(name: str) -> Any:
    for module in _MODULES if name in __all__ else ():
        if hasattr(found := import_module(module), name):
            return getattr(found, name)
    raise AttributeError(f"module 'downrange' has no attribute {name!r}")
