"""Three MongoDB members, three RabbitMQ nodes and two replicas of each service."""

import asyncio
import json
import signal
import subprocess
import sys
from contextlib import asynccontextmanager, closing
from functools import partial

import httpx
import yaml
from pymongo import MongoClient

from downrange import Client
from downrange_cli.stack import health, mongodb, rabbitmq, servers
from downrange_cli.stack.home import PORTS, Home, Identity, write_private
from downrange_cli.stack.processes import Program, stop
from downrange_runtime.bus import Bus
from downrange_runtime.specs import installed_services
from tests.chaos.load import SETTINGS
from tests.stacks import DOWNRANGE, Stack, eventually, free_ports, native

NODES, REPLICAS = 3, 2
# As docs/scaling.md advises. By default it takes the other nodes a minute to give a silent one up.
BROKER_SETTINGS = {"cluster_partition_handling": "pause_minority", "net_ticktime": "10"}


class Cluster:
    """To a `Load` it is a stack. Nothing that dies is started again unless the caller asks."""

    def __init__(self, folder, network):
        self.home, self.network, self._secrets = folder, network, Identity()
        self._taken, self._http = set(), httpx.AsyncClient(timeout=60, trust_env=False)
        self._settings = folder / "settings.yaml"
        self._epmd_port = self._ports("epmd")
        self.members, self.brokers, self.services, self._monitors = {}, {}, {}, {}
        self._epmds, self._hosts, self._urls, self._names = {}, {}, {}, {}
        for number in range(NODES):
            self._add_member(number)
        amqp_hosts = [self._add_broker(number) for number in range(NODES)]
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
        # Erlang's own table of hosts, which spares us a change to /etc/hosts.
        hosts = [f"{{host, {at}, {json.dumps(names)}}}.\n" for at, names in self._names.items()]
        (self.home / "inetrc").write_text("".join(hosts) + "{lookup, [file, native]}.\n")
        settings = yaml.safe_load(SETTINGS.read_text())
        # An upload that is under way at a fault must outlast the wait for a new leader.
        settings["quota"]["reservation_timeout"] = "60s"
        self._settings.write_text(yaml.safe_dump(settings))
        await asyncio.gather(self._form_replica_set(), self._form_broker_cluster())
        await asyncio.gather(*map(self.revive, self.services.values()))

    async def stop(self):
        await self._http.aclose()
        groups = self.services, self.members | self.brokers, self._epmds
        for group in groups:
            started = [each for each in group.values() if each.pid]
            # Their data is of no more use, so they need no time to close it.
            await asyncio.to_thread(stop, [each.pid for each in started], 0.5)
            for each in started:
                each.process.wait()

    async def kill(self, program):
        program.process.send_signal(signal.SIGKILL)
        await asyncio.to_thread(program.process.wait)

    def host_of(self, server):
        return self._hosts[server.log]

    def url_of(self, broker):
        return self._urls[broker.log]

    async def until_rejoined(self, server):
        async def has_rejoined():
            if server.name == "mongodb":
                return await self._is_ready(server)
            return not await health.problem(partial(health.ask_rabbitmq, self.url_of(server)))

        async with asyncio.timeout(300):
            while not await has_rejoined():
                await asyncio.sleep(0.5)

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

    async def queues(self, *, avoid=None):
        """Each quorum queue's `leader` and `members`, as a node other than `avoid` sees them."""
        node = next(each for each in self.brokers.values() if each is not avoid)
        command = [*self.host_of(node).enter, native(servers.RABBITMQ).program("rabbitmqctl")]
        command += ["--silent", "list_queues", "--formatter=json"]
        command += ["name", "type", "leader", "members"]
        listed = json.loads(await _output(command, node.environment))
        return {each["name"]: each for each in listed if each["type"] == "quorum"}

    async def readers_of(self, queue):
        """The ingest replicas that say they read it."""
        line = f'downrange_queue_lag_seconds{{queue="{queue}"}}'
        replicas = [each for name, each in self.services.items() if name.startswith("ingest")]
        return [each for each in replicas if line in (await self._get(each, "/metrics")).text]

    def _ports(self, *names):
        ports = free_ports(*names, avoid=self._taken)
        self._taken.update(ports.values())
        return ports

    def _new_server(self, name):
        (home := Home(self.home / name)).create()
        ports = self._ports(*PORTS) | self._epmd_port
        return home, self._secrets.model_copy(update={"ports": ports}), self.network.add_host()

    def _place(self, program, host):
        program.command = [*host.enter, *program.command]
        self._hosts[program.log] = host
        return program

    def _add_member(self, number):
        home, identity, host = self._new_server(f"db{number}")
        member = self._place(mongodb.program(home, identity), host)
        addresses = ",".join({"127.0.0.1", host.address})
        member.command[member.command.index("--bind_ip=127.0.0.1")] = f"--bind_ip={addresses}"
        self.members[f"{host.address}:{identity.ports['mongodb']}"] = member

    def _add_broker(self, number):
        home, identity, host = self._new_server(name := f"mq{number}")
        listener, node = f"{host.address}:{identity.ports['rabbitmq']}", f"{name}@{name}"
        settings = BROKER_SETTINGS | {"listeners.tcp.1": listener}
        if number:
            settings["cluster_formation.peer_discovery_backend"] = "classic_config"
            settings["cluster_formation.classic_config.nodes.1"] = "mq0@mq0"
            settings["cluster_formation.classic_config.nodes.2"] = node
        write_private(home.path / "rabbitmq" / ".erlang.cookie", identity.password)
        epmd, broker = rabbitmq.programs(home, identity, name, settings)
        address = "{" + host.address.replace(".", ",") + "}"
        self._names.setdefault(address, []).append(name)
        epmd.environment = broker.environment = broker.environment | {
            "ERL_INETRC": str(self.home / "inetrc"),
            "ERL_EPMD_ADDRESS": host.address,
            "RABBITMQ_NODENAME": node,
            "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": f"-kernel inet_dist_use_interface {address}",
        }
        url = self._urls[broker.log] = f"amqp://{rabbitmq.USER}:{identity.password}@{listener}/"
        broker.probe = partial(_ping, url)
        self._epmds.setdefault(host, self._place(epmd, host))
        self.brokers[node] = self._place(broker, host)
        return listener

    def _add_replica(self, service, number):
        name = f"{service}-{number}"
        self._monitors[name] = f"127.0.0.1:{self._ports('monitor')['monitor']}"
        given = self._connections | {"MONITOR": self._monitors[name], "CONFIG": str(self._settings)}
        variables = Stack(self.home, **{f"DOWNRANGE_{k}": v for k, v in given.items()}).variables
        command = [sys.executable, "-P", "-m", "downrange_cli", "serve", service]
        log = self.home / "logs" / f"{name}.log"
        self.services[name] = Program(name, command, log, None, variables)

    async def _form_broker_cluster(self):
        for each in self._epmds.values():
            each.start()
        # Nothing is declared before all have joined: a queue takes only the nodes that are there.
        for each in self.brokers.values():
            await self.revive(each)

    async def _form_replica_set(self):
        for each in self.members.values():
            each.start()
        address, first = next(iter(self.members.items()))
        url = f"mongodb://{mongodb.USER}:{self._secrets.password}@{address}/?replicaSet=downrange"
        variables = Stack(self.home, DOWNRANGE_MONGO_URL=url).variables
        await _output([*self.host_of(first).enter, DOWNRANGE, "init-mongodb"], variables)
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


async def _ping(url):
    """The usual probe declares queues, which would lack the nodes that have yet to join."""
    async with Bus(url) as bus:
        await bus.ping()


async def _output(command, variables):
    options = {"env": variables, "capture_output": True, "text": True, "timeout": 180}
    done = await asyncio.to_thread(subprocess.run, command, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def _voters(client):
    """The members that are caught up and count towards a majority."""
    status = client.admin.command("replSetGetStatus")
    well = sum(each["stateStr"] in ("PRIMARY", "SECONDARY") for each in status["members"])
    return min(well, status["votingMembersCount"])


@asynccontextmanager
async def running_cluster(folder, network):
    with closing(network):
        cluster = Cluster(folder, network)
        try:
            await cluster.start()
            yield cluster
        finally:
            await cluster.stop()
