"""`SyncClient`: the same calls as `Client`, wherever one cannot `await`."""

import _thread
import gc
import inspect
import os
import pydoc
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from downrange import Client, DownrangeError, RefusedError, Sample, SyncClient, UnavailableError
from downrange.sync import SyncIterator

S = 10**6


@pytest.fixture(params=["amqp", "http"])
def sync(request, stack, monkeypatch, tmp_path):
    monkeypatch.delenv("DOWNRANGE_AMQP_URL", raising=False)
    monkeypatch.setenv("DOWNRANGE_HOME", str(tmp_path))
    where = {"http_url": stack.connection("HTTP_URL"), "token": stack.connection("TOKEN")}
    if request.param == "amqp":
        where["amqp_url"] = stack.connection("AMQP_URL")
    with SyncClient(**where) as client:
        yield client


over_amqp = pytest.mark.parametrize("sync", ["amqp"], indirect=True)


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def public(thing):
    return {name for name in dir(type(thing)) if not name.startswith("_")}


def arguments(function):
    return [(p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()]


@over_amqp
async def test_it_has_every_call_of_the_client_and_of_its_parts(sync, client):
    compared = set()

    def compare(mirror, twin, path):
        assert public(mirror) == public(twin), path
        for name in public(twin):
            ours, theirs = getattr(mirror, name), getattr(twin, name)
            if inspect.ismethod(theirs):
                assert arguments(ours) == arguments(theirs), name
                assert not inspect.iscoroutinefunction(ours)
                assert not inspect.isasyncgenfunction(ours)
                assert ours.__doc__ == theirs.__doc__ or name == "close"
                compared.add(path + name)
            elif twin is client:
                assert type(ours).__name__ == f"Sync{type(theirs).__name__}"
                compare(ours, theirs, f"{name}.")

    compare(sync, client, "")
    assert compared >= {"publish", "frame", "ask", "archive.pages", "catalog.build", "store.put"}
    assert arguments(SyncClient) == arguments(Client)


@over_amqp
def test_help_shows_the_calls_as_they_are_made(sync):
    text = pydoc.render_doc(sync.archive, renderer=pydoc.plaintext)
    assert "pages(self, vehicle: int, channels: str | Iterable[str] = ()" in text
    assert "-> Iterator[dict[str, list[Sample]]]" in text
    assert "`limit` at a time" in text
    assert "async" not in text.lower()
    with pytest.raises(AttributeError, match="'SyncClient' object has no attribute 'fech'"):
        sync.fech  # noqa: B018


async def test_it_works_inside_a_running_loop(sync, vehicle):
    assert sync.publish(vehicle, {"x": [Sample(0, 1, S), Sample(S, 2, 2 * S)]}).stored == 2
    assert sync.fetch(vehicle, "x")["val"].to_pylist() == [1, 2]
    assert sync.name_vehicle(vehicle, f"Stand {vehicle}")["name"] == f"Stand {vehicle}"
    assert [page["x"][0].val for page in sync.archive.pages(vehicle, "x", limit=1)] == [1, 2]
    assert b"".join(sync.archive.export(vehicle, "x", format="csv")).count(b"\n") == 3
    assert sync.archive.wait(sync.archive.rebuild(vehicle)).state == "done"
    with sync.gateway.stream("GET", "/token") as response:
        assert b"admin" in response.aread()
        assert response.status_code == 200
    with pytest.raises(RefusedError) as caught:
        sync.publish(vehicle, {"x": [Sample(5, 1, 4)]})
    assert caught.value.code == "malformed"
    with pytest.raises(TypeError, match="unexpected keyword argument 'start'"):
        sync.fetch(vehicle, "x", start=0)


def test_a_subscription_is_open_from_the_start_and_a_timeout_loses_nothing(sync, vehicle):
    live = sync.subscribe(vehicle)
    sync.publish(vehicle, {"x": [Sample(0, 1, S)]})
    assert live.get(60).channels == {"x": [Sample(0, 1, S)]}
    with pytest.raises(TimeoutError, match=r"within 0\.01 s"):
        live.get(timedelta(milliseconds=10))
    with sync.events("telemetry.stored") as events:
        sync.publish(vehicle, {"x": [Sample(S, 2, 2 * S)]})
        assert any(each.data["vehicle"] == vehicle for each in events)
    assert next(live).channels["x"][0].val == 2
    assert list(events) == []


@over_amqp
def test_a_named_queue_keeps_what_the_caller_has_not_seen(sync, vehicle):
    queue = f"notebook.{vehicle}"
    with sync.subscribe(vehicle, queue=queue) as live:
        with pytest.raises(TimeoutError):
            live.get(0)
        sync.publish(vehicle, {"x": [Sample(0, 1)]})
        # The wait that was given up has now taken the message.
        until(live._source.steps[0].done)
    with sync.subscribe(vehicle, queue=queue) as live:
        assert live.get(60).channels["x"][0].val == 1
    sync.publish(vehicle, {"x": [Sample(S, 2)]})
    with sync.subscribe(vehicle, queue=queue) as live:
        assert live.get(60).channels["x"][0].val == 2


def test_threads_share_a_client_and_closing_it_ends_their_loops(sync, vehicle):
    def publish(number):
        return sync.publish(vehicle, {f"c{number}": [Sample(0, number)]}).stored

    with ThreadPoolExecutor(9) as pool:
        listening = pool.submit(list, sync.subscribe(vehicle, stream="replay"))
        assert list(pool.map(publish, range(16))) == [1] * 16
        pages = sync.archive.pages(vehicle, limit=1)
        next(pages)
        sync.close()
        assert listening.result(60) == []
    with pytest.raises(DownrangeError, match="before its end"):
        next(pages)
    assert len(sync.channels(vehicle)) == 16


@over_amqp
def test_a_file_is_written_from_a_plain_iterator(sync, vehicle):
    store, top = sync.store, f"/sync/{vehicle}"
    store.write(f"{top}/a", iter([b"ab", b"c"]))
    store.write(f"{top}/b", content=store.stream(f"{top}/a"))
    store.write(f"{top}/c", b"d")
    assert [store.read(f"{top}/{name}") for name in "bc"] == [b"abc", b"d"]


@over_amqp
def test_a_callback_can_neither_hang_nor_end_the_loop(sync, vehicle, tmp_path):
    (file := tmp_path / "a").write_bytes(b"abc")
    with pytest.raises(DownrangeError, match="callback cannot call"):
        sync.store.put(file, f"/sync/{vehicle}/a", progress=lambda *_: sync.vehicles())
    with pytest.raises(SystemExit):
        sync.archive.wait(
            sync.archive.rebuild(vehicle).model_copy(update={"state": "running"}), sys.exit
        )
    assert sync.tokens.whoami()["role"] == "admin"


def test_after_ctrl_c_the_subscription_and_the_client_go_on(sync, vehicle):
    live = sync.subscribe(vehicle)

    def interrupt():
        until(lambda: live._source.steps)
        _thread.interrupt_main()

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            threading.Thread(target=interrupt).start()
            next(live)
    finally:
        signal.signal(signal.SIGINT, handler)
    sync.publish(vehicle, {"x": [Sample(0, 1)]})
    assert live.get(60).channels["x"][0].val == 1


def test_a_forgotten_client_closes_once_its_last_part_is_gone(stack, vehicle):
    client = SyncClient(amqp_url=stack.connection("AMQP_URL"))
    twin, live = client._twin, client.subscribe(vehicle)
    client.publish(vehicle, {"x": [Sample(0, 1)]})
    del client
    gc.collect()
    assert isinstance(live, SyncIterator)
    assert live.get(60).vehicle == vehicle
    del live
    until(lambda: "bus" not in vars(twin))


def test_an_absent_gateway_is_named(monkeypatch, tmp_path, unused_tcp_port):
    monkeypatch.delenv("DOWNRANGE_AMQP_URL", raising=False)
    monkeypatch.setenv("DOWNRANGE_HOME", str(tmp_path))
    client = SyncClient(http_url=f"http://127.0.0.1:{unused_tcp_port}", token="t")
    for call in client.vehicles, client.subscribe:
        with pytest.raises(UnavailableError, match="does not answer"):
            call()


SCRIPT = """
import os, signal, sys, threading
from downrange import DownrangeError, Sample, SyncClient

signal.signal(signal.SIGINT, signal.default_int_handler)
client, vehicle = SyncClient(), int(sys.argv[1])
client.publish(vehicle, {"x": [Sample(0, 1), Sample(1, 2)]})
pages = client.archive.pages(vehicle, "x", limit=1)
next(pages)
threading.Thread(target=list, args=[client.subscribe(vehicle)], daemon=True).start()
if not os.fork():
    try:
        client.vehicles()
    except DownrangeError as error:
        with SyncClient() as own:
            print(error.code, len(own.fetch(vehicle, "x")), flush=True)
    os._exit(0)
os.wait()
try:
    print("waiting", flush=True)
    client.gateway.read("/events/stream")
except KeyboardInterrupt:
    print(len(client.fetch(vehicle, "x")))
"""


@pytest.mark.slow
@pytest.mark.parametrize("has_broker", [True, False])
def test_a_script_that_closes_nothing_ends_without_a_word(stack, vehicle, tmp_path, has_broker):
    names = "HTTP_URL", "TOKEN", *["AMQP_URL"] * has_broker
    variables = {k: v for k, v in os.environ.items() if not k.startswith("DOWNRANGE_")}
    variables |= {f"DOWNRANGE_{name}": stack.connection(name) for name in names}
    variables["DOWNRANGE_HOME"] = str(tmp_path)
    warnings = "-W", "error::ResourceWarning", "-W", "ignore::DeprecationWarning"
    command = [sys.executable, *warnings, "-c", SCRIPT, str(vehicle)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen(command, env=variables, **pipes) as script:
        try:
            assert [script.stdout.readline() for _ in range(2)] == [b"forked 2\n", b"waiting\n"]
            script.send_signal(signal.SIGINT)
            assert script.communicate(timeout=120) == (b"2\n", b"")
            assert script.returncode == 0
        finally:
            script.kill()
