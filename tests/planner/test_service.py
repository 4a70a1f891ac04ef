"""The planner in the stack, through the client, HTTP, the bus and the command."""

import asyncio
import base64
import json
import os
import pickle
import random
import signal
import subprocess
import sys
import time
from subprocess import PIPE

import httpx
import pymongo
import pytest

from downrange import RefusedError
from downrange.plan_messages import SubmitPlan
from downrange_formats.times import now_us
from downrange_plans.workers import PlanWorkers
from downrange_runtime.service import COMMAND_WORKERS
from tests.planner.plans import SHORT, aerie, delete, flow, generate, playback

FILLS = generate(0, volume=200, duration=1), generate(0, bin=1, volume=500, duration=1)
ONE_PASS = aerie(*FILLS, playback(10, duration=6))
# At a speed of 1000, its pass opens at once and would last for a day.
ENDLESS = aerie(flow(0, rate=1000), playback(1, duration=1e8), seconds=2e8, max_volume=1e15)


@pytest.fixture
def database(stack):
    with pymongo.MongoClient(stack.connection("MONGO_URL")) as connected:
        yield connected["service-planner"]


async def heard(events, vehicle, last):
    found = []
    async with asyncio.timeout(120):
        while not found or found[-1].type != f"playback.{last}":
            if (event := await anext(events)).data["vehicle"] == vehicle:
                found.append(event)
    return found


async def test_revisions_are_kept_compared_and_deleted(client, vehicle, database):
    plans, name = client.plans, "día 1?#%2F $x"
    await plans.submit(vehicle, name, SHORT.encode())
    edited = SHORT.replace("6 Gb", "4 Gb") + "  - {at: 23h, type: playback, duration: 1m}\n"
    assert (await plans.submit(vehicle, name, edited.encode(), off=[1]))["revision"] == 2

    assert [(each["name"], each["revision"]) for each in await plans.list(vehicle)] == [(name, 2)]
    shown = await plans.show(vehicle, name)
    assert [each["total"]["lost"] for each in shown["revisions"]] == [1.2e9, 0]
    assert await plans.file(vehicle, name, 1) == SHORT.encode()
    assert (await plans.report(vehicle, name, 1))["losses"][0]["beg"] == 21_000
    read, compared, sized, export = await asyncio.gather(
        plans.report(vehicle, name, at=[14_400], profiles=["survey.volume"]),
        plans.compare(vehicle, name),
        plans.size(vehicle, name),
        plans.results(vehicle, name),
    )
    assert read["at"][0]["onboard"] == [0, 0, 4e9]
    assert read["profiles"]["survey.volume"]["t"] == [0, 3600, 14_400]
    assert compared["activities"]["added"] == [{"id": 8, "type": "PlaybackData"}]
    assert compared["activities"]["changed"][1]["changes"] == {"volume": [6e9, 4e9]}
    assert compared["total"]["lost"] == [1.2e9, 0]
    assert sized["value"] == 8.2e9
    assert export["simulationStartTime"] == "2031-060T00:00:00"

    owners = database.revisions.distinct("_id", {"vehicle": vehicle})
    assert (await plans.delete(vehicle, name))["revisions"] == 2
    assert not database.chunks.count_documents({"owner": {"$in": owners}})
    with pytest.raises(RefusedError) as caught:
        await plans.show(vehicle, name)
    assert caught.value.code == "not_found"


async def test_a_plan_larger_than_a_message(client, vehicle):
    noise = base64.b64encode(random.Random(1).randbytes(17 * 2**20)).decode()
    large = aerie(flow(0, rate=2) | {"metadata": {"noise": noise}})
    assert (await client.plans.submit(vehicle, "large", large))["total"]["generated"] == 200
    assert await client.plans.file(vehicle, "large") == large
    await client.plans.delete(vehicle, "large")


async def test_a_repeated_command_takes_effect_once(station, client, vehicle):
    async def twice(command, **request):
        request |= {"vehicle": vehicle, "name": "p", "id": f"once-{vehicle}"}
        key, exchange = f"planner.{command}", "downrange.commands"
        first, second = await asyncio.gather(
            *(station.ask(key, request, exchange=exchange) for _ in range(2))
        )
        assert first == second
        return first

    assert (await twice("submit", file=base64.b64encode(ONE_PASS).decode()))["revision"] == 1
    assert (await twice("play", speed=1e9))["state"] == "playing"
    await client.plans.wait(vehicle)
    assert (await twice("delete"))["revisions"] == 1


async def test_over_http(stack, vehicle):
    headers = {"Authorization": f"Bearer {stack.connection('TOKEN')}"}
    base = f"{stack.connection('HTTP_URL')}/api/v1"
    async with httpx.AsyncClient(
        base_url=base, headers=headers, trust_env=False, timeout=120
    ) as http:
        path = f"/vehicles/{vehicle}/plans/p"
        wrong = await http.put(path, content=aerie(delete(5, volume=-1), flow(7, bin=9)))
        assert wrong.status_code == 400
        assert "2 errors" in wrong.json()["detail"]
        assert (await http.get(path)).status_code == 404
        stored = await http.put(path, content=ENDLESS, params={"data_rate": "2 kbps"})
        assert stored.json()["plan"]["data_rate"] == 2000
        for query in "report?revision=0", "size?what=all", "report?at=nan":
            assert (await http.get(f"{path}/{query}")).status_code == 400
        assert (await http.get(f"{path}/compare")).status_code == 404
        assert (await http.post(f"{path}/play", json={"speed": 0})).status_code == 400
        assert (await http.post(f"{path}/play")).json()["state"] == "playing"
        assert (await http.delete(path)).json()["code"] == "conflict"
        assert (await http.post(f"/vehicles/{vehicle}/play/stop")).json()["state"] == "stopped"
        assert (await http.delete(path)).status_code == 200
        unstored = await http.post("/plans/simulate?at=100&bins=3", content=ONE_PASS)
        assert unstored.json()["at"][0]["ground"] == [200, 400, 0]
        assert (await http.post("/plans/size", content=ONE_PASS)).json()["value"] == 700
        assert "/api/v1/plans/simulate" in (await http.get("/openapi.json")).json()["paths"]


async def test_a_named_queue_misses_nothing_while_away(client, vehicle):
    await client.plans.submit(vehicle, "p", ONE_PASS)
    async with client.events("playback.*", queue=f"away-{vehicle}"):
        pass
    play = await client.plans.play(vehicle, "p", speed=1000)
    assert (await client.plans.wait(vehicle))["state"] == "finished"
    async with client.events("playback.*", queue=f"away-{vehicle}") as events:
        said = await heard(events, vehicle, "finished")
    assert [(e.type, *(e.data[key] for key in ("t", "rate", "bin", "volume"))) for e in said] == [
        ("playback.started", 10, 100, 0, 0),
        ("playback.bin_changed", 12, 100, 1, 200),
        ("playback.finished", 16, 100, 1, 600),
    ]
    for event in said:
        assert event.data["plan_time"] == play["start"] + event.data["t"] * 10**6
        assert event.time.timestamp() >= play["started"] / 1e6 + event.data["t"] / 1000 - 1e-5


@pytest.mark.slow
async def test_a_play_outlives_a_kill_and_then_stops(stack, client, vehicle, database):
    await client.plans.submit(vehicle, "p", ENDLESS)
    async with client.events("playback.*") as events:
        play = await client.plans.play(vehicle, "p", speed=1000)
        [started] = await heard(events, vehicle, "started")
        with pytest.raises(RefusedError, match="is playing"):
            await client.plans.play(vehicle, "p")
        os.kill(stack.pids()["planner"], signal.SIGKILL)
        # As if it had died between sending the event and noting that.
        database.plays.update_one({"_id": play["id"]}, {"$set": {"sent": 0, "owner": "gone"}})
        try:
            [again] = await heard(events, vehicle, "started")
        finally:
            stack.wait_until_well()
        assert (again.id, again.data) == (started.id, started.data)
        await client.plans.stop(vehicle)
        [closed] = await heard(events, vehicle, "finished")
    stopped = await client.plans.wait(vehicle)
    assert (stopped["state"], closed.data["reason"]) == ("stopped", "stopped")
    assert closed.data["volume"] == pytest.approx(100 * (stopped["t"] - 1))


async def test_a_play_that_release_0_2_0_held_is_taken_over(client, vehicle, database):
    await client.plans.submit(vehicle, "p", ONE_PASS)
    await client.plans.play(vehicle, "p", speed=1e9)
    await client.plans.wait(vehicle)
    # That release kept a lease in `lease`, in microseconds by its own clock, and had no `until`.
    play = database.plays.find_one({"vehicle": vehicle}, {"until": 0, "takeovers": 0, "t": 0})
    held = {"active": True, "state": "playing", "sent": 0, "claimed": 0, "owner": "killed"}
    async with client.events("playback.*") as events:
        database.plays.replace_one({"_id": play["_id"]}, play | held | {"lease": now_us() + 10**6})
        assert len(await heard(events, vehicle, "finished")) == 3
    assert (await client.plans.wait(vehicle))["state"] == "finished"


async def test_a_simulation_has_its_own_process_and_a_time_limit():
    assert await PlanWorkers(1, 60).run(os.getpid) != os.getpid()
    with pytest.raises(RefusedError, match="did not finish"):
        await PlanWorkers(1, 0.05).run(time.sleep, 600)


@pytest.mark.parametrize("sent", [0, 10, None], ids=["nothing", "a-part", "all"])
def test_a_simulation_whose_service_was_killed_ends_without_a_word(sent):
    command = sys.executable, "-P", "-m", PlanWorkers.__module__
    with subprocess.Popen(command, stdin=PIPE, stdout=PIPE, stderr=PIPE) as worker:
        worker.stdout.close()
        worker.stdin.write(pickle.dumps((os.getpid, (), {}))[:sent])
        worker.stdin.close()
        assert worker.stderr.read() == b""
    assert worker.returncode


async def test_health_answers_while_every_submit_waits(client, vehicle, database):
    # A transaction of ours holds the plan's document, so that no submit can finish.
    await client.plans.submit(vehicle, "p", ONE_PASS)
    request = SubmitPlan(vehicle=vehicle, name="p", file=base64.b64encode(ONE_PASS))
    with database.client.start_session() as session, session.start_transaction():
        database.plans.update_one({"vehicle": vehicle}, {"$inc": {"plays": 1}}, session=session)
        submits = [
            asyncio.create_task(client.requester.command("planner.submit", request, timeout_s=120))
            for _ in range(COMMAND_WORKERS + 1)
        ]
        with pytest.raises(RefusedError, match="busy"):
            (await asyncio.wait(submits, return_when=asyncio.FIRST_COMPLETED))[0].pop().result()
        assert (await client.requester.command("planner.health"))["ok"]
        session.abort_transaction()
    answers = await asyncio.gather(*submits, return_exceptions=True)
    assert {each["revision"] for each in answers if isinstance(each, dict)} == {2}


@pytest.mark.slow
async def test_the_commands(stack, client, vehicle, tmp_path):
    (file := tmp_path / "p.json").write_bytes(ONE_PASS)

    def plan(*arguments, **options):
        return stack.run("plan", *arguments, "--vehicle", vehicle, **options).stdout

    assert "revision 1. Nothing is lost" in plan("submit", file, "--name", "p")
    await client.plans.submit(vehicle, "p", file, max_volume=600)
    assert "600 b" in plan("compare", "p")
    assert "100 b is lost" in plan("show", "p", "--results", tmp_path / "results.json")
    assert json.loads(plan("play", "p", "--speed", 1e6, "--wait", "--json"))["state"] == "finished"
    assert "finished at 00:01:40" in plan("stop")
    assert len(plan("list").splitlines()) == 2
    assert "2 revisions" in plan("delete", "p")
