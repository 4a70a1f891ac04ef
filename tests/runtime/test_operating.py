"""What an operator sees of the real services: probes, metrics, logs, and a clean stop."""

import asyncio
import json
import logging
import time
from contextlib import asynccontextmanager
from urllib.parse import urlsplit

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from downrange import RefusedError
from downrange_cli.stack.ports import free_port
from downrange_cli.stack.servers import RABBITMQ
from downrange_runtime import logs
from downrange_runtime.bus import Bus
from downrange_runtime.consumer import READINGS, Consumer
from downrange_runtime.database import Database
from downrange_runtime.dead_letters import Choice, DeadLetters
from downrange_runtime.monitor import open_monitor
from downrange_runtime.specs import installed_services
from downrange_runtime.topology import COMMANDS, EVENTS, SAMPLES, SENT, Message
from downrange_runtime.watch import Watch
from tests.amqp import next_of
from tests.catalog.conftest import until
from tests.runtime.conftest import consuming, holds
from tests.stacks import native

COMMON = {"ready", "queue_messages", "queue_consumers", "queue_lag_seconds", "dead_letters"}
COMMON |= {"broker_disk_alarm"}
OF_MONGODB = {"disk_free_bytes", "disk_reserve_bytes"}
OWN = {"backfiller": {"stale_intervals"}, "quota": {"outstanding_deltas", "unharvested_artifacts"}}
OWN["alarms"] = {"alarms_open", "alarms_lag_seconds"}


@pytest.fixture
async def http():
    async with httpx.AsyncClient(trust_env=False, verify=False, timeout=60) as opened:
        yield opened


async def monitor_of(client, name):
    return f"http://{(await client.requester.command(f'{name}.health'))['monitor']}"


def figures(text):
    return {
        (sample.name.removeprefix("downrange_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


def logged(stack, service, trace):
    lines = (stack.home / "logs" / f"{service}.log").read_text().splitlines()
    return [json.loads(line) for line in lines if trace in line]


@pytest.mark.parametrize("name", sorted(installed_services()))
async def test_each_service_is_live_ready_and_measured(client, http, name):
    monitor = await monitor_of(client, name)
    assert (await http.get(f"{monitor}/healthz")).json() == {"ok": True}
    assert (await http.get(f"{monitor}/readyz")).json()["problems"] == []
    found = figures((await http.get(f"{monitor}/metrics")).text)
    # A link may run far from MongoDB, and never connects to it.
    expected = COMMON | OWN.get(name, set()) | (set() if name == "link" else OF_MONGODB)
    assert {key[0] for key in found} >= expected
    assert found["ready",] == found["queue_consumers", f"downrange.{name}.requests"] == 1
    assert (await http.get(f"{monitor}/other")).status_code == 404


async def test_depth_and_lag_show_a_handler_that_is_stuck(bus, queue, station):
    async def health():
        return {"ok": True}

    async def measured():
        return figures((await Watch(bus, health, []).pages["/metrics"]())[2].decode())

    async def stuck(_):
        begun.set()
        await freed.wait()
        return [{}]

    begun, freed = asyncio.Event(), asyncio.Event()
    await station.send(queue.name, b"", COMMANDS, headers={"timestamp_in_ms": 1_000})
    for _ in range(2):
        await bus.publish(COMMANDS, Message(queue.name, b""))
    async with consuming(Consumer(bus, queue, stuck)):
        await begun.wait()
        found = await measured()
        assert found["queue_messages", queue.name] == 2
        assert found["queue_lag_seconds", queue.name] > 50 * 365 * 86_400
        freed.set()
        await until(lambda: holds(bus, queue.name, 0))
        assert (await measured())["queue_lag_seconds", queue.name] < 3_600
    assert not READINGS


async def test_the_broker_stamps_what_a_plain_station_sends(stack, bus, queue, station):
    if "rabbitmq" not in stack.pids() or not native(RABBITMQ).is_at_least("3.12"):
        pytest.skip("it is a setting of the local broker, from 3.12 on")

    async def stamp_of_next():
        async with bus.subscribe(queue, 1) as inbox:
            return (await inbox.take())[0].message.headers[SENT]

    before_ms = time.time_ns() // 10**6
    await station.send(queue.name, b"", COMMANDS)
    # The notes of crashes know a message by it, so each delivery must have the same.
    assert abs((first := await stamp_of_next()) - before_ms) < 3_600_000
    assert await stamp_of_next() == first
    async with bus.subscribe(queue, 1) as inbox:
        [delivery] = await inbox.take()
        await delivery.discard()

    # A dead letter that is retried is new: it is not late, and has no crashes to its name.
    letters = DeadLetters(bus)
    await until(letters.count)
    [letter] = (await letters.list(10)).dead_letters
    assert (letter.queue, letter.routing_key) == (queue.name, queue.name)
    await letters.retry(Choice(queue=queue.name))
    assert await stamp_of_next() > first


async def test_an_id_follows_telemetry(stack, client, http, station, vehicle):
    key, good = f"realtime.{vehicle}", {"channels": {"a": [{"beg": 1, "val": 1}]}}
    reply_to, replies = await station.listen()
    _, samples = await station.listen(SAMPLES, key)
    _, events = await station.listen(EVENTS, "telemetry.*")
    await station.send(key, good, reply_to=reply_to, headers={"trace": "good-1"})
    for arrived in replies, samples, events:
        assert (await next_of(arrived)).headers["trace"] == "good-1"

    # Without the header, the message's own id serves.
    await station.send(key, b"{", reply_to=reply_to, message_id=f"bad-{vehicle}")
    followers = [await next_of(replies), await next_of(events), *await station.dead_letters()]
    assert [each.headers["trace"] for each in followers] == [f"bad-{vehicle}"] * 3
    [line] = logged(stack, "ingest", f'"bad-{vehicle}"')
    assert (line["event"], line["service"]) == ("message_refused", "ingest")
    found = figures((await http.get(f"{await monitor_of(client, 'ingest')}/metrics")).text)
    assert any(key[:2] == ("rejects_total", "malformed") and found[key] for key in found)


async def test_an_id_follows_a_request(stack, client, station, vehicle):
    trace, path = f"upload-{vehicle}", f"/files/traced/{vehicle}"
    _, events = await station.listen(EVENTS, "artifact.stored")
    options = {"content": b"data", "headers": {"X-Request-ID": trace}}
    async with client.gateway.stream("PUT", path, **options) as response:
        assert response.headers["X-Request-ID"] == trace
    assert trace in (await next_of(events)).headers["trace"].split(",")
    assert "quota.commit" in [each.get("command") for each in logged(stack, "quota", trace)]
    assert await until(lambda: asyncio.to_thread(logged, stack, "gateway", trace))

    forged = {"X-Request-ID": '"} {"event": "forged'}
    async with client.gateway.stream("GET", path, headers=forged) as response:
        assert response.headers["X-Request-ID"].isalnum()


@asynccontextmanager
async def replica(stack, http, tmp_path, name, ready=200, **variables):
    """One more of a service, at debug level: its process and the address of its monitor."""
    (tmp_path / "debug.yaml").write_text("log: {level: debug}")
    monitor = f"127.0.0.1:{free_port()}"
    variables |= {"DOWNRANGE_MONITOR": monitor, "DOWNRANGE_CONFIG": str(tmp_path / "debug.yaml")}

    async def is_up():
        try:
            return (await http.get(f"http://{monitor}/readyz")).status_code == ready
        except httpx.ConnectError:
            return False

    with stack.start("serve", name, **variables) as process:
        try:
            await until(is_up)
            yield process, f"http://{monitor}"
        finally:
            process.kill()


async def test_the_gateway_drains_and_logs_no_secret(stack, client, http, tmp_path, vehicle):
    url, token = f"http://127.0.0.1:{free_port()}", stack.connection("TOKEN")
    http.headers["Authorization"] = f"Bearer {token}"
    secrets = [token, *(urlsplit(stack.connection(f"{e}_URL")).password for e in ("AMQP", "MONGO"))]
    secrets = [each for each in secrets if each and len(each) > 5]
    async with replica(stack, http, tmp_path, "gateway", DOWNRANGE_HTTP_URL=url) as (it, monitor):

        async def is_draining():
            return (await http.get(f"{monitor}/readyz")).json()["problems"] == ["it is draining"]

        for secret in secrets:
            await http.get(f"{url}/api/v1/nodes/{secret}?token={secret}")
            await http.get(f"{url}/api/v1/status?token={secret}")
        reader, writer = await asyncio.open_connection("127.0.0.1", urlsplit(url).port)
        writer.write(
            f"PUT /api/v1/files/drained/{vehicle} HTTP/1.1\r\nHost: test\r\nContent-Length: 4\r\n"
            f"Authorization: Bearer {token}\r\nExpect: 100-continue\r\n\r\n".encode()
        )
        assert b"100 Continue" in await reader.readuntil(b"\r\n\r\n")
        it.terminate()
        await until(is_draining)
        assert (await http.get(f"{monitor}/readyz")).status_code == 503
        assert (await http.get(f"{monitor}/healthz")).status_code == 200
        writer.write(b"late")
        answer = await reader.read()
        writer.close()
        _, log = await asyncio.to_thread(it.communicate, timeout=60)
    assert answer.startswith(b"HTTP/1.1 20") and it.returncode == 0
    assert await client.store.read(f"/drained/{vehicle}") == b"late"
    lines = [json.loads(line) for line in log.splitlines()]
    assert lines[-1]["event"] == "service_stopped" and "debug" in {each["level"] for each in lines}
    assert "/api/v1/nodes/[hidden]" in log and not any(each in log for each in secrets)


@pytest.mark.slow
async def test_a_service_without_its_servers_is_live_and_not_ready(stack, http, tmp_path):
    wrong = "wr0ng%2Fpassword"
    variables = {
        f"DOWNRANGE_{name}": stack.connection(name).replace("@", f"{wrong}@")
        for name in ("AMQP_URL", "MONGO_URL")
    }
    async with replica(stack, http, tmp_path, "planner", 503, **variables) as (it, monitor):
        report, metrics = await http.get(f"{monitor}/readyz"), await http.get(f"{monitor}/metrics")
        assert (await http.get(f"{monitor}/healthz")).status_code == 200
        it.terminate()
        _, log = await asyncio.to_thread(it.communicate, timeout=60)
    assert "it is starting" in report.text and "refused the user or password" in report.text
    assert figures(metrics.text)["ready",] == 0
    assert it.returncode == 0 and "wr0ng" not in log + report.text


@pytest.mark.parametrize("style", ["json", "text"])
def test_a_secret_that_an_error_quotes_is_hidden(capsys, monkeypatch, request, style):
    logs.forget_secrets()
    request.addfinalizer(logs.forget_secrets)
    monkeypatch.setattr(logging.root, "handlers", [])
    monkeypatch.setattr(logging.root, "level", logging.root.level)
    logs.configure_logs("debug", style)
    logs.keep_out_of_logs(["amqp://u:sec%22ret-1@host/", "mongodb://h/?tlsKeyPassword=ret-2x"])
    try:
        raise ValueError('sec"ret-1 and ret-2x in amqp://other:ret-3@host')
    except ValueError as error:
        logs.get_logger("ours").exception("failed", fields={"inner": [str(error)]})
        logging.getLogger("theirs").debug("sent Bearer ret-4xxxx and %r", error, exc_info=True)
    written = capsys.readouterr().err
    logging.captureWarnings(False)
    assert "ret-" not in written and written.count("[hidden]") >= 13


@pytest.mark.parametrize("url", ["amqp://u:hunter/22@host/", "mongodb://u:hunter/22@host/"])
def test_a_malformed_url_is_refused_without_its_password(url):
    with pytest.raises(RefusedError) as caught:
        Bus(url) if url.startswith("amqp") else Database(url, "test")
    assert "hunter" not in str(caught.value)


@pytest.mark.parametrize("where", ["9100", "localhost:", "127.0.0.1:70000"])
async def test_a_malformed_monitoring_address_is_refused(monkeypatch, where):
    monkeypatch.setenv("DOWNRANGE_MONITOR", where)
    with pytest.raises(RefusedError, match="must be HOST:PORT"):
        await open_monitor({}).__aenter__()
