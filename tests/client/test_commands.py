"""The declarations of the commands, and the client on either way to the services."""

import asyncio
import json
import subprocess
import sys

import pytest
from pydantic import TypeAdapter

from downrange import Client, RefusedError, Sample, catalog_answers, catalog_messages, pass_messages
from downrange.commands import backfiller, ingest, planner
from downrange_runtime.commands import health_of
from downrange_runtime.specs import public_commands, service_specs
from tests.catalog.making import integer, packets, product
from tests.gateway.calling import http_client
from tests.link import making
from tests.link.conftest import flying
from tests.released import mission

S = 10**6
ODD_NAME = "a b%2F?#é..fdp"


def check_answer(command, answer):
    TypeAdapter(command.answer).validate_json(json.dumps(answer), strict=True, extra="forbid")


def watch(caller, monkeypatch):
    """The names of the commands that it has sent. Each answer must be of the declared type."""
    sent, send = set(), caller.send

    async def checked(command, request):
        check_answer(command, answer := await send(command, request))
        sent.add(command.name)
        return answer

    monkeypatch.setattr(caller, "send", checked)
    return sent


async def refusal(call):
    with pytest.raises(RefusedError) as caught:
        await call
    return caught.value.code


async def use_ingest(client, vehicle):
    assert await client.name_vehicle(vehicle, "Scout") == {"id": vehicle, "name": "Scout"}
    assert await client.keep_xtce(vehicle, mission.XTCE, **mission.XTCE_OPTIONS)
    registered = await client.register_xtce(vehicle, mission.XTCE, **mission.XTCE_OPTIONS)
    assert "HEATER" in registered["channels"]
    assert (await client.xtce(vehicle))[0] == mission.XTCE
    assert await client.settle(vehicle) == {"settled": 0}
    spared = await client.ask(ingest.SPARED_SAMPLES, vehicle=vehicle, channels=["x"])
    assert spared == {"frames": ""}


async def use_runs(client, vehicle):
    runs = client.runs
    added = await runs.add(vehicle, ODD_NAME, begin=0, end=S)
    assert await runs.list(vehicle) == [added] == [await runs.get(vehicle, ODD_NAME)]
    assert (await runs.set(vehicle, ODD_NAME, end=2 * S)).end == 2 * S
    assert (await runs.stats(vehicle, ODD_NAME, "x"))["channels"][0]["mean"] == 1.5
    assert (await runs.delete(vehicle, ODD_NAME)).name == ODD_NAME
    assert await refusal(runs.get(vehicle, ODD_NAME)) == "not_found"


async def use_archive(client, vehicle):
    archive = client.archive
    job = await archive.wait(await archive.rebuild(vehicle, end="1970-01-02"))
    assert (job.state, job.samples, job.end) == ("done", 2, 86_400 * S)
    assert await archive.cancel(job.job) == job
    assert await refusal(archive.cancel("none")) == "not_found"
    replay = await archive.replay(vehicle, "x", speed=0.001)
    assert (await archive.steer_replay(replay.replay, "stop")).state == "stopped"
    assert await archive.set_automatic(None) is True
    assert (await archive.purge(vehicle))["intervals"] == 1


async def use_plans(client, vehicle):
    plans, name = client.plans, "día 1?#%2F."
    assert (await plans.submit(vehicle, name, mission.PLAN))["revision"] == 1
    part = await client.ask(planner.UPLOAD, id=f"part-{vehicle}", index=0, data="AP8=")
    assert part["index"] == 0
    assert (await plans.play(vehicle, name, speed=0.001))["speed"] == 0.001
    assert await refusal(plans.stop(vehicle, "another")) == "conflict"
    await plans.stop(vehicle, name)
    assert (await plans.wait(vehicle))["state"] == "stopped"
    await plans.submit(vehicle, name, b"{start: 2200-01-01, duration: 1h, activities: []}")
    assert (await plans.play(vehicle, name, live=True))["state"] == "waiting"
    assert (await plans.replan(vehicle))["live"]
    await plans.stop(vehicle)
    assert (await plans.delete(vehicle, name))["revisions"] == 2


async def use_catalog(client, vehicle, folder):
    catalog = client.catalog
    folder.mkdir(parents=True)
    records = [{"id": 1, "name": "counts", "array": True, "type": integer(16)}]
    (dictionary := folder.with_suffix(".json")).write_text(json.dumps({"records": records}))
    folder.with_suffix(".yaml").write_text(json.dumps({"dictionary": str(dictionary)}))
    (folder / ODD_NAME).write_bytes(mission.PRODUCTS["sent.fdp"])
    (folder / "broken.fdp").write_bytes(b"no product")
    assert await catalog.ping(2**64 - 1) == {"key": 2**64 - 1}
    assert await refusal(catalog.start(vehicle)) == "not_built"
    assert (await catalog.build(vehicle))["products"] == 1
    assert vehicle in (await catalog.vehicles())["vehicles"]
    assert (await catalog.set_priority(vehicle, str(folder / ODD_NAME), 7))["priority"] == 7
    assert sum((await catalog.backlog(vehicle)).pending) > 0
    assert (await catalog.start(vehicle, wait=True, max_bytes="1MB"))["sent"] == [ODD_NAME]
    assert await catalog.stop(vehicle) == {"stopped": None}
    assert (await catalog.ingest(vehicle, ODD_NAME))["channels"] == ["counts"]
    assert (await catalog.locate(ODD_NAME, vehicle))["on_board"]["state"] == "sent"
    (folder / "later.fdp").write_bytes(product(b"later", priority=9))
    assert (await catalog.add(vehicle, "later.fdp"))["state"] == "pending"
    listed = await catalog.list(vehicle, limit=1)
    assert [each["file"] for each in listed["products"]] == [ODD_NAME, "later.fdp"]
    assert (await catalog.write_listing(vehicle))["entries"] == 2
    assert (await catalog.delete(vehicle, "broken.fdp")) == listed["rejected"][0]
    assert (await catalog.delete(vehicle, ODD_NAME))["file"] == ODD_NAME
    for name in "..", "two\nlines\n":
        with pytest.raises(RefusedError, match=f"vehicle {vehicle}"):
            await catalog.delete(vehicle, name)
    assert await catalog.passes(vehicle, plan="none") == {"passes": []}
    assert (await catalog.status(vehicle))["built"]
    once = b"{duration: 1s, activities: [{at: 0, type: playback, duration: 1ms, name: once}]}"
    await client.plans.submit(vehicle, "once", once, data_rate=0)
    await client.plans.play(vehicle, "once", speed=1e6)
    await catalog.wait_for_passes(vehicle, (await client.plans.wait(vehicle))["id"])
    await client.plans.delete(vehicle, "once")
    played = (await catalog.find_pass(vehicle, "once"))["transmission"]
    recording = {"recording": "a", "took": 0, "telemetry": {"packets": 3}}
    assert (await catalog.credit(vehicle, played, **recording))["telemetry"]["packets"] == 3
    assert await refusal(catalog.load(vehicle, "file,size")) == "conflict"
    assert not (await catalog.clear(vehicle))["built"]
    assert (await catalog.load(vehicle, [{"file": "a", "size": 5}]))["pending_bytes"] == 5
    assert await refusal(catalog.find_pass(vehicle, "none")) == "not_found"
    assert await refusal(catalog.credit(vehicle, "none", recording="a", took=0)) == "not_found"
    (notes := folder / "notes.txt").write_bytes(b"notes")
    assert (await client.send_file(vehicle, notes))["bytes"] == 5
    await catalog.clear(vehicle)


async def use_derived(client, vehicle):
    made = await client.derived.set(vehicle, ODD_NAME, "2 * x", units="V")
    assert (await client.derived.list(vehicle), made.sources) == ([made], ["x"])
    assert await refusal(client.derived.set(vehicle, "y", "2 *")) == "invalid"
    assert (await client.derived.delete(vehicle, ODD_NAME)).expression == "2 * x"


async def use_alarms(client, vehicle):
    limits, alarms = client.limits, client.alarms
    assert await limits.set(vehicle, "x", warning=(0, 2)) == {"warnings": []}
    assert (await limits.set_many(vehicle, [{"channel": ODD_NAME, "stale_after": "1s"}]))[
        "warnings"
    ]
    await limits.set_link(vehicle, ODD_NAME, after="1h")
    await client.publish(vehicle, {"x": [Sample(9 * S, 3)]})
    assert (await client.latest(vehicle, "x"))[0]["level"] == "warning"
    [alarm] = (await alarms.list(vehicle)).alarms
    assert (await alarms.shelve(vehicle, alarm.id, "1h")).shelved
    assert not (await alarms.unshelve(vehicle, alarm.id)).shelved
    assert (await alarms.ack(vehicle, alarm.id, ODD_NAME)).comment == ODD_NAME
    assert await refusal(alarms.ack(vehicle, 99)) == "not_found"
    for name in "x", ODD_NAME:
        assert await limits.clear(vehicle, name) == {"warnings": []}
    await limits.clear_link(vehicle, ODD_NAME)
    assert await limits.list(vehicle) == {"limits": [], "links": [], "warnings": []}


async def use_links(stack, client, vehicle):
    assert await client.catalog.partial(vehicle) == []
    [file] = await client.publish_file_packets(vehicle, packets(b"booted", b"boot.log"))
    assert (file["state"], await client.log(vehicle, contains="boot")) == ("stored", [])
    await client.register_xtce(vehicle, making.dictionary())
    assert (await client.commands.list(vehicle))[0]["name"] == "disp.NO_OP"
    async with flying(stack, client, vehicle) as flight:
        sent = await client.commands.send(vehicle, "sat.SET", "RUN", 1, "é?", wait=True)
    assert (sent["state"], flight.commands) == ("completed", [(making.SET, b"\1\1\0\3\xc3\xa9?")])
    assert await client.commands.history(vehicle) == [sent]
    assert await client.commands.wait(vehicle, sent["id"]) == sent
    await flight.link.reports(running=False)
    await client.links.forget(vehicle, "dish")
    assert await client.links.list(vehicle) == []


async def use_mending(client, vehicle):
    """Last, because it deletes the vehicle."""
    mender = client.mending
    version = (await mender.definitions(vehicle))[0].version
    assert (await mender.definition(vehicle, version))[0] == mission.XTCE
    assert "HEATER" in (await mender.use_definition(vehicle, version))["channels"]
    assert (await mender.wait(job := await mender.reprocess(vehicle))).state == "done"
    assert (await mender.cancel(vehicle, job.job)).state == "done"
    assert await refusal(mender.job(vehicle, "none")) == "not_found"
    assert (await mender.rename(vehicle, "x", ODD_NAME, dry_run=True)).to == ODD_NAME
    assert (await mender.delete(vehicle, "x", end=S, dry_run=True)).removed == 1
    assert (await mender.retention(vehicle))[0].settings["rows"] is None
    assert len(await mender.apply_retention(vehicle)) == 1
    assert [each.kind for each in await mender.jobs(vehicle)] == ["retention", "reprocess"]
    assert (await mender.wait(await mender.delete_vehicle(vehicle))).state == "done"


async def use_store(client, vehicle):
    store, top = client.store, f"/declared/{vehicle} ?#%41é"
    assert [await store.mkdir(top), await store.mkdir(top)] == [True, False]
    assert (await store.set_quota(top, "1kB")).quota == 1_000
    await store.write(f"{top}/a", bytes(600))
    assert await refusal(store.cp(f"{top}/a", f"{top}/b")) == "quota_exceeded"
    assert (await store.set_quota(top, None)).quota is None
    assert (await store.cp(f"{top}/a", f"{top}/b"))["size"] == 600
    assert (await store.mv(f"{top}/b", f"{top}/c"))["from"] == f"{top}/b"
    await store.link(f"{top}/link", f"{top}/a")
    assert (await store.announce([{"path": f"{top}/d", "size": 1}]))["recorded"] == 1
    assert await refusal(store.rm(top)) == "conflict"
    assert (await store.rm(top, recursive=True))["kind"] == "container"
    await store.settle()
    assert (await store.validate()).containers


@pytest.mark.parametrize("way", ["bus", "http"])
async def test_every_command_works_the_same_either_way(
    way, stack, client, http_only, vehicle, monkeypatch
):
    await client.publish(vehicle, {"x": [Sample(0, 1, S), Sample(S, 2, 2 * S)]}, stream="dump")
    user = client if way == "bus" else http_only
    over_http = watch(user.gateway, monkeypatch)
    over_bus = watch(user.requester, monkeypatch) if way == "bus" else set()
    await use_ingest(user, vehicle)
    await use_runs(user, vehicle)
    await use_archive(user, vehicle)
    await use_plans(user, vehicle)
    await use_catalog(user, vehicle, stack.home / "products" / str(vehicle))
    await use_store(user, vehicle)
    await use_derived(user, vehicle)
    await use_alarms(user, vehicle)
    await use_links(stack, user, vehicle)
    await use_mending(user, vehicle)
    declared = {each.name for each in public_commands()}
    assert (over_http | over_bus) - {
        "planner.health",
        "alarms.health",
        "ingest.health",
    } == declared, "use each command above"
    of_the_store = {name for name in declared if name.startswith("quota.")}
    assert over_http == (declared if way == "http" else of_the_store)


async def test_a_named_gateway_is_preferred_to_the_local_broker(stack, vehicle, monkeypatch):
    monkeypatch.delenv("DOWNRANGE_AMQP_URL", raising=False)
    monkeypatch.setenv("DOWNRANGE_HOME", str(stack.home))
    async with Client(http_url=stack.connection("HTTP_URL"), token="wrong") as client:
        assert await refusal(client.archive.rebuild(vehicle)) == "unauthorized"


async def test_commands_for_services_have_no_route(http_only, vehicle):
    report = http_only.ask(backfiller.REPORT_CORRUPT, vehicle=vehicle, index=0, cause="none")
    assert await refusal(report) == "not_found"


async def test_every_service_tells_its_health_as_declared(client):
    commands = [health_of(name) for name in service_specs()]
    answers = await asyncio.gather(*map(client.requester.ask, commands))
    for command, answer in zip(commands, answers, strict=True):
        check_answer(command, answer)


@pytest.mark.parametrize(
    ("request_options", "detail"),
    [
        ({"json": {"begn": 0}}, "the nearest known one is 'begin'"),
        ({"json": {"begin": 2, "end": 1}}, "end is before begin"),
        ({"content": b'{"begn": 0}'}, "the nearest known one is 'begin'"),
        ({"json": [1]}, "must be a JSON object"),
        ({"content": b"begin=1"}, "must be a JSON object"),
    ],
)
def test_a_route_refuses_a_wrong_body(stack, vehicle, request_options, detail):
    with http_client(stack.connection("HTTP_URL"), stack.connection("TOKEN")) as http:
        answer = http.post(f"/vehicles/{vehicle}/archive/rebuild", **request_options)
    assert (answer.status_code, answer.json()["code"]) == (400, "invalid")
    assert detail in answer.json()["detail"]


def test_a_route_refuses_text_that_is_not_unicode(stack, vehicle):
    body = json.dumps({"xtce": "", "options": {"root": "\ud800"}})
    with http_client(stack.connection("HTTP_URL"), stack.connection("TOKEN")) as http:
        answer = http.put(
            f"/vehicles/{vehicle}/xtce", content=body, headers={"Content-Type": "application/json"}
        )
    assert (answer.status_code, answer.json()["code"]) == (400, "invalid")


def test_the_path_of_a_route_beats_its_body(stack, vehicle):
    with http_client(stack.connection("HTTP_URL"), stack.connection("TOKEN")) as http:
        answer = http.post(f"/vehicles/{vehicle}/archive/rebuild", json={"vehicle": 4 * 10**9})
    assert (answer.status_code, answer.json()["vehicle"]) == (202, vehicle)


def test_names_and_routes_are_unique_and_belong_to_their_service():
    declared = [(name, each) for name, spec in service_specs().items() for each in spec.commands]
    assert all(each.service == name for name, each in declared)
    assert len({each.name for _, each in declared}) == len(declared)
    assert len({each.http for _, each in declared}) == len(declared)


def test_the_catalogs_answers_have_the_fields_of_their_models():
    twins = {k: v for k, v in vars(catalog_answers).items() if k.endswith("Fields")}
    models = vars(catalog_messages) | vars(pass_messages)
    assert "SummaryFields" in twins
    for name, answer in twins.items():
        assert [*answer.__annotations__] == [*models[name.removesuffix("Fields")].model_fields]


@pytest.mark.parametrize(
    ("module", "allowed"),
    [("downrange_cli.main", ()), ("downrange_cli.backup.databases", ("", "spec", "settings"))],
)
def test_help_and_backup_load_no_working_code_of_a_service(module, allowed):
    script = f"import sys, {module}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numpy", "pyarrow", "fastapi", "aio_pika"} & set(loaded)
    packages = {f"downrange_{name}" for name in service_specs()}
    parts = {part for top, _, part in (each.partition(".") for each in loaded) if top in packages}
    assert parts == set(allowed)
