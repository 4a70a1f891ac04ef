"""What a token's role and vehicles mean for publishing, importing and streams."""

import asyncio
from contextlib import AsyncExitStack

import pyarrow as pa
import pytest

from downrange import Client, RefusedError, Replace, Sample
from tests.released import mission
from tests.stacks import Stack

ONE = {"x": [Sample(0, 1, 1)]}
MERGE = {"channelName": "x", "merge": True}


@pytest.fixture
async def holder(stack, client, vehicle, monkeypatch, tmp_path):
    """Makes a client that has nothing but a new token, which is for `vehicle` alone."""
    monkeypatch.delenv("DOWNRANGE_AMQP_URL", raising=False)
    monkeypatch.setenv("DOWNRANGE_HOME", str(tmp_path))

    async def make(role):
        made = await client.tokens.create(f"remote-{role}-{vehicle}", role, vehicles=[vehicle])
        user = Client(http_url=stack.connection("HTTP_URL"), token=made["token"])
        return await closing.enter_async_context(user)

    async with AsyncExitStack() as closing:
        yield make


async def test_publish_only_adds_and_only_to_its_vehicle(holder, vehicle, new_vehicle):
    publisher, operator = await holder("publish"), await holder("operate")
    assert (await publisher.publish(vehicle, ONE)).stored == 1
    changes = [
        {"samples": {"x": [Sample(0, 2, 1)]}, "replace": Replace(begin=0, end=1)},
        {"samples": {"y": [Sample(0, 1)], "_schema": [Sample(0, MERGE)]}},
        {"samples": pa.table({"beg": [0], "_schema": [MERGE]})},
    ]
    for change in changes:
        with pytest.raises(RefusedError, match="needs the role operate"):
            await publisher.publish(vehicle, **change)
    with pytest.raises(RefusedError, match=f"only for vehicle {vehicle}"):
        await publisher.publish(new_vehicle(), ONE)
    assert await publisher.fetch_samples(vehicle, "x") == ONE["x"]
    assert [(c["name"], c["merge"]) for c in await publisher.channels(vehicle)] == [("x", False)]
    for change in changes:
        await operator.publish(vehicle, **change)
    assert (await publisher.channels(vehicle))[0]["merge"]


async def test_a_refusal_that_follows_the_status_is_audited(client, holder, vehicle):
    with pytest.raises(RefusedError, match="end is before beg"):
        await (await holder("publish")).publish(vehicle, {"x": [Sample(5, 1, 4)]})
    async with asyncio.timeout(60):
        while not (
            found := [e async for e in client.tokens.audit(name=f"remote-publish-{vehicle}")]
        ):
            await asyncio.sleep(0.1)
    assert found[0]["details"] == {"failed": "malformed"}


async def test_streams_show_only_the_tokens_vehicles(client, holder, vehicle, new_vehicle):
    reader, other = await holder("read"), new_vehicle()
    with pytest.raises(RefusedError, match=f"only for vehicle {vehicle}"):
        async with reader.subscribe(other):
            pass
    async with reader.subscribe() as live, reader.events() as events, asyncio.timeout(60):
        await client.publish(other, ONE)
        await client.publish(vehicle, ONE)
        assert (await anext(live)).vehicle == vehicle
        assert (await anext(events)).data["vehicle"] == vehicle
        await client.tokens.revoke(f"remote-read-{vehicle}")
        with pytest.raises(RefusedError) as caught:
            await anext(live)
    assert caught.value.code == "unauthorized"


@pytest.mark.slow
async def test_an_import_by_a_publisher_registers_nothing(stack, client, vehicle, tmp_path):
    made = await client.tokens.create(f"importer-{vehicle}", "publish", vehicles=[vehicle])
    given = {"DOWNRANGE_HTTP_URL": stack.connection("HTTP_URL"), "DOWNRANGE_TOKEN": made["token"]}
    colleague = Stack(tmp_path / "home", **given)
    (packets := tmp_path / "packets.bin").write_bytes(mission.space_packets(1, 2))
    (xtce := tmp_path / "own.xml").write_bytes(mission.XTCE)
    command = "telemetry", "import", packets, "--vehicle", vehicle, "--xtce", xtce
    command += "--time", "CLOCK:s", "--epoch", "2026-01-01"

    answer = colleague.json(*command)
    assert answer["stored"] > 0
    assert "is not registered" in answer["warnings"][-1]
    assert await client.xtce(vehicle) is None
    await client.register_xtce(vehicle, mission.XTCE, **mission.XTCE_OPTIONS)
    again = colleague.json(*command)
    assert (again["duplicates"], again["warnings"]) == (answer["stored"], [])
    assert "needs the role operate" in colleague.run(*command, "--replace", status=1).stderr
    assert colleague.run("status", "--check").stdout
