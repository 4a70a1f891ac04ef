"""Mending as users do it: through the commands, the client and the gateway, across all services."""

import asyncio
import os
import signal

import pytest

from downrange import Sample
from downrange_formats.packet_frames import definition_version
from downrange_runtime.database import Database
from tests.archive.rig import S
from tests.formats import xtce_writer as xtce
from tests.mending.rig import T0, definition
from tests.mending.test_clocks import YEAR_2106
from tests.stacks import eventually, running_stack

BEGIN = T0 * S
PLAN = b"""{start: "2031-03-01T00:00:00Z", duration: 1d, max_volume: 1 Gb, data_rate: 1 Mbps,
bins: [all], activities: [{at: 0, type: flow, bin: all, rate: 8 kbps}]}"""


def packets(values):
    return b"".join(xtce.packet(bytes([v, 0]), count=n, time=T0 + n) for n, v in enumerate(values))


async def done(client, starting):
    job = await client.mending.wait(await starting)
    assert (job.state, job.error) == ("done", None)
    return job


async def values(client, vehicle, name="A"):
    return [each.val for each in await client.fetch_samples(vehicle, name)]


async def alarms(client, vehicle):
    found = await client.gateway.json(f"/vehicles/{vehicle}/alarms", {"all": True})
    return sorted((each["channel"], each["worst"]) for each in found["alarms"])


async def test_a_wrong_calibration_is_mended_with_its_alarms(client, vehicle):
    await client.limits.set(vehicle, "A", warning=(2, 50))
    await client.register_xtce(vehicle, wrong := definition(gain=10))
    await client.publish_packets(vehicle, packets([1, 3, 9, 3]), stream="dump")
    await client.register_xtce(vehicle, definition())
    receipt = await client.publish_packets(vehicle, packets([1, 3]), stream="dump")
    assert [
        "2 samples conflict" in each and "reprocess" in each for each in receipt.warnings
    ].count(True) == 1

    job = await done(client, client.mending.reprocess(vehicle))
    assert (job.packets, job.removed, job.added) == (4, 4, 2)
    assert await values(client, vehicle) == [1, 3, 9, 3]
    assert (await client.archive.values(vehicle, "A"))["A"].to_pylist() == [1, 3, 9, 3]
    assert await alarms(client, vehicle) == [("A", 1)]

    old, new = await client.mending.definitions(vehicle)
    assert (old.version, old.current, new.current) == (definition_version(wrong, {}), False, True)
    assert (await client.mending.definition(vehicle, old.version))[0] == wrong
    await client.mending.use_definition(vehicle, old.version)
    await done(client, client.mending.reprocess(vehicle))
    assert await alarms(client, vehicle) == [("A", 90)]

    await done(client, client.mending.rename(vehicle, "A", "Z"))
    assert await alarms(client, vehicle) == [("Z", 90)]
    assert "'Z'" in str(await client.limits.list(vehicle))
    await done(client, client.mending.delete(vehicle, "Z"))
    assert await alarms(client, vehicle) == []
    assert "'Z'" not in str(await client.limits.list(vehicle))


@pytest.mark.slow
async def test_packets_that_a_replace_has_spared_can_be_reprocessed(
    stack, client, vehicle, tmp_path
):
    await client.register_xtce(vehicle, definition())
    await client.publish_packets(
        vehicle, packets([1, 1, 1]) + xtce.packet(b"\0\7", apid=2, time=T0 + 1)
    )
    (file := tmp_path / "packets.bin").write_bytes(packets([2, 2, 2]))
    await asyncio.to_thread(
        stack.run, "telemetry", "import", file, "--replace", "--vehicle", vehicle
    )
    await client.register_xtce(vehicle, definition(gain=2))
    await done(client, client.mending.reprocess(vehicle))
    assert sorted(await values(client, vehicle)) == [4, 4, 4, 14]


async def test_wrong_units_and_the_far_future_are_named(client, vehicle, caplog):
    receipt = await client.publish(vehicle, {"a": [Sample(T0, 1)]})
    assert "looks like seconds" in receipt.warnings[0]
    query = {"channel": "a", "begin": T0 * 1_000, "end": (T0 + 9) * 1_000}
    for route in "samples", "archive/values":
        answer = await client.gateway.json(f"/vehicles/{vehicle}/{route}", query)
        assert "looks like milliseconds" in answer["warnings"][0]
    assert "looks like milliseconds" in caplog.text

    for time in BEGIN, YEAR_2106, YEAR_2106 + S:
        await client.publish(vehicle, {"b": [Sample(time, 1)]})
    assert len(await client.log(vehicle, contains="far in the future")) == 1
    extent = await client.gateway.json(f"/vehicles/{vehicle}/plot/extent", {"channel": "b"})
    assert extent == {"beg": BEGIN, "end": BEGIN + S}
    assert [each["end"] for each in await client.archive.downsample(vehicle, "b", count=1)] == [
        BEGIN + S
    ]


@pytest.mark.slow
async def test_a_vehicle_goes_from_every_service_once_that_is_confirmed(stack, client, vehicle):
    await client.limits.set(vehicle, "a", warning=(0, 1))
    await client.publish(vehicle, {"a": [Sample(BEGIN, 5)]})
    async with client.gateway.stream("PUT", f"/files/vehicles/{vehicle}/files/x", content=b"x"):
        pass
    await client.catalog.clear(vehicle)
    async with Database(stack.connection("MONGO_URL"), "service-planner") as planner:
        kept = [
            (planner["plans"], {"vehicle": vehicle}),
            (planner.sibling("service-catalog")["arrivals"], {"_id": f"{vehicle}/x"}),
        ]
        await kept[1][0].insert_one(dict(kept[1][1]))
        await client.plans.submit(vehicle, "p", PLAN)
        await client.plans.play(vehicle, "p")

        refused = await asyncio.to_thread(
            stack.run, "vehicles", "delete", vehicle, stdin="n\n", status=1
        )
        assert "1 samples of 1 channels" in refused.stderr
        assert await values(client, vehicle, "a") == [5]
        answer = await asyncio.to_thread(stack.json, "vehicles", "delete", vehicle, stdin="y\n")
        assert (answer["removed"], answer["state"]) == (1, "done")
        assert [await collection.find_one(key) for collection, key in kept] == [None, None]
    assert vehicle not in [each["id"] for each in await client.vehicles()]
    assert (await client.channels(vehicle), await alarms(client, vehicle)) == ([], [])
    assert "'a'" not in str(await client.limits.list(vehicle))
    folders = (await client.gateway.json("/nodes/vehicles"))["children"]
    assert str(vehicle) not in [each["name"] for each in folders]


@pytest.mark.slow
def test_retention_and_a_reprocess_survive_a_kill_and_a_restore(tmp_path):
    (settings := tmp_path / "settings.yaml").write_text("retention: {vehicles: {1: {rows: 0s}}}")
    (tmp_path / "packets.bin").write_bytes(packets(sent := [n % 200 for n in range(12_000)]))
    for gain in 1, 2:
        (tmp_path / f"{gain}.xml").write_bytes(definition(gain))

    def fetched():
        return [each["val"] for each in stack.json("telemetry", "fetch", "A", *one)["samples"]]

    one = "--vehicle", 1
    with running_stack(tmp_path / "home", "--config", settings) as stack:
        stack.run(
            "telemetry", "import", tmp_path / "packets.bin", "--xtce", tmp_path / "1.xml", *one
        )
        [job] = stack.json("retention", "apply", "--wait")["jobs"]
        assert (job["state"], job["warnings"]) == ("done", [])
        assert stack.json("retention", "apply", "--dry-run")["vehicles"][0]["rows"]["bytes"] == 0
        assert stack.json("archive", "purge", *one)["intervals"] == 0

        stack.run("telemetry", "register", tmp_path / "2.xml", *one)
        stack.run("telemetry", "reprocess", *one)
        os.kill(stack.pids()["ingest"], signal.SIGKILL)
        stack.wait_until_well()
        eventually(lambda: stack.json("telemetry", "jobs", *one)["jobs"][0]["state"] == "done", 120)
        job = stack.json("telemetry", "jobs", *one)["jobs"][0]
        assert (job["packets"], job["removed"]) == (12_000, sum(map(bool, sent)))
        stack.run("retention", "apply", "--wait")
        stack.run("backup", tmp_path / "backup")
        stack.run("down")
        stack.run("restore", tmp_path / "backup", "--overwrite")
        stack.run("up", "--detach")
        assert stack.json("retention", "apply", "--dry-run")["vehicles"][0]["rows"]["bytes"] == 0
        assert fetched() == [2 * each for each in sent]
