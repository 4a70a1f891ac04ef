"""The shard keys, held to what a router demands. There is no mongos to try them on."""

import base64
import gzip
import json
import runpy
import subprocess
import sys

import pytest
from bson import MaxKey, MinKey, json_util

from downrange.link_messages import ForgetLink
from downrange.messages import RegisterXtce, Replace
from downrange.run_messages import AddRun, ChangeRun, EditRun
from downrange.uplink_messages import SentCommand
from downrange_cli.demo import mission
from downrange_formats.times import now_us
from downrange_ingest.decoding.received import of_refused
from downrange_ingest.links.history import CommandHistory
from downrange_ingest.links.statuses import LinkStatuses
from downrange_ingest.runs import RunBook
from downrange_ingest.storage.journal import Trimmer
from downrange_runtime.topology import Message
from downrange_telemetry import layout
from downrange_telemetry.archive import manifest
from tests.archive.rig import Rig, S, steady
from tests.deploy.compose import ROOT
from tests.derived.rig import Formulas
from tests.ingest.store import batch_of
from tests.mending.rig import T0, Bench, definition

SCRIPT = ROOT / "deploy/shard.py"
KEYS = runpy.run_path(str(SCRIPT))["KEYS"]
COLLECTIONS = {"samples": layout.COLLECTIONS, "archive": manifest.COLLECTIONS}
COMMAND = {"id": "a", "name": "NO_OP", "opcode": 1, "arguments": [], "state": "sent", "sent": 0}
COMMAND |= {"by": "ada", "link": "dish", "packet": ""}
STATUS = {"name": "dish", "connected": False, "running": False, "address": "", "instance": "0"}
STATUS |= {"framing": "tm", "stream": "realtime", "since": 0, "started": 0, "time": 0}


def shard(*arguments, **variables):
    command = [sys.executable, SCRIPT, *arguments]
    return subprocess.run(command, env=variables or None, capture_output=True, text=True)


@pytest.mark.parametrize("database", KEYS)
def test_each_collection_of_vehicles_has_a_key_that_its_indexes_allow(database):
    indexes = {n: [each.document for each in of] for n, of in COLLECTIONS[database].items()}
    assert set(KEYS[database]) == {n for n in indexes if any("veh" in i["key"] for i in indexes[n])}
    for name, key in KEYS[database].items():
        leading = [each for each in indexes[name] if tuple(each["key"])[: len(key)] == key]
        assert leading, name
        assert all(each in leading for each in indexes[name] if each.get("unique")), name


def fault(entry, key):
    """What a router would refuse in a profiled write, or would send to every shard."""
    command = entry["command"]
    query = command["query" if "findAndModify" in command else "q"]
    change = command.get("update" if "findAndModify" in command else "u", {})
    exact = {name for name, each in query.items() if not isinstance(each, dict)}
    is_one = not command.get("multi") and command.get("limit") != 0
    if "veh" not in exact:
        return "it names no vehicle"
    if not exact >= set(key):
        if command.get("upsert") or "findAndModify" in command:
            return "it needs the whole key"
        if is_one and "_id" not in exact:
            return "it needs the whole key or the id"
    for step in change if isinstance(change, list) else [change]:
        if step and not next(iter(step)).startswith("$"):
            if any(step.get(name) != query.get(name) for name in key):
                return "its replacement has another key"
        elif any(set(key) & set(each) for op, each in step.items() if op != "$setOnInsert"):
            return "it changes the key"
    return None


@pytest.mark.parametrize(
    ("command", "found"),
    [
        ({"q": {"_id": 1}, "u": {"$set": {"a": 1}}}, "no vehicle"),
        ({"q": {"veh": 1, "_id": 1}, "u": {"$set": {"a": 1}}, "upsert": True}, "whole key"),
        ({"q": {"veh": 1, "chn": {"$in": ["x"]}}, "limit": 1}, "or the id"),
        ({"q": {"veh": 1, "chn": "x"}, "u": {"veh": 1}}, "another key"),
        ({"q": {"veh": 1, "chn": "x"}, "u": [{"$set": {"chn": "y"}}]}, "changes"),
    ],
)
def test_the_rules_find_an_illegal_write(command, found):
    assert found in fault({"command": command}, ("veh", "chn"))


async def do_every_kind_of_write(rig):
    xtce = base64.b64encode(gzip.compress(mission.xtce()))
    await rig.writer.definitions.register(RegisterXtce(vehicle=rig.vehicle, xtce=xtce))
    await rig.writer.definitions.count(rig.vehicle, {"unknown_apids_1": 1})
    await rig.writer.name(rig.vehicle, "Sharded")
    for second in range(3):
        await rig.write({"live": steady([1.0], second * S)}, stream="realtime")
        await rig.at(rig.now + 100 * S)
        await rig.settle()
    await rig.merge()
    packets = of_refused(Message("realtime.1", mission.packets(1).tobytes()), 0)
    await rig.writer.write(rig.vehicle, "realtime", [batch_of({}, received=(packets,))])
    rig.now += 1_000 * S
    await rig.writer.packets.step()
    await rig.write({"long": [(0, 90 * 86_400 * S, 1)], "x": steady(range(120))})
    await rig.write({"x": steady([0.5], 200 * S)})
    await rig.builder.rebuild(rig.vehicle, 0, None)
    await rig.write({"x": steady([5]), "long": []}, Replace(id="r", begin=0, end=100 * S))
    await rig.builder.rebuild(rig.vehicle, 0, None)
    rig.now = now_us() + 31 * 86_400 * S
    await rig.writer.retirer.run()
    trimmer = Trimmer(rig.database, lambda: rig.now)
    await trimmer.trim({rig.vehicle: 1})
    await trimmer.expire()


async def do_every_kind_of_mending(bench):
    await bench.register(definition())
    await bench.send([(apid, T0 + second, second, 1) for second in range(9) for apid in (1, 2)])
    await bench.retain(rows=0)
    await bench.register(definition(gain=2))
    await bench.reprocess()
    await Formulas(bench).set("twice", "2 * B")
    await bench.rename("B", "C")
    await Formulas(bench).delete("twice")
    await bench.delete("MODE", begin=T0 * S, end=(T0 + 3) * S)
    await bench.delete("C")
    await bench.retain(samples=0, packets=0)
    await bench.delete_vehicle()


async def emit(*event):
    pass


async def do_every_write_of_a_run(rig):
    book, named = RunBook(rig.database, emit), {"vehicle": rig.vehicle, "name": "burn"}
    await book.add(AddRun(**named, begin=0, end=S))
    await book.change(ChangeRun(**named, notes="Nominal"))
    await book.delete(EditRun(**named))


async def do_every_write_of_a_link(rig):
    history = CommandHistory(rig.database, emit)
    links = LinkStatuses(rig.database, rig.writer.definitions, history, emit)
    entry = SentCommand(vehicle=rig.vehicle, **COMMAND)
    await history.add(entry, 1, "realtime", 0)
    report = {"status": STATUS | {"vehicle": rig.vehicle}, "command": {"id": entry.id}}
    await links([Message(str(rig.vehicle), json.dumps(report).encode())])
    while await history.step():
        pass
    await links.forget(ForgetLink(vehicle=rig.vehicle, name="dish"))


async def test_every_write_is_legal_and_goes_to_one_vehicle_s_shard(stack, vehicle):
    async with Rig(stack, vehicle) as rig, Bench(stack, vehicle + 10**6) as bench:
        for each in rig.database, rig.db, bench.database, bench.db:
            each.is_sharded = True
        databases = {"samples": rig.database, "archive": rig.db}
        for each in databases.values():
            await each.command({"create": "system.profile", "capped": True, "size": 2**26})
            await each.command({"profile": 2})
        try:
            await do_every_kind_of_write(rig)
            await do_every_write_of_a_link(rig)
            await do_every_write_of_a_run(rig)
            await do_every_kind_of_mending(bench)
        finally:
            for each in databases.values():
                await each.command({"profile": 0})
        writes = [{"op": {"$in": ["update", "remove"]}}, {"command.findAndModify": {"$ne": None}}]
        written, faults = set(), {}
        for name, database in databases.items():
            async for entry in database["system.profile"].find({"$or": writes}):
                collection = entry["ns"].partition(".")[2]
                written.add(collection)
                if (key := KEYS[name].get(collection)) and (found := fault(entry, key)):
                    faults[collection, found] = entry["command"]
            # The key of each stored document is whole, and no part of it is a list.
            for collection, key in KEYS[name].items():
                odd = [{field: {"$not": {"$type": ["number", "string"]}}} for field in key]
                odd += [{field: {"$type": "array"}} for field in key]
                assert await database[collection].find_one({"$or": odd}) is None
            await database["system.profile"].drop()
    assert faults == {}
    assert written >= {*KEYS["samples"], *KEYS["archive"]} - {*layout.REAL, *layout.SYN}
    assert written >= {layout.REAL[4], layout.REAL[-1], layout.SYN[5]}


def test_zones_cover_all_vehicles_before_a_collection_is_sharded():
    lines = shard("--dry-run", "west=500", "east=0").stdout.splitlines()
    commands = [json_util.loads(line.partition(" ")[2]) for line in lines]
    name, low, high = "service-archive.times", MinKey(), MaxKey()
    zone = {"updateZoneKeyRange": name}
    assert [each for each in commands if name in each.values()] == [
        zone | {"min": {"veh": low, "idx": low}, "max": {"veh": 500, "idx": low}, "zone": "east"},
        zone | {"min": {"veh": 500, "idx": low}, "max": {"veh": high, "idx": high}, "zone": "west"},
        {"shardCollection": name, "key": {"veh": 1, "idx": 1}},
    ]


def test_anything_but_a_router_is_refused(stack):
    refusal = shard(**stack.variables)
    assert (refusal.returncode, refusal.stdout) == (1, "")
    assert "must name a mongos" in refusal.stderr
