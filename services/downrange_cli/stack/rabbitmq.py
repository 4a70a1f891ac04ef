"""A private RabbitMQ that shares no file, port or name daemon with the system's own."""

import json
import os
import shutil
from collections.abc import Mapping
from pathlib import Path

from downrange_cli.stack.home import Home, Identity, write_private
from downrange_cli.stack.processes import Program
from downrange_runtime.bus import Bus
from downrange_runtime.errors import DownrangeError

USER = "downrange"
# Debian's and Fedora's command on PATH is a wrapper that switches user; this is what it runs.
_UNWRAPPED = Path("/usr/lib/rabbitmq/bin/rabbitmq-server")
# Bounds every queue but the services' own, so that a slow subscriber cannot fill the broker.
SUBSCRIBERS = {
    "vhost": "/",
    "name": "downrange-subscribers",
    "pattern": r"^(?!downrange\.)",
    "apply-to": "queues",
    "priority": 0,
    "definition": {"max-length-bytes": 256 * 2**20, "max-length": 10**6, "overflow": "drop-head"},
}
# Those bounds leave out what a subscriber has been sent and has not acknowledged.
DEFAULT_PREFETCH = "{default_consumer_prefetch, {false, 1000}}"


def find_rabbitmq() -> tuple[str, str]:
    server = str(_UNWRAPPED) if _UNWRAPPED.exists() else shutil.which("rabbitmq-server")
    epmd = shutil.which("epmd")
    if not server or not epmd:
        missing = "`epmd`, a part of Erlang," if server else "`rabbitmq-server`"
        raise DownrangeError(
            f"RabbitMQ is not installed: {missing} is not on PATH. Install it (on Debian or "
            "Ubuntu: sudo apt-get install rabbitmq-server), or set DOWNRANGE_AMQP_URL to a "
            "broker that is running."
        )
    return server, epmd


def url(identity: Identity) -> str:
    return f"amqp://{USER}:{identity.password}@127.0.0.1:{identity.ports['rabbitmq']}/"


def definitions(password: str) -> dict[str, object]:
    """What the broker loads at each start. With any, it makes no default user."""
    everything = {"configure": ".*", "write": ".*", "read": ".*"}
    return {
        "vhosts": [{"name": "/"}],
        "users": [{"name": USER, "password": password, "tags": "administrator"}],
        "permissions": [{"user": USER, "vhost": "/"} | everything],
        "policies": [SUBSCRIBERS],
    }


def variables(folder: Path, ports: Mapping[str, int], node: str = "downrange") -> dict[str, str]:
    """The environment of a node, and of `rabbitmqctl` for it, that keeps to `folder`."""
    foreign = ("RABBITMQ_", "ERL_", "DOWNRANGE_", "NOTIFY_SOCKET")
    return {k: v for k, v in os.environ.items() if not k.startswith(foreign)} | {
        "HOME": str(folder),
        "LC_ALL": "C.UTF-8",
        "ERL_EPMD_ADDRESS": "127.0.0.1",
        "ERL_EPMD_PORT": str(ports["epmd"]),
        "ERL_CRASH_DUMP_SECONDS": "0",
        "RABBITMQ_NODENAME": f"{node}@localhost",
        "RABBITMQ_DIST_PORT": str(ports["erlang"]),
        "RABBITMQ_CONF_ENV_FILE": str(folder / "rabbitmq-env.conf"),
        "RABBITMQ_CONFIG_FILE": str(folder / "rabbitmq.conf"),
        "RABBITMQ_ADVANCED_CONFIG_FILE": str(folder / "advanced.config"),
        "RABBITMQ_ENABLED_PLUGINS_FILE": str(folder / "enabled_plugins"),
        "RABBITMQ_MNESIA_BASE": str(folder / "data"),
        "RABBITMQ_LOG_BASE": str(folder / "log"),
        "RABBITMQ_PID_FILE": str(folder / "pid"),
        "RABBITMQ_SCHEDULER_BIND_TYPE": "u",
        "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": "-kernel inet_dist_use_interface {127,0,0,1}",
        # Makes the script become the server, where it would otherwise stay as a wrapper.
        "RUNNING_UNDER_SYSTEMD": "true",
    }


def programs(
    home: Home, identity: Identity, node: str = "downrange", settings: Mapping[str, str] = {}
) -> tuple[Program, Program]:
    """Erlang's name daemon, which would otherwise start itself and stay, and the broker."""
    server, epmd = find_rabbitmq()
    folder, ports = home.path / "rabbitmq", identity.ports
    config = {
        "listeners.tcp.1": f"127.0.0.1:{ports['rabbitmq']}",
        "log.console": "true",
        "log.console.level": "warning",
        "log.console.use_colors": "off",
        "log.file": "false",
        **settings,
    }
    write_private(folder / "rabbitmq.conf", "".join(f"{k} = {v}\n" for k, v in config.items()))
    write_private(folder / "enabled_plugins", "[].\n")
    write_private(folder / "definitions.json", json.dumps(definitions(identity.password)))
    # As an Erlang list of code points a path may hold any character; in rabbitmq.conf it may not.
    path = [ord(each) for each in str(folder / "definitions.json")]
    terms = f"{{load_definitions, {path}}}, {DEFAULT_PREFETCH}"
    write_private(folder / "advanced.config", f"[{{rabbit, [{terms}]}}].\n")
    environment = variables(folder, ports, node)

    async def probe() -> None:
        # With the exchanges in place, asking a service that is still starting is no error.
        async with Bus(url(identity)) as bus:
            await bus.declare()

    return (
        Program("epmd", [epmd], home.logs / "epmd.log", None, environment),
        Program("rabbitmq", [server], home.logs / "rabbitmq.log", probe, environment),
    )
