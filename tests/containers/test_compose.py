"""docker-compose.yml as it is, on empty volumes."""

import asyncio
import json
import secrets
import socket
import time
from pathlib import Path

import pytest

from downrange import DownrangeError, Sample
from downrange_cli.demo import mission
from downrange_runtime.specs import installed_services
from downrange_runtime.topology import TELEMETRY, Message
from tests.containers import engine
from tests.deploy.compose import BASE, ROOT
from tests.stacks import Stack, eventually, free_ports

WAITING = b'{"channels": {"x": [{"beg": 1, "end": 2, "val": 7}]}}'


@pytest.fixture(scope="module", autouse=True)
def running(deployment):
    deployment.up()


async def contents(client):
    folder = "/vehicles/9000/products"
    return {
        "samples": await client.fetch_samples(9000, "PANEL_TEMP"),
        "files": [(each.name, each.size) for each in await client.store.ls(folder)],
        "vehicles": [each["name"] for each in await client.vehicles() if each["name"]],
    }


async def test_the_demo_runs_and_its_data_outlasts_the_containers(deployment):
    # The demo plays the recorder too, so it runs where the catalog's directories are.
    gateway = "--env=DOWNRANGE_HTTP_URL=http://gateway:8080", "--env=DOWNRANGE_TOKEN"
    done = deployment.compose("exec", "-T", *gateway, "catalog", "downrange", "demo", "--json")
    demo = json.loads(done.stdout)
    assert demo["realtime"]["stored"] + demo["dump"]["stored"] == 11 * 86_400
    assert demo["downlink"]["trace"]["stage"] == "archived"
    on_board = deployment.exec("catalog", "ls", "products/9000").stdout

    deployment.compose("stop", "ingest")
    async with deployment.client() as client:
        before = await contents(client)
        await client.bus.publish(TELEMETRY, Message("dump.5", WAITING))
    assert len(before["samples"]) == 86_400
    assert {name for name, _ in before["files"]} == set(demo["downlink"]["stored"])

    deployment.compose("stop")
    for name in "mongodb", "rabbitmq", *installed_services():
        assert deployment.inspect(name)["State"]["ExitCode"] == 0, f"{name} did not stop cleanly"
    deployment.compose("down")
    assert not engine.podman("ps", "--all", "--quiet").stdout
    deployment.up()

    async with deployment.client() as client:
        assert await contents(client) == before
        await client.publish(5, {"x": [Sample(2, 8, 3)]}, stream="dump")
        assert await client.fetch_samples(5, "x") == [(1, 7, 2), (2, 8, 3)]
    assert deployment.exec("catalog", "ls", "products/9000").stdout == on_board != ""


def test_nothing_runs_as_root(deployment):
    for name in "mongodb", "rabbitmq", *installed_services():
        status = deployment.exec(name, "cat", "/proc/1/status").stdout
        assert f"Uid:\t{1000 if name in installed_services() else 999}\t" in status
        assert f"CapEff:\t{0:016}" in status


def test_mongodb_s_allocator_does_without_the_caches_that_some_kernels_break(deployment):
    program = (
        "import os, pymongo; client = pymongo.MongoClient(os.environ['DOWNRANGE_MONGO_URL']);"
        "print(client.admin.command('serverStatus')['tcmalloc']['usingPerCPUCaches'])"
    )
    assert deployment.exec("ingest", "python", "-c", program).stdout == "False\n"


def test_mongodb_is_on_an_internal_network_and_wants_a_password(deployment):
    [network] = deployment.inspect("mongodb")["NetworkSettings"]["Networks"]
    assert engine.inspect(network)["internal"]
    assert network not in deployment.inspect("rabbitmq")["NetworkSettings"]["Networks"]
    assert "requires authentication" in deployment.in_mongodb("x.find_one()", status=1).stderr


def test_a_backup_comes_out_through_compose(deployment, tmp_path):
    backup = tmp_path / "monday.backup"
    with backup.open("wb") as file:
        command = "run", "--rm", "-T", "--no-deps", "ingest", "backup", "-"
        deployment.compose(*command, stdout=file)
    Stack(tmp_path).run("restore", backup, "--check")


def test_the_health_check_fails_while_the_broker_is_away(deployment):
    assert deployment.is_ready("ingest")
    deployment.compose("stop", "rabbitmq")
    eventually(lambda: not deployment.is_ready("ingest"))
    deployment.compose("start", "rabbitmq")
    deployment.wait_until_ready("ingest")


async def test_packets_to_a_link_s_published_port_are_stored_and_raise_an_alarm(
    deployment, tmp_path_factory
):
    settings = tmp_path_factory.mktemp("links") / "settings.yaml"
    kinds = {"tcp": (21, socket.SOCK_STREAM), "udp": (22, socket.SOCK_DGRAM)}
    links = {
        name: {"vehicle": vehicle, "listen": f"{name}://0.0.0.0:50000", "framing": "packets"}
        for name, (vehicle, _) in kinds.items()
    }
    settings.write_text(json.dumps({"links": links}))
    settings.chmod(0o644)
    port = free_ports("LINK", avoid=deployment.ports.values())["LINK"]
    deployment.variables |= {"LINK_SETTINGS": str(settings), "DOWNRANGE_LINK_PORT": str(port)}
    deployment.up(BASE, ROOT / "deploy/link/compose.yml", Path(__file__).with_name("links.yml"))
    published = deployment.inspect("link")["NetworkSettings"]["Ports"]
    assert {each["HostIp"] for name in kinds for each in published[f"50000/{name}"]} == {
        "127.0.0.1"
    }

    now, day = int(time.time()), mission.packets()
    day["voltage"] = 23 / mission.VOLTS_PER_COUNT
    packets = b"".join(mission.at_time(day, now + n).tobytes() for n in range(-3, 0))
    async with deployment.client() as client, asyncio.timeout(120):
        for vehicle, kind in kinds.values():
            await client.register_xtce(vehicle, mission.xtce())
            with socket.socket(type=kind) as radio:
                radio.connect(("127.0.0.1", port))
                radio.sendall(packets)
            while len(stored := await client.fetch_samples(vehicle, "BUS_VOLTAGE")) < 3:
                await asyncio.sleep(0.2)
            assert [each.val for each in stored] == [23] * 3
            while not (alarms := (await client.alarms.list(vehicle)).alarms):
                await asyncio.sleep(0.2)
            said = [(each.channel, each.level, each.active) for each in alarms]
            assert said == [("BUS_VOLTAGE", "critical", True)]
    # On the volume, a spool outlasts its container.
    assert "21-tcp.sqlite" in deployment.exec("link", "ls", "/home/downrange/spool").stdout


async def test_the_broker_takes_a_new_password_and_mongodb_says_that_it_does_not(deployment):
    old, new = deployment.variables["DOWNRANGE_PASSWORD"], secrets.token_hex(24)
    deployment.variables["DOWNRANGE_PASSWORD"] = new
    deployment.up(status=1)
    said = deployment.compose("logs", "mongodb-init").stdout
    assert "refuses this password" in said
    assert new not in said

    deployment.variables |= {"DOWNRANGE_MONGO_PASSWORD": old, "DOWNRANGE_INGEST_REPLICAS": "2"}
    deployment.up()
    assert len(deployment.compose("ps", "--quiet", "ingest").stdout.split()) == 2
    async with deployment.client() as client, deployment.client(f"downrange:{old}") as stale:
        assert (await client.publish(6, {"x": [Sample(1, 7, 2)]})).stored == 1
        with pytest.raises(DownrangeError, match="user or password"):
            await stale.bus.ping()
