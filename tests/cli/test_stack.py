"""`up`, `down`, `restart`, `status`, `env` and `serve`."""

import json
import os
import select
import signal
import socket
import stat
import subprocess
import sys
import zipfile
from pathlib import Path

import httpx
import psutil
import pytest
from pymongo import MongoClient, errors

from downrange_cli.stack.home import Home
from tests.stacks import Stack, eventually

ROOT = Path(__file__).parents[2]
TABLE = "time,x\n2025-01-01T00:00:00Z,7\n"


@pytest.fixture
def other(stack, tmp_path):
    if "mongodb" not in stack.pids():
        pytest.skip("the native servers are not installed")
    second = Stack(tmp_path / "home")
    yield second
    second.run("down")


def family(stack):
    supervisor = psutil.Process(stack.pids()["ingest"]).parent()
    return [supervisor, *supervisor.children(recursive=True)]


def alive(processes):
    return [each for each in processes if each.is_running() and each.status() != "zombie"]


def test_up_twice_changes_nothing_and_status_names_the_processes_themselves(stack):
    before = stack.pids()
    processes = stack.json("up", "--detach")["processes"]
    assert processes == stack.json("status")["processes"]
    assert {"mongodb", "rabbitmq", "ingest", "gateway"} <= {p["name"] for p in processes if p["ok"]}
    assert all(each["pid"] == before.get(each["name"]) for each in processes)
    for name, program in ("mongodb", "mongod"), ("rabbitmq", "beam.smp"):
        assert name not in before or psutil.Process(before[name]).name() == program


def test_the_stack_is_private(stack):
    sockets = [c for each in family(stack) for c in each.net_connections() if c.status == "LISTEN"]
    assert {each.laddr.ip for each in sockets} in ({"127.0.0.1"}, {"127.0.0.1", "::1"})
    for name in "identity.json", "connections.json":
        assert stat.S_IMODE((stack.home / name).stat().st_mode) == 0o600
    variables = stack.json("env")
    assert set(variables) == {
        f"DOWNRANGE_{n}" for n in ("AMQP_URL", "MONGO_URL", "HTTP_URL", "TOKEN")
    }
    if "mongodb" in stack.pids():
        anonymous = "mongodb://" + variables["DOWNRANGE_MONGO_URL"].partition("@")[2]
        with MongoClient(anonymous) as client, pytest.raises(errors.OperationFailure):
            client["service-samples"]["vehicles"].find_one()


def test_a_home_keeps_its_data_through_kills_and_taken_ports(other, stack):
    with other.start("up") as foreground:
        try:
            assert "process" in foreground.stdout.readline()
            other.json("telemetry", "import", "-", "--vehicle", 2**32 - 1, stdin=TABLE)
            first = family(other)
        finally:
            foreground.send_signal(signal.SIGINT)
            foreground.communicate(timeout=120)
    assert alive(first) == []
    assert "not running" in other.run("status", status=1).stderr
    assert stack.json("telemetry", "channels", "--vehicle", 2**32 - 1) == {"channels": []}

    exported = other.json("env")
    port = int(exported["DOWNRANGE_MONGO_URL"].rpartition(":")[2].partition("/")[0])
    with socket.create_server(("127.0.0.1", port)):
        other.run("up", "--detach", **exported)
    fetched = other.json("telemetry", "fetch", "x", "--vehicle", 2**32 - 1)
    assert [each["val"] for each in fetched["samples"]] == [7]

    # The record as a full disk leaves it: without the process that was started again.
    record = other.home / "processes.json"
    stale, killed = record.read_text(), other.pids()["mongodb"]
    os.kill(killed, signal.SIGKILL)
    eventually(lambda: other.pids()["mongodb"] != killed)
    second, mongod = family(other), other.pids()["mongodb"]
    second[0].kill()
    record.write_text(stale)
    assert Home(other.home).pids()["mongodb"].pid == mongod
    assert other.json("down") == {"stopped": True}
    assert alive(second) == []
    assert other.json("down") == {"stopped": False}


def test_a_command_that_keeps_running_has_flushed_what_it_printed(stack):
    command = "main.app = lambda **_: (print('table'), sys.stdin.read())"
    code = f"import sys; from downrange_cli import main; {command}; main.run()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], env=stack.variables, **pipes) as process:
        assert select.select([process.stdout], [], [], 60)[0]
        assert process.stdout.readline() == b"table\n"


def test_a_server_that_cannot_start_is_quoted(other, stack, tmp_path):
    folder = tmp_path / "servers/mongodb-8.0"
    (folder / "bin").mkdir(parents=True)
    (folder / "installed").write_text("8.0.1")
    (folder / "bin/mongod").write_text("#!/bin/sh\necho 'this processor lacks AVX'\nexit 1\n")
    (folder / "bin/mongod").chmod(0o755)
    given = {
        "DOWNRANGE_SERVERS": str(folder.parent),
        "DOWNRANGE_AMQP_URL": stack.connection("AMQP_URL"),
    }
    failure = other.run("up", "--detach", status=1, **given).stderr
    assert "mongodb ended as it started" in failure
    assert "lacks AVX" in failure
    homed = [p for p in psutil.process_iter(["cwd"]) if str(other.home) in (p.info["cwd"] or "")]
    assert alive(homed) == []


def test_what_is_missing_is_named(other, tmp_path):
    assert "downrange up --detach" in other.run("env", status=1).stderr
    assert "downrange up --detach" in other.run("restart", status=1).stderr
    (tmp_path / "s.yaml").write_text("gatewey: {}")
    assert "'gateway'" in other.run("up", "--config", tmp_path / "s.yaml", status=1).stderr
    assert "ingest" in other.run("serve", "ingress", status=2).stderr
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"mongodb://u:hunter2@127.0.0.1:{closed.getsockname()[1]}/"
        failure = other.run("up", status=1, DOWNRANGE_MONGO_URL=url).stderr
    assert "MongoDB at 127.0.0.1" in failure
    assert "hunter2" not in failure


def test_other_settings_are_refused_while_the_stack_runs(stack, tmp_path):
    (tmp_path / "s.yaml").write_text("database_prefix: other-")
    refusal = stack.run("up", "--detach", "--config", tmp_path / "s.yaml", status=1).stderr
    assert "running with other settings" in refusal


@pytest.mark.parametrize("name", ["DOWNRANGE_TOKEN", "DOWNRANGE_READ_TOKEN"])
def test_other_tokens_are_refused_while_the_stack_runs(stack, name):
    refusal = stack.run("up", "--detach", status=1, **{name: "a-new-token"}).stderr
    assert f"running with another {name}" in refusal
    assert "a-new-token" not in refusal


def test_restarting_one_service_leaves_the_others(stack):
    before = stack.pids()
    assert "It runs alarms, backfiller" in stack.run("restart", "ingress", status=1).stderr
    processes = stack.json("restart", "planner")["processes"]
    assert all(each["ok"] for each in processes)
    assert [name for name, pid in stack.pids().items() if pid != before[name]] == ["planner"]


def test_a_port_that_is_taken_during_the_start_is_replaced(other):
    identity = other.home / "identity.json"
    with other.start("up", "--detach") as starting:
        eventually(identity.exists, pause_s=0.01)
        # The broker takes seconds to start, and only then listens.
        port = json.loads(identity.read_text())["ports"]["rabbitmq"]
        with socket.create_server(("127.0.0.1", port)):
            _, said = starting.communicate()
    assert starting.returncode == 0, said
    assert f":{port}/" not in other.connection("AMQP_URL")


def test_a_restart_takes_what_has_changed_and_keeps_the_rest(other, tmp_path):
    def status_for(token):
        headers = {"Authorization": f"Bearer {token}"}
        url = f"{other.connection('HTTP_URL')}/api/v1/vehicles"
        return httpx.get(url, headers=headers, trust_env=False).status_code

    (settings := tmp_path / "s.yaml").write_text("log: {level: info}")
    tokens = {"DOWNRANGE_TOKEN": "first-token", "DOWNRANGE_READ_TOKEN": "reading-token"}
    with other.start("up", "--config", settings, **tokens) as foreground:
        try:
            assert "process" in foreground.stdout.readline()
            other.run("up", "--detach", **tokens)
            before = other.pids()
            settings.write_text("log: {levle: info}")
            for which in (), ("ingest",):
                assert "'level'" in other.run("restart", *which, status=1).stderr
            settings.write_text("database_prefix: other-")
            assert "whole stack" in other.run("restart", "ingest", status=1).stderr
            assert other.pids() == before

            other.run("restart", DOWNRANGE_TOKEN="second-token")
            assert not set(other.pids().values()) & set(before.values())
            statuses = [status_for(f"{each}-token") for each in ("first", "second", "reading")]
            assert statuses == [401, 200, 200]
            with MongoClient(other.connection("MONGO_URL")) as client:
                assert "other-samples" in client.list_database_names()
            assert foreground.poll() is None
            restarted = family(other)
        finally:
            foreground.send_signal(signal.SIGINT)
            foreground.communicate(timeout=120)
    assert alive(restarted) == []


def test_serve_runs_a_replica_on_given_servers_until_sigterm(stack, tmp_path, vehicle):
    elsewhere = Stack(tmp_path / "unused", **stack.json("env"))
    with elsewhere.start("serve", "ingest") as replica:
        try:
            eventually(lambda: '"service_ready"' in replica.stderr.readline())
            answer = elsewhere.json("telemetry", "import", "-", "--vehicle", vehicle, stdin=TABLE)
            assert (answer["stored"], answer["duplicates"]) == (1, 0)
        finally:
            replica.terminate()
        assert replica.wait(60) == 0
    assert not elsewhere.home.exists()


def test_the_wheel_holds_every_source_file_and_runs_outside_the_checkout(stack, tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        packed = {name for name in wheel.namelist() if ".dist-info/" not in name}
        wheel.extractall(tmp_path / "site")
    assert packed == {
        str(path.relative_to(ROOT / top))
        for top in ("libs", "services")
        for path in (ROOT / top).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    code = "from downrange_cli.demo import mission as m; print(m.__file__, len(m.xtce()) > 0)"
    variables = stack.variables | {"PYTHONPATH": str(tmp_path / "site")}
    said = subprocess.check_output(
        [sys.executable, "-c", code], cwd=tmp_path, env=variables, text=True
    )
    assert said == f"{tmp_path}/site/downrange_cli/demo/mission.py True\n"
