"""The alarms service as users meet it."""

import asyncio
import json
import math
import signal
import socket
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import psutil
import pytest

from downrange import Client, RefusedError, Sample
from tests.alarms.making import S, default, number, ranges, xtce_of
from tests.formats import xtce_writer as x
from tests.stacks import eventually, running_stack

slow = pytest.mark.slow


def series(*values, start=0):
    return [Sample(second * S, value) for second, value in enumerate(values, start)]


async def test_from_a_violation_to_a_closed_alarm(stack, client, vehicle):
    token = await client.tokens.create(f"ann{vehicle}", "operate", vehicles=[vehicle])
    async with (
        Client(http_url=stack.connection("HTTP_URL"), token=token["token"]) as ann,
        client.events("alarm.*") as events,
    ):

        async def told():
            while (event := await anext(events)).data["vehicle"] != vehicle:
                pass
            return event.type, event.data["change"], event.data["worst"]

        await ann.limits.set(vehicle, "T", warning=(20, 30), critical=(None, 35), persistence=2)
        [limits] = (await ann.limits.list(vehicle, "T", "other"))["limits"]
        assert (limits["set_by"], limits["simple"]) == (token["name"], True)
        assert [(e["low"], e["high"]) for e in limits["ranges"]] == [(20, 30), (None, 35)]

        await client.publish(vehicle, {"T": series(31, 25, 31, 68), "U": series(math.nan)})
        assert await told() == ("alarm.raised", "raised", 68)
        t, u = await ann.latest(vehicle)
        assert (t["val"], t["level"], t["stale"], u["level"]) == (68, "critical", False, None)
        assert math.isnan(u["val"])

        acknowledged = await ann.alarms.ack(vehicle, 1, "heater off")
        assert acknowledged.acknowledged_by == token["name"]
        assert (await ann.alarms.list()).alarms == [acknowledged]
        await client.publish(vehicle, {"T": series(25, start=4)})
        assert [await told(), await told()] == [
            ("alarm.changed", "acknowledged", 68),
            ("alarm.closed", "recovered", 68),
        ]
        assert not (await ann.alarms.list(vehicle)).alarms


async def test_the_history_is_searched_by_time_and_is_current_at_once(client, vehicle):
    await client.limits.set(vehicle, "T", warning=(0, 1))
    await client.publish(vehicle, {"T": series(0, 2, 0, 2, 2, 0, 2, 0)}, stream="dump")

    async def found(**query):
        listed = await client.alarms.list(vehicle, **query)
        assert listed.checked
        return [each.beg // S for each in listed.alarms], listed.more

    assert await found() == ([6, 3, 1], False)
    await client.alarms.ack(vehicle, 2)
    assert await found(limit=2) == ([6, 1], False)
    assert await found(all=True, limit=2) == ([6, 3], True)
    assert await found(all=True, begin=2 * S, end=6 * S) == ([3], False)
    assert await found(begin=S + 1, end=2 * S) == ([1], False)
    assert await found(channel="U") == ([], False)


@pytest.mark.parametrize(
    ("said", "words"),
    [
        ({}, "give a range"),
        ({"warning": (2, 1)}, "low .2. is above high"),
        ({"warning": (None, None)}, "give low, high or both"),
        ({"warning": (math.nan, 1)}, "finite"),
        ({"dire": (0, 1)}, "'watch', 'warning'"),
        ({"warning": (0, 1), "persistence": 0}, "persistence"),
    ],
)
async def test_bad_limits_are_refused(client, vehicle, said, words):
    with pytest.raises(RefusedError, match=words):
        await client.limits.set(vehicle, "T", **said)


@slow
def test_the_commands(stack, vehicle, tmp_path):
    def run(*arguments, **options):
        return stack.run(*arguments, "--vehicle", vehicle, **options)

    alarm = default(ranges(Critical=(0, 50)), x.tag("CustomAlarm"))
    types = number("T", alarm), x.enumerated("MODE", {0: "ON", 1: "\u009bSAFE"})
    (xtce := tmp_path / "sat.xml").write_bytes(xtce_of(*types))
    (packets := tmp_path / "pass.ccsds").write_bytes(x.packet("4051000000000000 01"))
    assert "CustomAlarm" in run("telemetry", "import", packets, "--xtce", xtce).stderr
    assert "CustomAlarm" in run("telemetry", "register", xtce).stderr
    [found] = stack.json("alarms", "list", "--vehicle", vehicle)["alarms"]
    assert (found["worst"], found["recorded"], found["level"]) == (68, True, "critical")

    assert "no numbers" in run("limits", "set", "MODE", "--warning", "0:1", status=1).stderr
    assert "nearest known one is 'MODE'" in run("limits", "set", "MOD", "--stale", "watch").stderr
    for wrong in "5", "1:2:3", ":", "nan:1", "2:1":
        assert "--warning" in run("limits", "set", "T", "--warning", wrong, status=2).stderr
    run("limits", "set", "T", "--warning", "-5:60", "--severe", ":70")
    run("limits", "set", "MODE", "--state", "\u009bSAFE=distress")
    assert "warning if < -5 or > 60; severe if > 70" in run("limits", "list").stdout
    latest = run("telemetry", "latest", "T", "MODE").stdout.split()
    assert {"warning", "distress", "stale", "\\x9bSAFE"} <= set(latest)
    run("limits", "clear", "T")
    assert "critical" in run("telemetry", "latest", "T").stdout

    assert "shelved until" in run("alarms", "shelve", found["id"], "--for", "1h").stdout
    assert "closed" in run("alarms", "ack", found["id"], "--comment", "known").stdout
    assert "known" in run("alarms", "list", "--all").stdout
    assert "has no alarm 99" in run("alarms", "ack", 99, status=1).stderr


@slow
def test_a_recording_of_f_prime_raises_its_limits_and_events(stack, vehicle, real_packets):
    if not (folder := real_packets.parent / "fprime-link").is_dir():
        pytest.skip("the test data has no folder `fprime-link`")
    expected = json.loads((folder / "v4-a" / "expected.json").read_text())
    [event] = [each for each in expected["events"] if each["severity"] == "WARNING_HI"]
    values = [each for each in expected["channels"] if each["name"].endswith("Comp.Parameter2")]
    first = next(each for each in values if abs(each["value"]) > 1)
    files = folder / "v4-a" / "downlink.bin", "--xtce", folder / "v4-dictionary.json"
    stack.run("telemetry", "import", *files, "--framing", "tm", "--vehicle", vehicle)
    alarms = stack.json("alarms", "list", "--vehicle", vehicle)["alarms"]
    assert [(e["channel"], e["level"], e["beg"], e["end"], e["worst"]) for e in alarms] == [
        (event["name"], "warning", event["time"], event["time"], event["text"]),
        (first["name"], "critical", first["time"], values[-1]["time"], 4),
    ]


@slow
async def test_a_link_that_is_down_raises_an_alarm_until_it_connects(stack, client, vehicle):
    async def until(is_active):
        async with asyncio.timeout(60):
            while [e.active for e in (await client.alarms.list(vehicle)).alarms] != [is_active]:
                await asyncio.sleep(0.1)

    [warning] = (await client.limits.set_link(vehicle, "radio", level="critical"))["warnings"]
    assert "has no link 'radio'" in warning
    await client.limits.set_link(vehicle, "spare", after="1h")
    await until(True)
    with socket.create_server(("127.0.0.1", 0)) as radio:
        url = f"tcp://127.0.0.1:{radio.getsockname()[1]}"
        options = "--framing", "packets", "--name", "radio", "--vehicle", vehicle
        with stack.start("link", "run", "--connect", url, *options) as link:
            try:
                await until(False)
            finally:
                link.terminate()
    await until(True)
    [alarm] = (await client.alarms.list(vehicle)).alarms
    assert (alarm.kind, alarm.channel, alarm.level, alarm.excursions) == (
        "link",
        "radio",
        "critical",
        2,
    )


@contextmanager
def receiver(answer):
    """A webhook on loopback. `answer` gives the status for a path and the count of its posts."""
    posts = {}

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            own = posts.setdefault(self.path, [])
            own.append((body, self.headers["Authorization"]))
            self.send_response(answer(self.path, len(own)))
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", posts
        finally:
            server.shutdown()


@slow
async def test_webhooks_are_retried_through_a_kill_and_hold_up_nothing(tmp_path):
    mended, released = threading.Event(), threading.Event()

    def answer(path, count):
        if path == "/hanging":
            released.wait(120)
        return {"/down": 204 if mended.is_set() else 503, "/picky": 400 if count < 4 else 200}.get(
            path, 200
        )

    def ids(path):
        return [body["data"]["id"] for body, _ in posts.get(path, ())]

    with receiver(answer) as (url, posts):
        hooks = {name: {"url": f"{url}/{name}"} for name in ("down", "hanging", "picky", "chat")}
        hooks["down"]["headers"] = {"Authorization": "Bearer hush-hush"}
        hooks["chat"] |= {"format": "text", "level": "critical"}
        (settings := tmp_path / "settings.yaml").write_text(
            json.dumps({"alarms": {"webhooks": hooks}})
        )
        with running_stack(tmp_path / "home", "--config", settings) as stack:
            async with stack.client() as client:
                await client.limits.set(1, "<T>", warning=(0, 1), critical=(0, 2))
                await client.publish(1, {"<T>": series(2, 0, 3, 0)}, stream="dump")
                await asyncio.to_thread(eventually, lambda: len(ids("/picky")) == 4)
                assert ids("/picky") == [1, 1, 1, 2]
                [(said, _)] = posts["/chat"]
                assert "recorded alarm 2 (raised): &lt;T&gt; critical, 3 at" in said["text"]

                service = psutil.Process(stack.pids()["alarms"])
                service.suspend()
                await client.publish(1, {"<T>": series(2, start=10)})
                assert not (await client.alarms.list(1)).checked
                service.send_signal(signal.SIGKILL)
                assert set(ids("/down")) == {1}
                mended.set()
                await asyncio.to_thread(eventually, lambda: 3 in ids("/down"))
                released.set()
                assert ids("/down")[-3:] == [1, 2, 3]
                assert len({body["id"] for body, _ in posts["/down"]}) == 3
                assert {header for _, header in posts["/down"]} == {"Bearer hush-hush"}
                assert "hush" not in (stack.home / "logs" / "alarms.log").read_text()
