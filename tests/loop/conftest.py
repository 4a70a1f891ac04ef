import json
import struct

import pytest
import yaml

from tests.catalog.conftest import craft, expected, real, tap  # noqa: F401
from tests.catalog.making import integer, named, product
from tests.link.conftest import link  # noqa: F401

S = 10**6
START = 1_893_456_000 * S  # 2030-01-01
DICTIONARY = {
    "typeDefinitions": [
        {
            "kind": "struct",
            "qualifiedName": "Fix",
            "members": {
                "x": {"index": 0, "type": {"kind": "float", "size": 64}},
                "ok": {"index": 1, "type": {"kind": "bool"}},
            },
        }
    ],
    "records": [
        {"id": 1, "name": "cam.counts", "array": True, "type": integer(16)},
        {"id": 2, "name": "nav.fix", "type": named("Fix")},
    ],
}
OVERHEAD = len(product(b""))


def counts(values):
    return struct.pack(f">IH{len(values)}H", 1, len(values), *values)


def fix(x, ok=True):
    return struct.pack(">IdB", 2, x, 0xFF * ok)


def sized(size, **fields):
    """A product of exactly this size."""
    return product(bytes(size - OVERHEAD), **fields)


def configure(craft, **settings):  # noqa: F811
    if settings.get("dictionary") is True:
        (path := craft.folder.with_suffix(".json")).write_text(json.dumps(DICTIONARY))
        settings["dictionary"] = str(path)
    craft.folder.with_suffix(".yaml").write_text(yaml.safe_dump(settings))


def plan(*activities, duration="1h", **settings):
    whole = {"start": "2030-01-01T00:00:00Z", "duration": duration, "data_rate": 8_000}
    return yaml.safe_dump(whole | settings | {"activities": list(activities)}).encode()


def playback(at, **goal):
    return {"at": at, "type": "playback", **goal}


@pytest.fixture
async def play(client, vehicle):
    """Submits a plan and plays it. By default it waits for the downlink, and gives the passes."""

    async def run(file=None, *, speed=1e6, wait=True):
        if file:
            await client.plans.submit(vehicle, "day", file)
        started = await client.plans.play(vehicle, "day", speed=speed)
        return await run.passes(started["id"]) if wait else started["id"]

    async def passes(identity):
        await client.plans.wait(vehicle, identity)
        return (await client.catalog.wait_for_passes(vehicle, identity))["passes"]

    run.passes = passes
    return run
