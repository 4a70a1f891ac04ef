"""Starts the stack in order, restarts whatever dies, and stops it in reverse."""

import asyncio
import os
import signal
import sys
import time
from contextlib import suppress
from functools import partial

from pydantic import TypeAdapter

from downrange_cli.stack import health, mongodb, ports, rabbitmq
from downrange_cli.stack.broker_guard import BrokerGuard
from downrange_cli.stack.home import Home, StackState, write_private
from downrange_cli.stack.processes import PYTHON, Pid, Program, stop
from downrange_cli.stack.servers import Server
from downrange_runtime.environment import CONNECTIONS, Environment, variable
from downrange_runtime.errors import DownrangeError
from downrange_runtime.logs import configure_logs, get_logger
from downrange_runtime.settings import load_settings
from downrange_runtime.specs import installed_services
from downrange_runtime.tasks import run_together

MAX_RESTART_PAUSE_S = 5
# A free port for each service, which `status` shows.
MONITOR = {variable("monitor"): "127.0.0.1:0"}
SERVERS = TypeAdapter(dict[str, Server])

log = get_logger("downrange_cli.supervisor")


class Supervisor:
    def __init__(self, environment: Environment, servers: dict[str, Server]) -> None:
        self._environment, self._servers = environment, servers
        self._ports: list[int] = []
        self._saved: list[dict[str, Pid]] = []
        self._home = Home(environment.home)
        self._record = StackState(supervisor=Pid.of(os.getpid()))
        self._stages: list[list[Program]] = []
        self._guard: BrokerGuard | None = None

    async def run(self) -> None:
        try:
            await self._start()
            self._record.phase = "ready"
            self._save()
            keeping = [self._keep(each) for stage in self._stages for each in stage]
            await run_together(*keeping, *([self._guard.run()] if self._guard else []))
        except (DownrangeError, OSError) as error:
            self._record.phase, self._record.error = "failed", str(error)
        finally:
            self._record.stages = self._pids()
            stop_stages(self._record)
            for stage in self._stages:
                for each in stage:
                    each.has_exited()
            self._record.stages = []
            self._record.lost_a_port = not all(map(ports.is_free, self._ports))
            self._home.save(self._record if self._record.phase == "failed" else None)
            log.info("stack_stopped")

    async def _start(self) -> None:
        given, home = self._environment, self._home
        settings = load_settings(given.config)
        self._record.settings = settings.model_dump_json(exclude_unset=True)
        scheme = "https" if dict(settings)["gateway"].tls or given.tls_key else "http"
        identity = home.claim_identity()
        self._ports = list(identity.ports.values())
        private = {
            "amqp_url": rabbitmq.url(identity),
            "mongo_url": mongodb.url(identity),
            "http_url": f"{scheme}://127.0.0.1:{identity.ports['gateway']}",
            "token": identity.token,
        }
        connections = {
            variable(n): given.require(n) if getattr(given, n) else private[n] for n in CONNECTIONS
        }
        helpers, servers = [], []
        if given.mongo_url:
            await health.ask_mongodb(given.require("mongo_url"))
        else:
            servers.append(mongodb.program(home, identity, self._servers["mongodb"]))
        if given.amqp_url:
            await health.ask_rabbitmq(given.require("amqp_url"))
        else:
            server, reserve = self._servers["rabbitmq"], settings.disk.reserve
            epmd, broker = rabbitmq.programs(home, identity, server=server, reserve=reserve)
            self._guard = BrokerGuard(broker, private["amqp_url"], home.path, reserve)
            self._guard.require_room()
            helpers.append(epmd)
            servers.append(broker)
        services = [
            Program(
                name,
                [*PYTHON, "downrange_cli", "serve", name],
                home.logs / f"{name}.log",
                partial(health.ask_service, connections[variable("amqp_url")], name),
                os.environ | connections | MONITOR,
            )
            for name in installed_services()
        ]
        write_private(given.connections_file, connections)
        for stage in helpers, servers, services:
            self._stages.append(stage)
            for each in stage:
                each.start()
                self._save()
            await run_together(*(self._until_ready(each) for each in stage))

    async def _until_ready(self, program: Program) -> None:
        await health.until_ready(program)
        log.info("process_ready", process=program.name)

    async def _keep(self, program: Program) -> None:
        pause_s = 0.0
        while True:
            started = time.monotonic()
            while not program.has_exited():
                program.trim_log()
                self._save_if_possible()
                await asyncio.sleep(0.2)
            assert program.process
            log.warning("process_died", process=program.name, status=program.process.returncode)
            short_lived = time.monotonic() - started < MAX_RESTART_PAUSE_S
            pause_s = min(2 * pause_s + 0.1, MAX_RESTART_PAUSE_S) if short_lived else 0
            await asyncio.sleep(pause_s)
            if self._guard and program.name in self._servers:
                await self._guard.until_room()
            try:
                program.start()
            except OSError as error:
                log.error("restart_failed", process=program.name, cause=str(error))
            self._save_if_possible()

    def _save(self) -> None:
        self._record.stages = self._pids()
        self._home.save(self._record)
        self._saved = self._record.stages

    def _save_if_possible(self) -> None:
        """On a full disk the record is written later, and the processes must be kept meanwhile."""
        if self._saved != self._pids():
            with suppress(OSError):
                self._save()

    def _pids(self) -> list[dict[str, Pid]]:
        return [{each.name: each.pid for each in stage if each.pid} for stage in self._stages]


def stop_stages(record: StackState) -> None:
    for stage in reversed(record.stages):
        stop(list(stage.values()))


async def _main() -> None:
    configure_logs(style="text")
    running = asyncio.create_task(
        Supervisor(Environment(), SERVERS.validate_json(sys.argv[1])).run()
    )
    for number in signal.SIGTERM, signal.SIGINT, signal.SIGHUP:
        asyncio.get_running_loop().add_signal_handler(number, running.cancel)
    with suppress(asyncio.CancelledError):
        await running


if __name__ == "__main__":
    asyncio.run(_main())
