"""Bringing an older home to the servers that a new one gets. It is safe to interrupt and repeat."""

import asyncio
import json
import shutil
import subprocess
from pathlib import Path
from typing import Any
from urllib.parse import quote

from downrange_cli.output import cell, say
from downrange_cli.stack import briefly, control, mongodb, rabbitmq, servers
from downrange_cli.stack.home import Home, Identity, write_private
from downrange_cli.stack.processes import Program
from downrange_cli.stack.servers import MONGODB, RABBITMQ, Server
from downrange_runtime.bus import Bus
from downrange_runtime.bus.moving import move_queue
from downrange_runtime.database import Database
from downrange_runtime.environment import Environment
from downrange_runtime.errors import DownrangeError, RefusedError
from downrange_runtime.properties import tolerate_odd_properties
from downrange_runtime.topology import DEAD_LETTERS

# RabbitMQ 3 took larger messages than 4 does by default.
_MOVING = {"max_message_size": str(512 * 2**20)}


def upgrade(environment: Environment) -> None:
    home = Home(environment.home)
    if not home.private_values():
        raise RefusedError(f"There is no local stack in {home.path} to upgrade.")
    with home.locked():
        if (record := home.record()) and record.supervisor.is_alive():
            raise RefusedError("The stack is running. Run `downrange down` first.")
        control.clear(home)
        old = control.servers_for(environment)
        # All is installed before any data is touched.
        steps = _mongodb_steps(home, old["mongodb"]) if "mongodb" in old else []
        if "rabbitmq" in old and _has_old_queues(home, old["rabbitmq"]):
            _move_broker(home, old["rabbitmq"], servers.find(RABBITMQ, RABBITMQ.series))
        for server in steps:
            _step_mongodb(home, server)


def _mongodb_steps(home: Home, old: Server) -> list[Server]:
    """It starts with the series that the home has, whose own step may have been cut short."""
    if old.series not in mongodb.SERIES or not (home.path / "mongodb/data").exists():
        return []
    later = mongodb.SERIES[mongodb.SERIES.index(old.series) + 1 :]
    return [old, *(servers.find(MONGODB, series) for series in later)]


def _step_mongodb(home: Home, server: Server) -> None:
    """A server opens only data that the series before it has declared its own."""
    say(f"Opening the data with MongoDB {server.version} ...")
    identity = home.claim_identity()
    confirmed = {"confirm": True} if server.is_at_least("7.0") else {}

    async def declare() -> None:
        async with Database(mongodb.url(identity), "admin") as admin:
            await admin.command({"setFeatureCompatibilityVersion": server.series} | confirmed)

    with briefly.running(mongodb.program(home, identity, server)):
        asyncio.run(declare())


def _has_old_queues(home: Home, broker: Server) -> bool:
    series = rabbitmq.series_of(home.path / "rabbitmq")
    return series is not None and not broker.is_at_least(RABBITMQ.series)


def _move_broker(home: Home, old: Server, new: Server) -> None:
    """From a copy of the old folder into a new one, which takes its place only when whole."""
    say(f"Moving the queues from RabbitMQ {old.version} to {new.version} ...")
    scratch = home.path / "upgrading"
    shutil.rmtree(scratch, ignore_errors=True)
    try:
        shutil.copytree(home.path / "rabbitmq", scratch / "old/rabbitmq")
        source, target = _Broker(home, scratch / "old", old), _Broker(home, scratch / "new", new)
        with briefly.running(*source.programs, *target.programs):
            _move_queues(source, target)
        (scratch / "new/rabbitmq").rename(home.path / rabbitmq.SUCCESSOR)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    say(f"The old broker's folder stays as {rabbitmq.finish_move(home)}.")


def _move_queues(source: "_Broker", target: "_Broker") -> None:
    definitions = source.export()
    for each in definitions["vhosts"]:
        definitions["exchanges"] += source.internal_exchanges(each["name"])
    queues = [each for each in definitions["queues"] if each["durable"]]
    for each in queues:
        if each["arguments"].get("x-queue-type") == "stream":
            raise RefusedError(f"The queue {each['name']!r} is a stream, which cannot be moved.")
    everything = {"user": rabbitmq.USER, "configure": ".*", "write": ".*", "read": ".*"}
    rights = {"permissions": [everything | {"vhost": v["name"]} for v in definitions["vhosts"]]}
    source.load(rights)
    target.load(definitions | rights | {"queues": queues, "exchanges": [], "bindings": []})
    # A message may name the account that sent it.
    target.control("set_user_tags", rabbitmq.USER, "administrator", "impersonator")
    tolerate_odd_properties()
    # The dead letters go last, because the other queues may still add to them.
    for each in sorted(queues, key=lambda each: each["name"] == DEAD_LETTERS):
        vhost = quote(each["vhost"], safe="")
        if count := asyncio.run(move_queue(source.url + vhost, target.url + vhost, each["name"])):
            say(f"  {cell(each['name'])}: {count:,} moved")
    target.load(definitions)
    if missing := _routes(definitions | {"queues": queues}) - _routes(target.export()):
        raise DownrangeError(f"The home keeps its old broker, as the new one lacks {min(missing)}.")


def _routes(definitions: dict[str, Any]) -> set[tuple[str, ...]]:
    """What names each queue, and each binding that leads to one."""
    queues = {(each["vhost"], each["name"]) for each in definitions["queues"]}
    bindings = {
        (each["vhost"], each["destination"], each["source"], each["routing_key"])
        for each in definitions["bindings"]
    }
    return {*queues, *(each for each in bindings if each[:2] in queues)}


class _Broker:
    def __init__(self, home: Home, folder: Path, server: Server) -> None:
        self._server, self._file = server, folder / "definitions.json"
        identity = Identity(password=home.claim_identity().password).with_free_ports()
        self.url = rabbitmq.url(identity)
        self.programs = rabbitmq.programs(Home(folder), identity, settings=_MOVING, server=server)
        for each in self.programs:
            each.log = home.logs / f"{each.name}-{server.series}.log"
        self._broker.probe = self._ping

    async def _ping(self) -> None:
        """The usual probes publish, and would declare our exchanges and queues to do so."""
        async with Bus(self.url) as bus:
            await bus.ping()

    @property
    def _broker(self) -> Program:
        return self.programs[1]

    def control(self, *arguments: str | Path) -> str:
        command = [self._server.program("rabbitmqctl"), "--quiet", *map(str, arguments)]
        done = subprocess.run(command, env=self._broker.environment, capture_output=True, text=True)
        if done.returncode:
            raise DownrangeError(
                f"RabbitMQ {self._server.version} failed to {arguments[0]}, and the home keeps "
                f"its old broker: {(done.stderr or done.stdout).strip()[:1000]}"
            )
        return done.stdout

    def export(self) -> dict[str, Any]:
        self.control("export_definitions", self._file)
        return dict(json.loads(self._file.read_bytes()))

    def internal_exchanges(self, vhost: str) -> list[dict[str, Any]]:
        """An export leaves these out, but ingest's queues are reached through some of them."""
        fields = "name", "type", "durable", "auto_delete", "internal", "arguments"
        listed = self.control("list_exchanges", f"--vhost={vhost}", "--formatter=json", *fields)
        return [
            each | {"vhost": vhost, "arguments": {k: v for k, _, v in each["arguments"]}}
            for each in json.loads(listed)
            if each["internal"] and not each["name"].startswith("amq.")
        ]

    def load(self, definitions: dict[str, Any]) -> None:
        write_private(self._file, json.dumps(definitions))
        self.control("import_definitions", self._file)
