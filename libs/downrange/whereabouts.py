"""Which deployment the `DOWNRANGE_*` variables mean, and what of it is within reach."""

import getpass
from contextlib import suppress
from urllib.parse import urlsplit

from downrange_runtime.environment import Environment
from downrange_runtime.errors import DownrangeError

_LOOPBACK = "127.0.0.1", "localhost", "::1"


def names_only_gateway(environment: Environment) -> bool:
    """Whoever names only a gateway means that deployment, and not the local stack's broker."""
    return bool(environment.http_url and not environment.amqp_url)


def is_remote(environment: Environment) -> bool:
    """Whether it names only a gateway, and that is not the local stack's."""
    if not names_only_gateway(environment):
        return False
    with suppress(DownrangeError, ValueError):
        local = environment.model_copy(update={"http_url": None}).require("http_url")
        return _place(local) != _place(environment.require("http_url"))
    return True


def _place(url: str) -> tuple[str | None, int | None]:
    parts = urlsplit(url)
    return "localhost" if parts.hostname in _LOOPBACK else parts.hostname, parts.port


def local_user() -> str | None:
    with suppress(KeyError, OSError):
        return getpass.getuser()
    return None
