"""Private servers, a proxy before each, and the services that `downrange up` runs through them."""

import asyncio
import json
import re
import signal
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

import yaml

from downrange import Client
from downrange_cli.stack import health, mongodb, rabbitmq
from downrange_cli.stack.home import Home
from downrange_cli.stack.processes import stop
from tests.chaos.load import SETTINGS
from tests.chaos.proxy import Proxy
from tests.chaos.radio import Radio
from tests.stacks import Stack, rabbitmqctl

SABOTAGE = Path(__file__).with_name("sabotage")
# How the supervisor reports our SIGKILL, and the exit of a sabotaged handler.
KILLED, DIED = -9, 70


@dataclass(frozen=True)
class Pace:
    away_s: float
    """How long the database is taken away."""
    consumer_timeout_s: int
    """The broker's, by default half an hour. It is made shorter than `away_s`."""
    hold_s: float
    """How long a stall or an alarm lasts."""
    amqp_options: str = ""
    mongo_options: str = ""


# The longest limits are the driver's two minutes, for a transaction's retries and for a socket.
REAL = Pace(away_s=130, consumer_timeout_s=45, hold_s=10)
BRISK = Pace(11, 8, 1.5, "?heartbeat=2", "&heartbeatFrequencyMS=1000&connectTimeoutMS=3000")


class ProxiedStack(Stack):
    def client(self):
        # The client's own heartbeat is a minute, for the sake of programs that block their loop.
        url = self.connection("AMQP_URL")
        http = {"http_url": self.connection("HTTP_URL"), "token": self.connection("TOKEN")}
        return Client(amqp_url=url if "?" in url else f"{url}?heartbeat=10", **http, timeout_s=120)


class Rig:
    """It starts a server again after killing it, as systemd would. It never starts a service."""

    def __init__(self, folder, pace):
        self.pace, self._folder = pace, folder
        home = Home(folder / "servers")
        home.create()
        self._identity = home.claim_identity()
        timeout = {"consumer_timeout": str(1000 * pace.consumer_timeout_s)}
        self._epmd, broker = rabbitmq.programs(home, self._identity, settings=timeout)
        # The broker would look for overdue acknowledgements once a minute.
        broker.environment["RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS"] += (
            " -rabbit channel_tick_interval 1000"
        )
        self.servers = {"mongodb": mongodb.program(home, self._identity), "rabbitmq": broker}
        self.proxies = {name: Proxy(self._identity.ports[name]) for name in self.servers}

    async def start(self, closing):
        self._epmd.start()
        closing.push_async_callback(self._stop_servers)
        await asyncio.gather(*map(self.start_server, self.servers))
        for proxy in self.proxies.values():
            await closing.enter_async_context(proxy)
        self.stack = ProxiedStack(
            self._folder / "services",
            DOWNRANGE_AMQP_URL=self._proxied("rabbitmq", rabbitmq.url) + self.pace.amqp_options,
            DOWNRANGE_MONGO_URL=self._proxied("mongodb", mongodb.url) + self.pace.mongo_options,
            PYTHONPATH=str(SABOTAGE),
        )
        closing.push_async_callback(asyncio.to_thread, self.stack.run, "down")
        self.radio = await closing.enter_async_context(Radio().listening())
        settings = yaml.safe_load(SETTINGS.read_text()) | {"links": {"dish": self.radio.link}}
        (path := self._folder / "settings.yaml").write_text(yaml.safe_dump(settings))
        await asyncio.to_thread(self.stack.run, "up", "--detach", "--config", path)

    async def start_server(self, name):
        server = self.servers[name]
        server.start()
        async with asyncio.timeout(180):
            while await health.problem(server.probe):
                assert not server.has_exited(), server.last_words()
                await asyncio.sleep(0.2)

    async def kill_server(self, name):
        self.servers[name].process.send_signal(signal.SIGKILL)
        await asyncio.to_thread(self.servers[name].process.wait)

    async def rabbitmqctl(self, *arguments):
        environment = self.servers["rabbitmq"].environment
        return await asyncio.to_thread(rabbitmqctl, environment, *arguments)

    def deaths(self):
        """Each service that ended, with its exit status."""
        log = (self.stack.home / "logs" / "supervisor.log").read_text()
        found = re.findall(r"process_died .*process=(\w+) status=(-?\d+)", log)
        return [(name, int(status)) for name, status in found]

    def findings(self):
        """What the logs show that no fault explains."""
        for name, status in self.deaths():
            if status not in (KILLED, DIED):
                yield f"{name} ended by itself, with the status {status}"
        for path in (self.stack.home / "logs").glob("*.log"):
            text = path.read_text()
            if self._identity.password in text or self.stack.connection("TOKEN") in text:
                yield f"{path.name} holds a secret"
            for line in text.splitlines() if path.stem != "supervisor" else ():
                is_ours = line.startswith("{") and json.loads(line)["level"] != "error"
                if not is_ours and "ZeroDivisionError: sabotage" not in line:
                    yield f"{path.name}: {line[:200]} ... {line[200:][-400:]}"

    def _proxied(self, name, url):
        direct = f":{self._identity.ports[name]}/"
        return url(self._identity).replace(direct, f":{self.proxies[name].port}/")

    async def _stop_servers(self):
        for programs in self.servers.values(), [self._epmd]:
            # Their data is of no more use, so they need no time to close it.
            await asyncio.to_thread(stop, [each.pid for each in programs if each.pid], 0.2)
            for each in programs:
                if each.process:
                    each.process.wait()


@asynccontextmanager
async def running_rig(folder, pace):
    async with AsyncExitStack() as closing:
        rig = Rig(folder, pace)
        await rig.start(closing)
        yield rig
