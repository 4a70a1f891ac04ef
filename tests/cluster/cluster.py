"""Three MongoDB members, three RabbitMQ nodes and two replicas of each service, on loopback."""

import asyncio
import json
import signal
import sys
from contextlib import asynccontextmanager
from functools import partial

import httpx
from pymongo import MongoClient

from downrange import Client
from downrange_cli.stack import health, mongodb, rabbitmq
from downrange_cli.stack.home import PORTS, Home, Identity, write_private
from downrange_cli.stack.processes import Program, stop
from downrange_runtime.service import installed_services
from tests.chaos.load import SETTINGS
from tests.stacks import Stack, eventually, free_ports, rabbitmqctl

NODES, REPLICAS = 3, 2


class Cluster:
    """To a `Load` it is a stack. Nothing that dies is started again unless the caller asks."""

    def __init__(self, folder):
        self.home, self._secrets = folder, Identity()
        self._taken, self._http = set(), httpx.AsyncClient(timeout=60, trust_env=False)
        self._epmd_port = self._ports("epmd")
        self.members, self.brokers, self.services, self._monitors = {}, {}, {}, {}
        amqp_hosts = [self._add_node(number) for number in range(NODES)]
        account = f"downrange:{self._secrets.password}"
        self._connections = {
            "AMQP_URL": f"amqp://{account}@{','.join(amqp_hosts)}/",
            "MONGO_URL": f"mongodb://{account}@{','.join(self.members)}/?replicaSet=downrange",
            "TOKEN": self._secrets.token,
        }
        for number in range(REPLICAS):
            self._connections["HTTP_URL"] = f"http://127.0.0.1:{self._ports('http')['http']}"
            for name in installed_services():
                self._add_replica(name, number)

    def connection(self, name):
        return self._connections[name]

    def client(self):
        names = "amqp_url", "http_url", "token"
        return Client(**{name: self.connection(name.upper()) for name in names}, timeout_s=120)

    async def start(self):
        self._epmd.start()
        await asyncio.gather(self._form_replica_set(), self._form_broker_cluster())
        await asyncio.gather(*map(self.revive, self.services.values()))

    async def stop(self):
        await self._http.aclose()
        groups = self.services, self.members | self.brokers, {"epmd": self._epmd}
        for group in groups:
            started = [each for each in group.values() if each.pid]
            # Their data is of no more use, so they need no time to close it.
            await asyncio.to_thread(stop, [each.pid for each in started], 0.5)
            for each in started:
                each.process.wait()

    async def kill(self, program):
        program.process.send_signal(signal.SIGKILL)
        await asyncio.to_thread(program.process.wait)

    async def revive(self, program):
        program.start()
        async with asyncio.timeout(300):
            while not await self._is_ready(program):
                assert not program.has_exited(), program.last_words()
                await asyncio.sleep(0.5)

    async def primary(self):
        def ask():
            with MongoClient(self.connection("MONGO_URL")) as client:
                return client.admin.command("hello")["me"]

        return self.members[await asyncio.to_thread(ask)]

    async def queues(self):
        """Each quorum queue's `leader` and `members`."""
        environment = next(iter(self.brokers.values())).environment
        arguments = "list_queues", "--formatter=json", "name", "leader", "members"
        listed = json.loads(await asyncio.to_thread(rabbitmqctl, environment, *arguments))
        return {each["name"]: each for each in listed if each["leader"]}

    async def readers_of(self, queue):
        """The ingest replicas that say they read it."""
        line = f'downrange_queue_lag_seconds{{queue="{queue}"}}'
        replicas = [each for name, each in self.services.items() if name.startswith("ingest")]
        return [each for each in replicas if line in (await self._get(each, "/metrics")).text]

    def _ports(self, *names):
        ports = free_ports(*names, avoid=self._taken)
        self._taken.update(ports.values())
        return ports

    def _add_node(self, number):
        home, name = Home(self.home / f"node-{number}"), f"node{number}"
        home.create()
        ports = self._ports(*PORTS) | self._epmd_port
        identity = self._secrets.model_copy(update={"ports": ports})
        self.members[f"127.0.0.1:{ports['mongodb']}"] = mongodb.program(home, identity)
        settings = {"cluster_partition_handling": "pause_minority"}
        if number:
            settings["cluster_formation.peer_discovery_backend"] = "classic_config"
            settings["cluster_formation.classic_config.nodes.1"] = "node0@localhost"
            settings["cluster_formation.classic_config.nodes.2"] = f"{name}@localhost"
        write_private(home.path / "rabbitmq" / ".erlang.cookie", identity.password)
        self._epmd, broker = rabbitmq.programs(home, identity, name, settings)
        broker.probe = partial(health.ask_rabbitmq, rabbitmq.url(identity))
        self.brokers[f"{name}@localhost"] = broker
        return f"127.0.0.1:{ports['rabbitmq']}"

    def _add_replica(self, service, number):
        name = f"{service}-{number}"
        self._monitors[name] = f"127.0.0.1:{self._ports('monitor')['monitor']}"
        given = self._connections | {"MONITOR": self._monitors[name], "CONFIG": str(SETTINGS)}
        variables = Stack(self.home, **{f"DOWNRANGE_{k}": v for k, v in given.items()}).variables
        command = [sys.executable, "-P", "-m", "downrange_cli", "serve", service]
        log = self.home / "logs" / f"{name}.log"
        self.services[name] = Program(name, command, log, None, variables)

    async def _form_broker_cluster(self):
        # Nothing is declared before all have joined: a queue takes only the nodes that are there.
        for each in self.brokers.values():
            await self.revive(each)

    async def _form_replica_set(self):
        first, *others = self.members.values()
        for each in others:
            each.start()
        first.start()
        async with asyncio.timeout(300):
            while await health.problem(first.probe):
                await asyncio.sleep(0.2)
        await asyncio.to_thread(self._add_members)

    def _add_members(self):
        first, *others = self.members
        login = {"username": mongodb.USER, "password": self._secrets.password}
        with MongoClient(first, directConnection=True, **login) as client:
            for number, host in enumerate(others, 1):
                config = client.admin.command("replSetGetConfig")["config"]
                config["members"].append({"_id": number, "host": host})
                client.admin.command("replSetReconfig", config | {"version": config["version"] + 1})
                eventually(lambda n=number: _voters(client) == n + 1, 180, 0.5)

    async def _is_ready(self, program):
        if program.name == "mongodb":
            return await asyncio.to_thread(self._all_vote)
        if program.name == "rabbitmq":
            return not await health.problem(program.probe)
        try:
            return (await self._get(program, "/readyz")).is_success
        except httpx.TransportError:
            return False

    def _all_vote(self):
        with MongoClient(self.connection("MONGO_URL")) as client:
            return _voters(client) == NODES

    async def _get(self, replica, path):
        return await self._http.get(f"http://{self._monitors[replica.name]}{path}")


def _voters(client):
    """The members that are caught up and count towards a majority."""
    status = client.admin.command("replSetGetStatus")
    well = sum(each["stateStr"] in ("PRIMARY", "SECONDARY") for each in status["members"])
    return min(well, status["votingMembersCount"])


@asynccontextmanager
async def running_cluster(folder):
    cluster = Cluster(folder)
    try:
        await cluster.start()
        yield cluster
    finally:
        await cluster.stop()
