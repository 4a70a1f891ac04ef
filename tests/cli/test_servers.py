"""Where the local stack's servers come from, and their ports."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from downrange_cli.stack import mongodb, ports, rabbitmq, servers
from downrange_cli.stack.home import Home
from tests.stacks import Stack, native, needs_containers


@pytest.fixture
def offline(tmp_path):
    """A machine with no server installed, no cache and no way to conda-forge."""
    (tmp_path / "bin").mkdir()
    return Stack(
        tmp_path / "home",
        DOWNRANGE_SERVERS=str(tmp_path / "servers"),
        DOWNRANGE_CONDA_CHANNEL=(tmp_path / "nowhere").as_uri(),
        PATH=str(tmp_path / "bin"),
    )


def put_mongod(folder, version):
    (folder / "mongod").write_text(f"#!/bin/sh\necho 'db version v{version}'\n")
    (folder / "mongod").chmod(0o755)


def test_without_conda_forge_the_machines_server_is_used_or_named(offline, tmp_path):
    put_mongod(tmp_path / "bin", "7.0.14")
    failure = offline.run("up", status=1).stderr
    assert "Cannot install MongoDB 8.0 from conda-forge" in failure
    assert "Using MongoDB 7.0.14 from this machine" in failure
    assert "apt-get install rabbitmq-server" in failure
    assert [each for each in (tmp_path / "servers").iterdir() if each.is_dir()] == []


def test_a_folder_that_the_broker_cannot_run_from_is_refused(offline, tmp_path):
    given = {"DOWNRANGE_SERVERS": str(tmp_path / "a b"), "DOWNRANGE_MONGO_URL": "mongodb://given/"}
    failure = offline.run("servers", "install", status=1, **given).stderr
    assert "has ' ' in its name. Set DOWNRANGE_SERVERS" in failure


def test_given_urls_need_no_server(offline):
    given = {"DOWNRANGE_AMQP_URL": "amqp://broker/", "DOWNRANGE_MONGO_URL": "mongodb://database/"}
    done = offline.run("servers", "install", "--json", **given)
    assert (json.loads(done.stdout), done.stderr) == ({"servers": []}, "")


REFUSAL = r'"msg":"Wrong mongod version","attr":{"error":"{ _id: \"x\", version: \"7.0\" }"}'
START = '"msg":"MongoDB starting"'


@pytest.mark.parametrize(
    ("engine", "log", "series"),
    [
        pytest.param(None, "", None, id="new"),
        pytest.param("10.0.2", "", "6.0", id="6.0"),
        pytest.param("11.2.0", "", "7.0", id="7.0"),
        pytest.param("11.3.0", "", "8.0", id="8.0"),
        pytest.param("10.0.2", START + REFUSAL, "7.0", id="last-tried-by-a-wrong-one"),
        pytest.param("11.3.0", START + REFUSAL + START, "8.0", id="upgraded-since"),
    ],
)
def test_a_home_gets_the_mongodb_that_can_open_it(tmp_path, monkeypatch, engine, log, series):
    monkeypatch.setattr(servers, "find", lambda kind, series=None: series)
    (home := Home(tmp_path)).create()
    (home.logs / "mongodb.log").write_text(log)
    if engine:
        (tmp_path / "mongodb/data").mkdir(parents=True)
        (tmp_path / "mongodb/data/WiredTiger.turtle").write_text(f"WiredTiger {engine}: (a day)")
    assert mongodb.server_for(home) == series


@pytest.mark.parametrize(
    ("flags", "series"),
    [
        ("[quorum_queue,stream_queue].", "3.10"),
        ("[feature_flags_v2,restart_streams].", "3.12"),
        ("[message_containers,'rabbitmq_4.0.0','rabbitmq_4.1.0'].", "4.1"),
    ],
)
def test_a_brokers_data_tells_its_series(tmp_path, flags, series):
    assert rabbitmq.series_of(tmp_path) is None
    (tmp_path / "data").mkdir()
    (tmp_path / "data/downrange@localhost-feature_flags").write_text(flags)
    assert rabbitmq.series_of(tmp_path) == series


@pytest.mark.parametrize("has_old", [True, False])
def test_a_move_that_was_cut_short_is_finished(tmp_path, has_old):
    for name in [rabbitmq.SUCCESSOR, *["rabbitmq"] * has_old]:
        (tmp_path / name).mkdir()
        (tmp_path / name / "was").write_text(name)
    kept = rabbitmq.finish_move(Home(tmp_path))
    assert (tmp_path / "rabbitmq/was").read_text() == rabbitmq.SUCCESSOR
    assert (kept and (kept / "was").read_text()) == ("rabbitmq" if has_old else None)


def test_a_port_that_one_stack_has_chosen_is_given_to_no_other():
    port = ports.free_port()
    code = f"from downrange_cli.stack.ports import *; print(free_port(preferred={port}))"
    assert ports.is_free(port)
    assert int(subprocess.check_output([sys.executable, "-c", code])) != port
    assert ports.free_port(preferred=port) == port


def test_two_homes_install_the_servers_once_and_then_need_no_network(tmp_path):
    if needs_containers() or native(servers.MONGODB).origin != "conda-forge":
        pytest.skip("conda-forge cannot be reached")
    cache = tmp_path / "cache"
    (cache / "mongodb-8.0/bin").mkdir(parents=True)
    put_mongod(cache / "mongodb-8.0/bin", "0.0.0")  # As an install that broke off leaves it.
    homes = [Stack(tmp_path / name, DOWNRANGE_SERVERS=str(cache)) for name in "ab"]
    installs = [each.start("servers", "install", "--json") for each in homes]
    outputs, said = zip(*(each.communicate() for each in installs), strict=True)
    assert outputs[0] == outputs[1]
    assert "".join(said).count("Installing") == 2
    listed = json.loads(outputs[0])["servers"]
    assert [each["version"][:4] for each in listed] == ["8.0.", "4.2."]
    assert all(Path(each["folder"]).is_relative_to(cache) for each in listed)
    try:
        nowhere = (tmp_path / "nowhere").as_uri()
        started = homes[0].run("up", "--detach", DOWNRANGE_CONDA_CHANNEL=nowhere)
        assert "conda-forge" not in started.stderr
    finally:
        homes[0].run("down")
