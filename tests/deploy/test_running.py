"""What the compose file and its TLS overlay give each container, run on empty volumes."""

import asyncio
import re
import secrets

import aio_pika
import httpx
import psutil
import pytest
import trustme
import yaml
from aiormq.exceptions import ChannelAccessRefused
from pymongo import MongoClient, errors

from downrange import DownrangeError, Sample
from downrange_runtime.service import installed_services
from downrange_runtime.topology import COMMANDS, DEAD_LETTERS, EXCHANGES, SAMPLES, TELEMETRY
from tests.deploy import compose

STATION = "bash", "/etc/downrange/rabbitmq/station.sh"


@pytest.fixture(scope="module", autouse=True)
def running(deployment, variables):
    deployment.up(compose.load(compose.BASE, compose.TLS, **variables))


async def test_every_service_works_over_tls(connect, variables):
    async with connect() as client:
        for name in installed_services():
            assert (await client.requester.command(f"{name}.health"))["ok"]
        await client.publish(1, {"x": [Sample(1, 7, 2)]})
    async with connect(token=variables["DOWNRANGE_READ_TOKEN"]) as reader:
        assert await reader.fetch_samples(1, "x") == [(1, 7, 2)]


async def test_nothing_answers_in_plain_text_to_another_ca_or_without_a_password(
    connect, deployment, variables, tmp_path
):
    trustme.CA().cert_pem.write_to_path(tmp_path / "other.crt")
    for options, cause in ({"tls": False}, None), ({"ca_file": tmp_path / "other.crt"}, "CERTIF"):
        async with connect(**options) as client:
            for attempt in client.bus.ping, client.vehicles:
                with pytest.raises(DownrangeError, match=cause):
                    await attempt()
    async with connect("guest:guest") as guest:
        with pytest.raises(DownrangeError, match="user or password"):
            await guest.bus.ping()
    where, ca = f"localhost:{deployment.ports['27017']}", variables["DOWNRANGE_CERTIFICATES"]
    plain = MongoClient(where, serverSelectionTimeoutMS=300)
    with plain, pytest.raises(errors.ConnectionFailure):
        plain.admin.command("hello")
    anonymous = MongoClient(where, tls=True, tlsCAFile=f"{ca}/ca.crt")
    with anonymous, pytest.raises(errors.OperationFailure, match="authentic"):
        anonymous["service-samples"]["vehicles"].find_one()


def test_no_secret_is_in_a_command_line_or_a_log(deployment, variables):
    seen = [each.program.log.read_text() for each in deployment.containers.values()]
    for each in deployment.containers.values():
        if not each.program.has_exited():
            process = psutil.Process(each.program.pid.pid)
            seen += [" ".join(one.cmdline()) for one in (process, *process.children(True))]
    assert any("beam.smp" in each for each in seen)
    for name in "DOWNRANGE_PASSWORD", "DOWNRANGE_TOKEN", "DOWNRANGE_READ_TOKEN":
        assert not any(variables[name] in each for each in seen)


def test_the_health_check_fails_while_a_service_is_not_ready(deployment):
    ingest = deployment.containers["ingest"]
    _, *check = ingest.spec["healthcheck"]["test"]
    assert ingest.exec(*check).returncode == 0
    assert ingest.exec(*(each.replace("/readyz", "/missing") for each in check)).returncode == 1


async def test_every_metric_and_label_of_the_alerts_is_exported(deployment, connect):
    async with connect() as client:
        with pytest.raises(DownrangeError):
            await client.publish(1, {"x": []}, stream="unknown")
        await client.vehicles()
    pages = "".join(
        httpx.get(f"http://127.0.0.1:{each.ports['9464']}/metrics", timeout=60).text
        for name, each in deployment.containers.items()
        if name in installed_services()
    )
    [group] = yaml.safe_load((compose.ROOT / "deploy/prometheus/alerts.yml").read_text())["groups"]
    for rule in group["rules"]:
        names = re.findall(r"\b(?:downrange|process)_\w+", rule["expr"])
        labels = re.findall(r'(\w+)=~?"', rule["expr"])
        labels += re.findall(r"\w+", " ".join(re.findall(r"by \((.*?)\)", rule["expr"])))
        for name in names:
            assert f"# TYPE {name} " in pages
            # A counter of failures has no series until the first.
            if series := re.search(rf"^{name}(\{{.*\}})? ", pages, re.MULTILINE):
                for label in set(labels) - {"job", "service"}:
                    assert f'{label}="' in series[0], rule["alert"]


@pytest.fixture(scope="module")
def account(deployment):
    """A station that may publish for vehicles 7 and 8."""
    password, keys = secrets.token_hex(24), r"(realtime|dump)\.(7|8)"
    added = deployment.containers["rabbitmq"].exec(*STATION, "dish", keys, stdin=f"{password}\r\n")
    assert added.returncode == 0, added.stderr
    return f"dish:{password}"


@pytest.fixture
async def dish(deployment, variables, account):
    url = f"amqps://{account}@localhost:{deployment.ports['5672']}/"
    cafile = f"{variables['DOWNRANGE_CERTIFICATES']}/ca.crt"
    async with await aio_pika.connect(f"{url}?cafile={cafile}") as connection:
        yield connection


async def send(channel, exchange, key, body=b"{}"):
    target = await channel.get_exchange(exchange, ensure=False)
    return await target.publish(aio_pika.Message(body, delivery_mode=2), key)


async def test_a_station_publishes_with_confirms_and_with_our_client(dish, account, connect):
    body = b'{"channels": {"x": [{"beg": 1, "end": 2, "val": 7}]}}'
    confirm = await send(await dish.channel(), TELEMETRY, "realtime.7", body)
    assert confirm.name == "Basic.Ack"
    async with connect(account) as station, connect() as client:
        assert (await station.publish(7, {"x": [Sample(2, 8, 3)]})).stored == 1
        assert await client.fetch_samples(7, "x") == [(1, 7, 2), (2, 8, 3)]
        with pytest.raises(DownrangeError, match="ACCESS_REFUSED"):
            await asyncio.wait_for(station.publish(9, {"x": [Sample(2, 8, 3)]}), 60)


async def test_a_station_can_do_nothing_else(dish):
    async def on(channel, name, action):
        return await action(await channel.get_queue(name, ensure=False))

    async def subscribe(channel, exchange):
        await (await channel.declare_queue(exclusive=True)).bind(exchange, "#")

    live = "downrange.ingest.realtime"
    attempts = [
        lambda c: send(c, TELEMETRY, "realtime.70"),
        lambda c: send(c, COMMANDS, "quota.health"),
        lambda c: send(c, SAMPLES, "realtime.7"),
        lambda c: c.default_exchange.publish(aio_pika.Message(b""), live),
        lambda c: c.declare_queue("mine", durable=True),
        lambda c: c.declare_exchange("mine"),
        lambda c: c.exchange_delete(TELEMETRY),
        lambda c: c.queue_delete(live),
        lambda c: on(c, live, lambda queue: queue.consume(print)),
        lambda c: on(c, live, lambda queue: queue.purge()),
        lambda c: on(c, DEAD_LETTERS, lambda queue: queue.get(fail=False)),
        *(lambda c, each=each: subscribe(c, each) for each in EXCHANGES),
    ]
    for attempt in attempts:
        with pytest.raises(ChannelAccessRefused):
            await attempt(await dish.channel())


def test_a_station_needs_a_password_and_a_name_of_its_own(deployment):
    broker = deployment.containers["rabbitmq"]
    assert "standard input" in broker.exec(*STATION, "other", stdin="\n").stderr
    taken = broker.exec(*STATION, "downrange", stdin=secrets.token_hex(24))
    assert taken.returncode != 0
    assert "exists" in taken.stderr
