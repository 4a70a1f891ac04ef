"""The compose file with its TLS overlay, on empty volumes, and a station's account on it."""

import asyncio
import secrets
import ssl
from functools import partial

import aio_pika
import pytest
import trustme
from aiormq.exceptions import ChannelAccessRefused

from downrange import DownrangeError, Sample
from downrange_runtime.specs import installed_services
from downrange_runtime.topology import COMMANDS, DEAD_LETTERS, EXCHANGES, SAMPLES, TELEMETRY
from tests.containers.engine import run
from tests.deploy.compose import BASE, ROOT, TLS

STATION = "bash", "/etc/downrange/rabbitmq/station.sh"


@pytest.fixture(scope="module", autouse=True)
def running(deployment):
    deployment.up(BASE, TLS)


@pytest.fixture
def connect(deployment):
    return partial(deployment.client, tls=True)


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
    for options, refusal in (
        ("", "ServerSelectionTimeoutError"),
        ("&tls=true&tlsCAFile=/run/secrets/ca", "requires authentication"),
    ):
        assert refusal in deployment.in_mongodb("vehicles.find_one()", options, status=1).stderr


def test_no_secret_is_in_a_command_line_or_a_log(deployment, variables):
    seen = deployment.compose("logs").stdout
    for name in "mongodb", "rabbitmq", *installed_services():
        seen += deployment.exec(name, "sh", "-c", "cat /proc/[0-9]*/cmdline", status=None).stdout
    assert "beam.smp" in seen
    for name in "DOWNRANGE_PASSWORD", "DOWNRANGE_TOKEN", "DOWNRANGE_READ_TOKEN":
        assert variables[name] not in seen


@pytest.fixture(scope="module")
def account(deployment):
    """A station that may publish for vehicles 7 and 8."""
    password, keys = secrets.token_hex(24), r"(realtime|dump)\.(7|8)"
    deployment.exec("rabbitmq", *STATION, "dish", keys, stdin=f"{password}\r\n")
    return f"dish:{password}"


def plain_connection(deployment, account):
    url = f"amqps://{account}@localhost:{deployment.ports['AMQP']}/"
    return aio_pika.connect(f"{url}?cafile={deployment.variables['DOWNRANGE_CERTIFICATES']}/ca.crt")


@pytest.fixture
async def dish(deployment, account):
    async with await plain_connection(deployment, account) as connection:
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


async def test_the_broker_stamps_what_a_plain_station_sends(dish, deployment, variables):
    account = f"downrange:{variables['DOWNRANGE_PASSWORD']}"
    async with await plain_connection(deployment, account) as listener:
        queue = await (await listener.channel()).declare_queue(exclusive=True)
        await queue.bind(TELEMETRY, "dump.8")
        await send(await dish.channel(), TELEMETRY, "dump.8")
        assert (await queue.get(timeout=60)).timestamp is not None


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
    def refusal(name, password):
        done = deployment.exec("rabbitmq", *STATION, name, stdin=password, status=None)
        assert done.returncode != 0
        return done.stderr

    assert "standard input" in refusal("other", "\n")
    assert "exists" in refusal("downrange", secrets.token_hex(24))


async def test_a_restart_takes_renewed_certificates(deployment, variables, connect):
    def shown(port):
        return ssl.get_server_certificate(("127.0.0.1", port))

    before = {shown(each) for each in deployment.ports.values()}
    run("sh", ROOT / "deploy/tls/certificates.sh", variables["DOWNRANGE_CERTIFICATES"])
    deployment.compose("restart", "mongodb", "rabbitmq", "gateway")
    for name in "ingest", "gateway":
        deployment.wait_until_ready(name)
    assert not before & {shown(each) for each in deployment.ports.values()}
    async with connect() as client:
        await client.publish(2, {"x": [Sample(1, 7, 2)]})
        assert await client.fetch_samples(2, "x") == [(1, 7, 2)]
