"""What differs behind a `mongos`, on the smallest cluster: a config server and one shard."""

import subprocess
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest
from pymongo import MongoClient

from deploy import shard
from downrange import DownrangeError
from downrange_cli.stack.servers import MONGODB
from downrange_runtime.database import Database
from tests.ingest.store import Store
from tests.ingest.test_appending import Packets
from tests.stacks import free_ports, native


@pytest.fixture
def router(tmp_path):
    try:
        mongod = Path(native(MONGODB).program("mongod")).resolve()
    except DownrangeError:
        pytest.skip("there is no mongod")
    if not (mongos := mongod.with_name("mongos")).exists():
        pytest.skip("there is no mongos beside mongod")
    ports = free_ports("configsvr", "shardsvr", "router")
    hosts = {name: f"127.0.0.1:{port}" for name, port in ports.items()}
    with ExitStack() as closing:

        def start(name, *command):
            private = f"--port={ports[name]}", "--bind_ip=127.0.0.1", "--nounixsocket"
            process = subprocess.Popen([*command, *private], stdout=subprocess.DEVNULL)
            closing.enter_context(process)
            closing.callback(process.kill)
            return closing.enter_context(MongoClient(hosts[name], directConnection=True)).admin

        for role in "configsvr", "shardsvr":
            (data := tmp_path / role).mkdir()
            member = start(role, mongod, f"--{role}", f"--replSet={role}", f"--dbpath={data}")
            config = {"_id": role, "members": [{"_id": 0, "host": hosts[role]}]}
            member.command("replSetInitiate", config)
        admin = start("router", mongos, f"--configdb=configsvr/{hosts['configsvr']}")
        admin.command("addShard", f"shardsvr/{hosts['shardsvr']}")
        yield f"mongodb://{hosts['router']}/"


async def test_of_a_router_s_idle_sessions_only_the_uncommitted_are_ended(
    router, monkeypatch, caplog
):
    monkeypatch.setattr("downrange_runtime.database.MOST_IDLE_S", -1)

    async def swept():
        caplog.clear()
        async with Database(router, "test-router") as sweeper:
            await sweeper.end_orphans()
        return [each.msg["count"] for each in caplog.records if each.name == Database.__module__]

    async with Database(router, "test-router") as database:
        await database["c"].insert_one({"_id": 0})
        [(server, free, total)] = await database.disks()
        assert server == "MongoDB's shard shardsvr" and 0 < free < total
        await database.transaction(lambda session: database["c"].insert_one({}, session=session))
        assert await swept() == []
        with MongoClient(router, appname="downrange-stalled") as stalled:
            session = stalled.start_session()
            session.start_transaction()
            stalled["test-router"]["c"].insert_one({}, session=session)
            assert await swept() == [1]


async def test_live_packets_settle_and_join_in_sharded_collections(router):
    stack = SimpleNamespace(connection=lambda _: router)
    async with Store(stack, 1, name="sharded-samples", head_us=10**8) as store:
        with MongoClient(router) as client:
            for database, command in shard.commands("sharded-", {}):
                client[database].command(command)
        assert store.database.is_sharded
        packets = Packets(store)
        await packets.register("N")
        await packets.send(*range(5))
        assert await store.head() == 5
        assert await store.settle() == 5 * len(await store.database["schemas"].distinct("chn"))
        await packets.send(5, 6)
        store.now += 10**9
        assert await store.writer.packets.step()
        assert await packets.values("N") == list(range(7))
        assert await store.database["packets"].count_documents({}) == 1
