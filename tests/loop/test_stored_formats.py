"""Documents as format 1 of the catalog and of the planner wrote them."""

import gzip
import json

from downrange_catalog.layout import DATABASE as CATALOG
from downrange_plans.plan_store import DATABASE as PLANNER
from downrange_runtime.database import Database
from tests.loop.conftest import plan, playback, sized

OPTIONS = {"bins": None, "max_volume": None, "data_rate": None, "off": []}


async def test_a_transmission_of_format_1_goes_on(stack, craft):
    contents = {name: craft.write(name, sized(100, seconds=n)) for n, name in enumerate("ab")}
    named = {"vehicle": craft.id, "transmission": "old"}
    options = {"begin": None, "end": None, "ids": [], "max_priority": None, "max_bytes": 150}
    progress = {"products": 0, "bytes": 0, "total_bytes": 100, "file": None, "ending": None}
    journal = {
        "options": named | options | {"rate": None, "remain_active": False},
        "progress": named | progress | {"reason": None, "code": None},
    }
    async with Database(stack.connection("MONGO_URL"), f"service-{CATALOG}") as database:
        await database["transmissions"].insert_one(
            {"_id": f"{craft.id}/old", "journal": json.dumps(journal)}
        )
        standing = {"built": True, "generation": "0" * 32, "running": "old", "owner": "gone"}
        await database["vehicles"].insert_one({"_id": craft.id} | standing)
    ended = await craft.catalog.wait(craft.id, "old")
    assert (ended["sent"], ended["ending"]) == (["a"], "max_bytes")
    assert await craft.stored() == {"a": contents["a"]}


async def test_a_revision_of_format_1_plays_and_drives_the_downlink(stack, client, craft, play):
    flow = {"at": 0, "type": "flow", "rate": 8_000}
    submitted = await client.plans.submit(craft.id, "day", plan(flow, playback(0, duration="1s")))
    assert submitted["options"] == OPTIONS
    async with Database(stack.connection("MONGO_URL"), f"service-{PLANNER}") as database:
        revision = await database["revisions"].find_one({"vehicle": craft.id})
        chunk = {"owner": revision["_id"], "part": "cues"}
        lines = gzip.decompress((await database["chunks"].find_one(chunk))["data"]).splitlines()
        new = ("name", "bin_names")
        old = [{k: v for k, v in json.loads(each).items() if k not in new} for each in lines]
        cues = gzip.compress("\n".join(map(json.dumps, old)).encode())
        await database["chunks"].update_one(chunk, {"$set": {"data": cues}})
        await database["revisions"].update_one(
            {"_id": revision["_id"]}, {"$set": {"parts.cues": len(cues)}}
        )
    await craft.build()
    [report] = await play()
    assert (report["predicted"], report["actual"], report["state"]) == (1_000, 0, "closed")
