"""Two vehicles with data of every kind, and a token for one of them."""

import asyncio
import json
import uuid
from types import SimpleNamespace

import pytest

from downrange import Sample
from downrange_runtime.specs import public_commands
from tests.amqp import station_at
from tests.console.visitor import put_on_board
from tests.gateway.calling import http_client
from tests.gateway.walking import all_routes, ask, holding, new_token
from tests.link import making
from tests.released import mission
from tests.stacks import eventually

pytestmark = pytest.mark.slow

# Numbers and words that no answer holds by chance.
OWN, OTHER, ABSENT = 3_707_070_707, 3_808_080_808, 3_909_090_909
WORDS = {OWN: "ourword", OTHER: "theirword", ABSENT: "neverword"}


async def seed(stack, vehicle):
    """The names and ids of what it has made, by the routes' parameters."""
    word, top = WORDS[vehicle], f"/vehicles/{vehicle}"
    async with stack.client() as client, station_at(stack) as station:
        await client.name_vehicle(vehicle, word)
        await client.limits.set(vehicle, word, states={word: "warning"})
        await client.publish(
            vehicle, {word: [Sample(t * 10**6, word) for t in range(9)]}, stream="dump"
        )
        await client.runs.add(vehicle, word, begin=0, end=10**7, notes=word)
        await client.register_xtce(vehicle, mission.XTCE, **mission.XTCE_OPTIONS)
        await client.store.write(f"{top}/{word}.txt", word.encode())
        await client.store.set_quota(top, "1MB")
        job = await client.archive.wait(await client.archive.rebuild(vehicle))
        replay = await client.archive.replay(vehicle, word, speed=0.001)
        await client.archive.steer_replay(replay.replay, "pause")
        put_on_board(stack, vehicle, [f"{word}.fdp"])
        await client.catalog.build(vehicle)
        sent = await client.catalog.start(vehicle, wait=True)
        await client.plans.submit(vehicle, word, mission.PLAN)
        await client.plans.play(vehicle, word, speed=0.001)
        await client.plans.stop(vehicle)
        await station.send(f"dump.{vehicle}", word.encode())
        await station.ask(str(vehicle), making.report(vehicle, word), exchange="downrange.links")
    found = {
        "vehicle": vehicle,
        "name": word,
        "file": f"{word}.fdp",
        "path": f"{top[1:]}/{word}.txt",
    }
    return found | {"job": job.job, "replay": replay.replay, "transmission": sent["transmission"]}


@pytest.fixture(scope="module")
def world(stack):
    with http_client(stack.connection("HTTP_URL"), stack.connection("TOKEN")) as admin:
        own, other = (asyncio.run(seed(stack, each)) for each in (OWN, OTHER))
        for made in own, other:
            made["letter"] = eventually(lambda made=made: letter_of(admin, made["vehicle"]))
        links = {
            "leak": f"/{other['path']}",
            "door": f"/vehicles/{OTHER}",
            "fine": f"/{own['path']}",
        }
        for name, target in links.items():
            link = {"path": f"/vehicles/{OWN}/{name}", "target": target}
            admin.post("/links", json=link).raise_for_status()
        with holding(stack, new_token(admin, "admin", [OWN])) as limited:
            yield SimpleNamespace(admin=admin, limited=limited, own=own, other=other)
        for made in own, other:
            admin.delete(f"/dead-letters/{made['letter']}")
            admin.post(f"/replays/{made['replay']}/stop")


def letter_of(http, vehicle):
    letters = http.get("/dead-letters", params={"limit": 1000}).json()["dead_letters"]
    return next((each["id"] for each in letters if each["routing_key"] == f"dump.{vehicle}"), None)


def traces_of(made):
    """All that gives a vehicle away."""
    return [
        str(made[key]) for key in ("vehicle", "name", "job", "replay", "letter", "transmission")
    ]


def test_no_answer_holds_anything_of_the_other_vehicle(world):
    seen_by_admin = seen = ""
    for route in all_routes():
        if route.method != "GET" or not route.right:
            continue
        path = route.filled("", **world.own)
        query = {"channel": WORDS[OWN]} if path.endswith(("samples", "values")) else {}
        seen += ask(world.limited, "GET", path, params=query)[1]
        if "{" not in route.path:
            seen_by_admin += ask(world.admin, "GET", path)[1]
    for path in (
        "/nodes/",
        "/nodes/vehicles",
        f"/nodes/vehicles/{OWN}",
        f"/nodes/vehicles/{OWN}/leak",
    ):
        seen += world.limited.get(path).raise_for_status().text
    assert [each for each in traces_of(world.other) if each in seen] == []
    # The same walk does find what there is to find.
    assert [each for each in traces_of(world.own) if each not in seen] == []
    assert [each for each in traces_of(world.other) if each not in seen_by_admin] == []


def attempts(made):
    """Requests that name something of a vehicle's, by every route and in every command."""
    named = made | {"action": "stop", "version": "0"}
    for route in all_routes():
        if route.right and "{" in route.path and not route.path.startswith("/tokens"):
            body = {"quota": 1} if str(route) == "PUT /quotas/{path}" else None
            yield route.method, route.filled("", **named), {"json": body}
    for path in "/archive/jobs", "/replays", f"/products/{made['file']}/trace":
        yield "GET", path, {"params": {"vehicle": made["vehicle"]}}
    for command in public_commands():
        if not command.route and "vehicle" in (fields := command.request.model_fields):
            body = {key: made[key] for key in made if key in fields}
            body |= {"file": "AA=="} if command.service == "planner" else {}
            yield "POST", command.http[1], {"json": body}
    theirs, ours = f"/{made['path']}", f"/vehicles/{OWN}/{WORDS[OWN]}.txt"
    for path in "/moves", "/copies":
        yield "POST", path, {"json": {"from": theirs, "to": f"{ours}.2"}}
        yield "POST", path, {"json": {"from": ours, "to": theirs, "overwrite": True}}
    yield "POST", "/links", {"json": {"path": f"{ours}.3", "target": theirs}}
    yield "POST", "/room", {"json": {"path": theirs, "size": 2 * 10**6}}
    yield "POST", "/announcements", {"json": {"artifacts": [{"path": theirs, "size": 1}]}}
    yield "POST", "/commands/catalog.locate", {"json": {"file": made["file"]}}
    yield "GET", f"/vehicles/{OWN}/catalog/transmissions/{made['transmission']}", {}
    yield "GET", f"/vehicles/{OWN}/plans/{made['name']}", {}


def test_the_other_vehicle_answers_like_one_that_does_not_exist(world):
    absent = {key: uuid.uuid4().hex[:12] for key in ("job", "replay", "letter", "transmission")}
    word = WORDS[ABSENT]
    absent |= {"vehicle": ABSENT, "name": word, "file": f"{word}.fdp"}
    absent["path"] = f"vehicles/{ABSENT}/{word}.txt"

    def answers(made):
        for method, path, request in attempts(made):
            status, text = ask(world.limited, method, path, **request)
            assert status in (403, 404), (method, path, text)
            for at, each in enumerate(traces_of(made)):
                text, path = text.replace(each, f"<{at}>"), path.replace(each, f"<{at}>")
            yield method, path, status, text

    assert list(answers(world.other)) == list(answers({key: absent[key] for key in world.other}))
    assert world.admin.get(f"/files/{world.other['path']}").text == WORDS[OTHER]
    assert world.admin.get(f"/replays/{world.other['replay']}").json()["state"] == "paused"
    assert letter_of(world.admin, OTHER) == world.other["letter"]


def test_the_alarms_of_all_vehicles_are_those_of_the_token(world):
    def vehicles(http):
        return {each["vehicle"] for each in http.get("/alarms").json()["alarms"]}

    assert vehicles(world.limited) == {OWN}
    assert vehicles(world.admin) >= {OWN, OTHER}


def test_links_lead_nowhere_else(world):
    top = f"vehicles/{OWN}"
    assert world.limited.get(f"/files/{top}/fine").text == WORDS[OWN]
    for path in "leak", f"door/{WORDS[OTHER]}.txt", "door/missing":
        assert world.limited.get(f"/files/{top}/{path}").status_code == 403
    assert world.limited.get(f"/nodes/{top}/door/products").status_code == 403
    for path in (
        "/files/vehicles",
        f"/files/vehicles/{OWN}0/a",
        f"/nodes/vehicles/0{OWN}",
        "/nodes/a",
    ):
        assert world.limited.get(path).status_code == 403


def test_totals_count_only_the_tokens_vehicles(world):
    world.limited.post("/settlements").raise_for_status()
    own = world.admin.get(f"/nodes/vehicles/{OWN}").json()["size"]
    assert [world.limited.get(f"/nodes/{path}").json()["size"] for path in ("", "vehicles")] == [
        own
    ] * 2
    status = world.limited.get("/status").json()
    assert (status["queues"], status["disk"], status["dead_letters"]) == ([], None, 1)
    assert world.limited.get("/dead-letters").json()["count"] == 1
    events = world.limited.get("/events", params={"limit": 1000}).json()["events"]
    assert {each["vehicle"] for each in events} == {OWN}
    assert [each["number"] for each in events] == list(range(len(events), 0, -1))


def test_a_shared_quota_keeps_its_figures_to_itself(world):
    def refusal():
        return world.limited.post("/room", json={"path": f"/vehicles/{OWN}/b", "size": 10**12})

    assert "1,000,000 bytes" in refusal().json()["detail"]
    world.limited.delete(f"/quotas/vehicles/{OWN}").raise_for_status()
    world.admin.put("/quotas/vehicles", json={"quota": 10**11}).raise_for_status()
    try:
        refused = refusal()
        assert world.limited.get("/quotas").json() == {"quotas": []}
    finally:
        world.admin.delete("/quotas/vehicles")
    assert (refused.status_code, refused.json()["code"]) == (507, "quota_exceeded")
    assert not any(map(str.isdigit, refused.json()["detail"]))


def test_a_repeated_id_does_not_fetch_anothers_answer(world):
    identity = uuid.uuid4().hex
    for http, vehicle in (world.admin, OTHER), (world.limited, OWN), (world.limited, OWN):
        link = {
            "id": identity,
            "path": f"/vehicles/{vehicle}/again",
            "target": f"/vehicles/{vehicle}",
        }
        assert http.post("/links", json=link).json()["path"] == link["path"]
    for path, key in ("archive/rebuild", "job"), ("replays", "replay"):
        answer = world.limited.post(f"/vehicles/{OWN}/{path}", json={key: world.other[key]})
        assert answer.status_code == 409
        assert str(OTHER) not in json.dumps(answer.json())


def test_a_limited_token_does_its_own_vehicles_work(world):
    http, own = world.limited, world.own
    assert http.get(f"/products/{own['file']}/trace").json()["vehicle"] == OWN
    assert [each["id"] for each in http.get("/vehicles").json()["vehicles"]] == [OWN]
    assert [each["vehicle"] for each in http.get("/plans").json()["plans"]] == [OWN]
    assert http.get("/catalogs").json() == {"vehicles": [OWN]}
    assert http.delete(f"/archive/jobs/{own['job']}").json()["state"] == "done"
    assert http.post(f"/replays/{own['replay']}/pause").json()["state"] == "paused"
    assert http.put(f"/vehicles/{OWN}/plans/second", content=mission.PLAN).json()["revision"] == 1
    for path in "/validations", "/announcements":
        assert http.post(path, json={"artifacts": []} if "ann" in path else {}).status_code == 403
    assert http.put("/archive/automatic", json={"enabled": None}).status_code == 403


@pytest.mark.parametrize("path", ["/stream", "/events/stream"])
def test_streams_pass_the_other_vehicle_over(world, path):
    with world.limited.stream("GET", path) as stream:
        for vehicle in OTHER, OWN:
            samples = {"channels": {path: [{"beg": 0, "val": 1}]}}
            world.admin.post(f"/vehicles/{vehicle}/samples", json=samples).raise_for_status()
        for line in stream.iter_lines():
            assert str(OTHER) not in line
            if str(OWN) in line and f'"{path}"' in line:
                return
    pytest.fail("the stream ended")
