"""The compose file, on the volumes and with the variables of the first release's."""

import pytest
from pymongo import MongoClient, errors

from downrange import Sample
from downrange_runtime.topology import TELEMETRY, Message
from tests.deploy import compose
from tests.deploy.released import declare_telemetry, servers
from tests.stacks import eventually

WAITING = b'{"channels": {"x": [{"beg": 1, "end": 2, "val": 7}]}}'


async def test_released_volumes_keep_their_data_and_gain_a_password(deployment, variables, connect):
    released = {name: variables[name] for name in ("DOWNRANGE_PASSWORD", "DOWNRANGE_TOKEN")}
    password, host = released["DOWNRANGE_PASSWORD"], f"localhost:{deployment.ports['27017']}"
    deployment.up(servers(password))
    with MongoClient(host, directConnection=True) as mongo:
        members = [{"_id": 0, "host": host}]
        mongo.admin.command("replSetInitiate", {"_id": "downrange", "members": members})
        eventually(lambda: mongo.admin.command("hello")["isWritablePrimary"])
        mongo["service-samples"]["vehicles"].insert_one({"veh": 5, "revision": 1, "name": "Kept"})
    await declare_telemetry(f"amqp://downrange:{password}@localhost:{deployment.ports['5672']}/")
    async with connect(tls=False) as client:
        await client.bus.publish(TELEMETRY, Message("dump.5", WAITING))
    deployment.down()

    deployment.up(compose.load(compose.BASE, **released))
    async with connect(tls=False) as client:
        await client.publish(5, {"x": [Sample(2, 8, 3)]}, stream="dump")
        assert await client.fetch_samples(5, "x") == [(1, 7, 2), (2, 8, 3)]
        assert [each["name"] for each in await client.vehicles()] == ["Kept"]
    with MongoClient(host) as mongo, pytest.raises(errors.OperationFailure, match="authentic"):
        mongo["service-samples"]["vehicles"].find_one()

    # Every `up` runs it again.
    init = deployment.containers["mongodb-init"]
    assert init.exec("downrange", "init-mongodb").returncode == 0
    url = init.variables["DOWNRANGE_MONGO_URL"]
    init.variables["DOWNRANGE_MONGO_URL"] = url.replace(password, "hunter2")
    refusal = init.exec("downrange", "init-mongodb")
    assert refusal.returncode == 1
    assert "refuses this password" in refusal.stderr
    assert "hunter2" not in refusal.stderr

    deployment.down()
    assert {each.program.process.returncode for each in deployment.containers.values()} == {0}
