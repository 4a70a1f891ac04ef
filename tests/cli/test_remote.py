"""Every command, for a colleague who has only a gateway's URL and a token."""

import asyncio
import json
import os
import shlex
import signal

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from downrange_cli.demo import mission as demo_mission
from downrange_cli.main import app
from tests.catalog.making import noise, packets, product
from tests.gateway.calling import http_client
from tests.link import making
from tests.link.conftest import flying
from tests.released import mission
from tests.stacks import Stack, eventually

# These say that they are about the machine or its servers.
REFUSED = [
    "up --detach",
    "down",
    "restart",
    "serve ingest",
    "init-mongodb",
    "backup saved",
    "restore saved",
    "servers install",
    "servers upgrade",
]
# These run in this order. `{NAME}` is a field of an earlier answer, and `-v` names the vehicle.
WORKING = [
    "status --check",
    "env",
    "console",
    "vehicles name Scout -v",
    "vehicles list",
    "telemetry register mission.xml --time CLOCK:s --epoch 2026-01-01 -v",
    "limits set HEATER --watch :-1 -v",
    "limits set-link radio --after 1h -v",
    "limits list -v",
    "telemetry import packets.bin -v",
    "derived set twice 2*HEATER -v",
    "derived list -v",
    "derived delete twice -v",
    "telemetry latest -v",
    "alarms list -v",
    "alarms shelve 1 --for 1h -v",
    "alarms unshelve 1 -v",
    "alarms ack 1 -v",
    "limits clear HEATER -v",
    "limits clear-link radio -v",
    "telemetry import packets.bin --replace -v",
    "telemetry describe HEATER --units W -v",
    "telemetry note Launch -v",
    "telemetry settle -v",
    "telemetry channels -v",
    "telemetry fetch HEATER -v",
    "runs add warm --zero 2026-01-01 --begin T-1m --end T+1h -v",
    "runs set warm --name hot -v",
    "runs list -v",
    "runs stats hot -v",
    "runs delete hot -v",
    "telemetry log -v",
    "link list",
    "command history -v",
    "packets list -v",
    "packets show -v",
    "packets export --output out.bin -v",
    "archive rebuild --wait -v",
    "archive cancel {job}",
    "archive jobs",
    "archive info -v",
    "archive values HEATER -v",
    "archive export HEATER --output out.csv -v",
    "archive downsample HEATER -v",
    "archive ranges HEATER -v",
    "archive automatic default",
    "telemetry replay HEATER --speed 0 --wait -v",
    "telemetry replay HEATER --speed 0.001 -v",
    "telemetry replays pause {replay}",
    "telemetry replays resume {replay}",
    "telemetry replays stop {replay}",
    "telemetry replays list",
    "archive purge -v",
    "catalog ping",
    "catalog build -v",
    "catalog status -v",
    "catalog list -v",
    "catalog partial -v",
    "catalog priority pending.fdp 7 -v",
    "catalog start --id 1 --wait -v",
    "catalog stop -v",
    "catalog add pending.fdp -v",
    "catalog listing -v",
    "catalog delete partial.fdp -v",
    "product inspect own.fdp",
    "product dictionary",
    "product ingest sent.fdp -v",
    "product trace sent.fdp -v",
    "plan simulate plan.yaml",
    "plan size plan.yaml",
    "plan submit first.yaml --name day -v",
    "plan submit plan.yaml --name day -v",
    "plan list",
    "plan show day -v",
    "plan compare day -v",
    "plan forecast day -v",
    "plan play day --speed 100000 --wait -v",
    "plan passes -v",
    "plan play day --speed 0.001 -v",
    "plan status -v",
    "plan stop -v",
    "plan submit later.yaml --name day -v",
    "plan play day --live -v",
    "plan replan -v",
    "plan stop -v",
    "plan delete day -v",
    "catalog clear -v",
    "catalog load list.csv -v",
    "product send list.csv -v",
    "catalog clear -v",
    "store mkdir {top}",
    "quota set {top} 1MB",
    "store put plan.yaml {top}/a",
    "store get {top}/a back.yaml",
    "store cp {top}/a {top}/b",
    "store mv {top}/b {top}/c",
    "store link {top}/a {top}/link",
    "store announce {top}/outside 5",
    "store ls {top}",
    "store du {top}",
    "quota settle",
    "quota list",
    "quota validate --repair",
    "quota unset {top}",
    "store rm {top} --recursive",
    "tokens create remote --role read -v",
    "tokens list",
    "tokens whoami",
    "tokens revoke remote",
    "audit list --limit 5",
    "telemetry definitions -v",
    "telemetry reprocess --wait -v",
    "telemetry rename HEATER WARMTH --yes -v",
    "telemetry delete WARMTH --yes -v",
    "telemetry jobs -v",
    "retention apply --dry-run",
    "retention apply --wait -v",
    "vehicles delete 4000000001 --yes",
    "demo -v2",
]
# The tests below run these.
APART = ["telemetry watch", *(f"dead-letters {each}" for each in ("list", "show", "retry", "drop"))]
APART += ["link run", "link forget", "command list", "command send"]


def commands_of(group, prefix=""):
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from commands_of(command, f"{prefix}{name} ")
        else:
            yield prefix + name


def test_every_command_is_tried_with_only_a_url():
    tried = [f"{each} " for each in REFUSED + WORKING + APART]
    commands = commands_of(typer.main.get_command(app))
    untried = [name for name in commands if not any(t.startswith(f"{name} ") for t in tried)]
    assert not untried, "add each to WORKING, or have it call `on_this_machine` and add to REFUSED"


@pytest.fixture
def colleague(stack, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    given = {f"DOWNRANGE_{name}": stack.connection(name) for name in ("HTTP_URL", "TOKEN")}
    return Stack(tmp_path / "home", **given)


@pytest.fixture
def run(colleague):
    """A command's JSON. It runs in this process, because starting a hundred takes minutes."""
    unset = dict.fromkeys(name for name in os.environ if name.startswith("DOWNRANGE_"))

    def invoke(*arguments, fails=False):
        words = [*map(str, arguments), "--json"]
        done = CliRunner().invoke(app, words, env=unset | colleague.variables)
        assert bool(done.exit_code) == fails, (arguments, done.exception, done.stderr)
        return json.loads(done.stdout)

    return invoke


def test_every_command_works_through_the_gateway(stack, run, new_vehicle, tmp_path, monkeypatch):
    vehicle = new_vehicle()
    monkeypatch.setattr(mission, "VEHICLE", vehicle)
    mission.put_products(stack.home)
    files = {"mission.xml": mission.XTCE, "packets.bin": mission.space_packets(1, 2, 3)}
    files |= {"plan.yaml": mission.PLAN, "first.yaml": mission.FIRST_PLAN, "own.fdp": product(b"")}
    files |= {"later.yaml": b"{start: 2200-01-01, duration: 1h, activities: []}"}
    files |= {"list.csv": b"file,size\na,5"}
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    vehicles = {"-v": f"--vehicle={vehicle}", "-v2": f"--vehicle={new_vehicle()}"}
    known, answers = {"top": f"/colleague/{vehicle}"}, {}
    for line in WORKING:
        answers[line] = run(*(vehicles.get(w, w) for w in shlex.split(line.format(**known))))
        known = known | answers[line] | {"top": known["top"]}
    names = {each["name"] for each in answers["status --check"]["processes"]}
    assert names >= {"mongodb", "rabbitmq", "ingest", "gateway"}
    assert set(answers["env"]) == {"DOWNRANGE_HTTP_URL", "DOWNRANGE_TOKEN"}
    assert answers["catalog start --id 1 --wait -v"]["sent"] == ["sent.fdp"]
    assert (tmp_path / "out.bin").read_bytes() == files["packets.bin"]
    assert (tmp_path / "back.yaml").read_bytes() == mission.PLAN


def test_a_command_about_the_machine_says_so(colleague):
    try:
        for line in REFUSED:
            assert "where that deployment runs" in colleague.run(*line.split(), status=1).stderr
        assert not colleague.home.exists()
    finally:
        Stack(colleague.home).run("down")


def test_watching_shows_what_is_imported(colleague, vehicle):
    with colleague.start(
        "telemetry", "watch", "--vehicle", vehicle, "--count=1", "--json"
    ) as watch:
        try:
            assert "Watching" in watch.stderr.readline()
            importing = "telemetry", "import", "-", "--stream=realtime", "--vehicle", vehicle
            assert colleague.json(*importing, stdin="time,x\n2026-01-01,7\n")["stored"] == 1
            assert json.loads(watch.communicate(timeout=60)[0])["val"] == 7
        finally:
            watch.kill()


async def test_watching_takes_only_a_read_token_and_ends_with_it(client, colleague, vehicle, run):
    token = await asyncio.to_thread(run, "tokens", "create", "watcher", "--role=read")
    watching = "telemetry", "watch", "x", "--vehicle", vehicle
    with colleague.start(*watching, DOWNRANGE_TOKEN=token["token"]) as watch:
        try:
            assert "Watching" in watch.stderr.readline()
            assert "No channel matches x yet" in watch.stderr.readline()
            await client.publish(vehicle, {"x": [{"beg": 0, "val": 1456401618.275}]})
            assert watch.stdout.readline().split()[1:] == ["x", "1456401618.275"]
            await asyncio.to_thread(run, "tokens", "revoke", "watcher")
            said = watch.communicate(timeout=60)[1]
            assert watch.returncode == 1 and "revoked" in said and "Traceback" not in said
        finally:
            watch.kill()


async def test_a_vehicle_is_commanded_and_its_recording_imported(
    stack, client, colleague, vehicle, run, tmp_path
):
    def call(*arguments):
        return asyncio.to_thread(run, *arguments, "--vehicle", vehicle)

    link = "link", "run", "--listen=tcp://:0", "--framing=tm", "--vehicle", vehicle
    assert "DOWNRANGE_AMQP_URL" in colleague.run(*link, status=1).stderr
    (path := tmp_path / "dictionary.json").write_bytes(making.dictionary())
    assert (await call("telemetry", "register", path))["commands"] == 6
    assert len((await call("command", "list", "set"))["commands"]) == 2
    async with flying(stack, client, vehicle) as flight:
        sent = await call("command", "send", "sat.SET", "RUN", "-3", "-x", "--wait")
    assert (sent["state"], flight.commands) == ("completed", [(making.SET, b"\1\xfd\0\2-x")])
    await flight.link.reports(running=False)
    assert await call("link", "forget", "dish") == {"forgotten": "dish"}
    content = noise(1_200_000)
    frames = making.Framer("tm", 2_048).stream(
        [making.fprime(making.FILE, each) for each in packets(content, b"a/b", 30_000)]
    )
    (path := tmp_path / "pass.bin").write_bytes(frames)
    done = await call("telemetry", "import", path, "--framing=tm", "--frame-bytes=2048")
    assert await client.store.read(done["files"][0]["path"]) == content


def test_dead_letters_are_listed_shown_retried_and_dropped(stack, run, vehicle):
    def own():
        listed = run("dead-letters", "list", "--code=no_xtce", "--limit=5000")["dead_letters"]
        return [each["id"] for each in listed if each["routing_key"] == f"dump.{vehicle}"]

    with http_client(stack.connection("HTTP_URL"), stack.connection("TOKEN")) as http:
        for count in range(3):
            http.post(
                f"/vehicles/{vehicle}/samples?stream=dump",
                content=mission.space_packets(count),
                headers={"Content-Type": "application/x-ccsds"},
            )
    first, second, _ = eventually(lambda: len(found := own()) == 3 and found)
    assert run("dead-letters", "show", first)["code"] == "no_xtce"
    assert run("dead-letters", "drop", first, "--code=other", fails=True)["missing"] == [first]
    answer = run("dead-letters", "drop", first, "..", fails=True)
    assert (answer["dropped"], answer["missing"]) == ([first], [".."])
    assert run("dead-letters", "retry", second)["retried"] == [second]
    left = eventually(lambda: len(found := own()) == 2 and found)
    assert second not in left
    assert set(run("dead-letters", "drop", "--all", "--code=no_xtce")["dropped"]) >= set(left)
    assert own() == []


async def test_an_import_outlasts_the_gateways_death(stack, colleague, client, vehicle, tmp_path):
    day = demo_mission.packets(seconds := 300_000)
    (tmp_path / "day.bin").write_bytes(day.tobytes())
    (tmp_path / "day.xml").write_bytes(demo_mission.xtce())
    command = "telemetry", "import", "day.bin", "--xtce", "day.xml", "--vehicle", vehicle, "--json"
    async with client.events("telemetry.stored") as events:
        with colleague.start(*command) as importing:
            try:
                async with asyncio.timeout(120):
                    while (await anext(events)).data["vehicle"] != vehicle:
                        pass
                os.kill(stack.pids()["gateway"], signal.SIGKILL)
                assert importing.poll() is None
                out, err = await asyncio.to_thread(importing.communicate, timeout=180)
            finally:
                importing.kill()
    stack.wait_until_well()
    assert importing.returncode == 0, err
    answer = json.loads(out)
    assert answer["stored"] + answer["duplicates"] == 11 * seconds
    assert {each["samples"] for each in await client.channels(vehicle)} == {seconds}
    assert np.array_equal((await client.fetch(vehicle, "BATTERY_CURRENT"))["val"], day["current"])
    assert b"".join([each async for each in client.packets.export(vehicle)]) == day.tobytes()
