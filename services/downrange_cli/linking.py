"""Running a link by itself, outside any stack."""

import asyncio
import re
import socket
from importlib.metadata import entry_points
from typing import Any

from downrange.link_messages import LinkSettings, LinksSettings
from downrange.whereabouts import is_remote
from downrange_runtime.environment import Environment
from downrange_runtime.errors import RefusedError
from downrange_runtime.service import run
from downrange_runtime.settings import load_settings
from downrange_runtime.validation import validate


def link_settings(name: str | None, options: dict[str, Any]) -> LinksSettings:
    """The default name is the same at each start, because the spool is found by it."""
    link = validate(LinkSettings, options, "link run")
    scheme, host, port = link.address
    where = re.sub(r"[^A-Za-z0-9_.-]", "-", host if link.connect else socket.gethostname())
    return validate(LinksSettings, {name or f"{scheme}-{where[:40]}-{port}": link}, "--name")


def run_link(links: LinksSettings) -> None:
    environment = Environment()
    if is_remote(environment):
        raise RefusedError(
            "A link talks to the broker, and not to the gateway. Set DOWNRANGE_AMQP_URL; "
            "a station's account will do.",
            code="needs_broker",
        )
    settings = load_settings(environment.config).model_copy(update={"links": links})
    [program] = entry_points(group="downrange.programs", name="link")
    asyncio.run(run(program.load(), "link", environment, settings))
