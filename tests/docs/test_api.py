import json
import re
import subprocess
import sys
from pathlib import Path

import jsonschema
import pytest

from downrange import Sample
from downrange.event_types import EVENT_TYPES
from downrange.store_messages import Delete
from downrange_runtime.topology import EXCHANGES
from tests.amqp import next_of
from tests.docs.events import unlisted_events
from tests.gateway.calling import http_client

ROOT = Path(__file__).parents[2]
API = ROOT / "docs" / "api"
RENEW = "run `.venv/bin/python -m docs.api.renew`"


@pytest.fixture(scope="module")
def asyncapi():
    return json.loads((API / "asyncapi.json").read_text())


def test_the_documents_are_current(tmp_path):
    subprocess.run([sys.executable, "-m", "docs.api.renew", tmp_path], cwd=ROOT, check=True)
    for name in "asyncapi.json", "openapi.json":
        is_current = (tmp_path / name).read_text() == (API / name).read_text()
        assert is_current, f"{name} is out of date: {RENEW}"


def test_the_gateway_serves_the_same_document(stack):
    with http_client(stack.connection("HTTP_URL"), stack.connection("TOKEN")) as http:
        is_same = http.get("/openapi.json").json() == json.loads((API / "openapi.json").read_text())
    assert is_same, RENEW


def test_every_exchange_is_described(asyncapi):
    bound = [each["bindings"] for each in asyncapi["channels"].values() if each["address"]]
    assert {each["amqp"]["exchange"]["name"] for each in bound} == set(EXCHANGES)


def test_every_event_that_the_services_name_is_listed(asyncapi):
    topics = "|".join({kind.partition(".")[0] for kind in EVENT_TYPES})
    named = set()
    for path in (ROOT / "services").rglob("*.py"):
        text = path.read_text()
        named |= set(re.findall(rf'"((?:{topics})\.[a-z_]+)"', text))
        named |= set(re.findall(r'emit\(\s*"([a-z_.]+)"', text))
        # The catalog's reporter adds the first word.
        named |= {f"catalog.{each}" for each in re.findall(r'\.(?:note|tell)\(\s*"(\w+)"', text)}
    assert {"telemetry.stored", "catalog.built"} < named
    files = {each for each in named if each.endswith((".json", ".yaml", ".log"))}
    assert named - files - EVENT_TYPES.keys() - asyncapi["channels"].keys() == set()


async def test_an_event_that_is_not_listed_is_noticed(stack, station):
    with unlisted_events(stack, "tests.probe") as found:
        await station.listen("tests.probe")
        for kind in "replay.started", "replay.unheard_of":
            event = {"source": "/downrange/tests.probe", "type": kind, "data": {}}
            await station.send(kind, event, exchange="tests.probe")
    assert found == {"replay.unheard_of"}


async def test_real_messages_fit_their_schemas(asyncapi, client, station, vehicle):
    def check(channel, message, payload):
        schema = asyncapi["channels"][channel]["messages"][message]["payload"]
        jsonschema.Draft7Validator(schema | {"components": asyncapi["components"]}).validate(
            payload
        )

    _, samples = await station.listen("downrange.samples", f"realtime.{vehicle}")
    _, events = await station.listen("downrange.events")
    receipt = await client.publish(vehicle, {"x": [Sample(0, b"\xff"), Sample(1, {"a": [1.5]})]})
    check("telemetry.reply", "answer", receipt.model_dump())
    check("samples", "samples", json.loads((await next_of(samples)).body))
    check("telemetry.reply", "refusal", await station.ask(f"dump.{vehicle}", {"channels": 1}))
    await client.archive.wait(await client.archive.rebuild(vehicle))
    await client.store.write(path := f"/vehicles/{vehicle}/a", b"bytes")
    await client.requester.command("quota.delete", Delete(path=path))
    wanted = {"telemetry.stored", "telemetry.rejected", "archive.rebuilt", "archive.job_finished"}
    wanted |= {"artifact.stored", "artifact.recorded", "artifact.deleted"}
    while wanted:
        event = await next_of(events)
        check(f"event.{event.routing_key}", "event", json.loads(event.body))
        wanted.discard(event.routing_key)
    with pytest.raises(jsonschema.ValidationError, match="'vehicle' is a required"):
        empty = {"source": "a", "type": "replay.started", "data": {"replay": "a"}}
        check("event.replay.started", "event", empty)
