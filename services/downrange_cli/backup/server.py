"""Reaching MongoDB: the user's own, the running local stack's, or that of a stack that is down."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import orjson

from downrange_cli.backup.databases import Databases, connected
from downrange_cli.stack import briefly, control, mongodb
from downrange_cli.stack.home import Home
from downrange_runtime.environment import Environment
from downrange_runtime.errors import DownrangeError
from downrange_runtime.settings import load_settings


@contextmanager
def opened(config: Path | None, *, may_create: bool) -> Iterator[Databases]:
    """`may_create` lets it make a local stack's home where there is none yet."""
    control.forget_own_variables(Environment())
    environment = Environment(config=config) if config else Environment()
    prefix, home = load_settings(environment.config).database_prefix, Home(environment.home)
    with ExitStack() as closing:
        if environment.mongo_url:
            url = environment.require("mongo_url")
        elif (record := home.record()) and record.supervisor.is_alive():
            url = environment.require("mongo_url")
            if not environment.config:
                prefix = orjson.loads(record.settings or "{}").get("database_prefix", prefix)
        elif _is_private(environment, home) or (may_create and not home.private_values()):
            # Processes left by a killed supervisor would keep the data folder locked.
            control.down(environment)
            url = closing.enter_context(_private_mongodb(home))
        else:
            url = environment.require("mongo_url")
        yield closing.enter_context(connected(url, prefix))


def _is_private(environment: Environment, home: Home) -> bool:
    """Whether the stack has a MongoDB of its own, and did not last run on one of the user's."""
    if not environment.connections_file.exists():
        return bool(home.private_values())
    return any(each in environment.require("mongo_url") for each in home.private_values())


@contextmanager
def _private_mongodb(home: Home) -> Iterator[str]:
    """With no service beside it. An `up` waits meanwhile, and cleans up if we are killed."""
    with home.locked():
        if home.record():
            raise DownrangeError("The local stack has just started. Run the command again.")
        identity = home.claim_identity()
        with briefly.running(mongodb.program(home, identity)):
            yield mongodb.url(identity)
