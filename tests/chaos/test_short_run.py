"""Every kind of fault once, briefly. `make chaos` is the long run."""

from contextlib import asynccontextmanager
from functools import partial

import pytest

from downrange_runtime.specs import installed_services
from downrange_runtime.topology import DEAD_LETTERS, Message
from tests.chaos.checks import checking
from tests.chaos.faults import Faults
from tests.chaos.load import DOWNLINKING, LIVE, Load
from tests.chaos.rig import BRISK, running_rig
from tests.stacks import needs_containers


async def test_nothing_is_lost_and_nothing_needs_a_hand(tmp_path, caplog):
    caplog.set_level("CRITICAL", "aiormq")
    if needs_containers():
        pytest.skip("only native servers can be killed and restarted")
    async with running_rig(tmp_path, BRISK) as rig:
        async with Load(rig.stack, seed=1).running() as load, rig.radio.flying(load.client):
            faults = Faults(rig, load, seed=1)
            await faults.run(say=print)
        async with checking(load, faults.bad_traces) as checks:
            checks.all += (linked := partial(rig.radio.check, checks.client),)
            assert [*await checks.at_rest(), *rig.findings()] == []
            assert checks.figures["confirmed"] > 10_000
            assert len({name for name, _ in rig.deaths()}) == len(installed_services())
            assert checks.violations["stored"] > 10
            assert all(rig.radio.figures[each] for each in ("samples", "files", "commands obeyed"))
            await each_check_sees_damage(checks)
            rig.radio.connections[0].insert(0, (10**6, 0))
            rig.radio.obeyed.append(rig.radio.obeyed[0])
            findings = "\n".join(await checks.findings(linked))
            assert "not in its last moments" in findings and "2 times" in findings


async def each_check_sees_damage(checks):
    async def finds(check, words):
        assert words in "\n".join(await checks.findings(check))

    samples, client = checks.samples, checks.client
    real, channel = samples["real_50000"], {"veh": LIVE, "chn": "volts"}
    async with changed(real, channel, {"$inc": {"val.0": 1}}):
        await finds(checks.stored_once, "1 samples altered")
        await finds(checks.archive, "the archive disagrees")
    async with changed(real, channel, {"$set": {"chn": "amps"}}):
        await finds(checks.stored_once, "lost in volts")
        await finds(checks.stored_once, "doubled in amps")
    async with changed(samples["syn_1000000"], channel, {"$set": {"ovr.0": 1}}):
        await finds(checks.synthetic_rows, "syn_1000000 disagrees")

    async with changed(samples["packets"], {"idx": 0}, {"$set": {"veh": 0}}):
        await finds(checks.packets, "does not have each packet once")

    alarms = samples.sibling("service-alarms")["alarms"]
    async with changed(alarms, {"channel": "x"}, {"$set": {"channel": "y"}}):
        await finds(checks.alarms, "violations missed in x")
    async with changed(alarms, {"channel": "volts"}, {"$inc": {"excursions": 1}}):
        await finds(checks.alarms, "1 violations doubled in volts")
    async with changed(alarms, {"comment": "chaos"}, {"$set": {"acknowledged_at": None}}):
        await finds(checks.alarms, "acknowledgements of")

    nodes = samples.sibling("service-quota")["nodes"]
    async with changed(nodes, {"name": "large"}, {"$inc": {"nbytes": 1}}):
        await finds(checks.sizes, "/chaos/large has the size")
    await client.store.write(f"/vehicles/{DOWNLINKING}/products/0.fdp", b"half")
    await finds(checks.products, "0.fdp is not whole")
    checks.load.passes[0]["actual"] = checks.load.passes[0]["predicted"] + 1
    await finds(checks.passes, "a pass sent")
    checks.load.tokens["never created"] = True
    await finds(checks.tokens, "a token was lost")
    await client.store.rm("/chaos/large", recursive=True)
    await finds(checks.files, "a file is at []")
    await client.bus.publish("", Message(DEAD_LETTERS, b"good"))
    await finds(checks.dead_letters, "a good message is a dead letter")


@asynccontextmanager
async def changed(collection, query, change):
    before = await collection.find_one_and_update(query, change)
    yield
    await collection.replace_one({"_id": before["_id"]}, before)
