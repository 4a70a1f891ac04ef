"""Each of the nine discrepancies, planted."""

import asyncio
from datetime import UTC, datetime

import pytest

from downrange import store_messages as m
from downrange_quota import changes, writes

URI = "s3://bucket/f"


@pytest.fixture
async def tree(bench):
    await bench.announce({"/a/b/f": 100}, uri=URI)
    await bench.announce({"/a/b/g": 10, "/a/h": 1})
    await bench.settle()
    return bench


async def tell(bench, **said):
    await bench.do(writes.announce(m.Announce(artifacts=[m.Announcement(**said)])))


async def found_and_repaired(bench):
    """Reports twice, because a report must change nothing, and then repairs."""
    reports = [await bench.validate(repair) for repair in (False, False, True)]
    found = [[(d.kind, d.path, d.recorded, d.actual) for d in r.discrepancies] for r in reports]
    assert found[0] == found[1] == found[2]
    assert [each.repaired for each in reports] == [0, 0, len(found[0])]
    await bench.settle()
    assert not (await bench.validate()).found
    return found[0]


async def left_alone(bench):
    before = await bench.storage.nodes.find().to_list(None)
    report = await bench.validate(repair=True)
    assert not report.found
    assert await bench.storage.nodes.find().to_list(None) == before
    return report.harmless


async def test_1_an_artifact_that_came_after_its_node_was_deleted_is_removed(tree):
    await tree.do(changes.delete(m.Delete(path="/a/b/f")))
    await tell(tree, uri=URI, size=5)
    assert not await tree.storage.artifacts.deletions.find_one({"_id": URI})
    assert await found_and_repaired(tree) == [("artifact_of_deleted_node", None, None, 5)]
    assert not await tree.storage.artifacts.by_uri([URI])
    assert await tree.storage.artifacts.deletions.find_one({"_id": URI})


async def test_2_an_artifact_without_a_node_is_removed(tree):
    await tree.storage.nodes.delete_one({"storageID": URI})
    assert await found_and_repaired(tree) == [
        ("artifact_without_node", "/a/b/f", None, 100),
        ("container_too_large", "/a/b", 110, 10),
    ]
    assert not await tree.storage.artifacts.by_uri([URI])
    assert await tree.storage.artifacts.deletions.find_one({"_id": URI})
    assert await tree.sizes("/") == [11]


async def test_3_an_empty_node_without_an_artifact_is_normal(tree):
    await tell(tree, uri=URI, deleted=True)
    await tree.settle()
    assert await left_alone(tree) == {"never_written": 1}
    assert await tree.sizes("/", "/a/b/f") == [11, 0]


@pytest.mark.parametrize("kind", ["artifact_lost", "artifact_deleted"])
async def test_4_a_node_whose_artifact_is_gone_is_emptied(tree, kind):
    await tree.storage.artifacts.records.delete_one({"_id": URI})
    if kind == "artifact_deleted":
        event = {"_id": URI, "lastModified": datetime.now(UTC)}
        await tree.storage.artifacts.deletions.insert_one(event)
    assert await found_and_repaired(tree) == [(kind, "/a/b/f", 100, None)]
    assert await tree.sizes("/", "/a/b", "/a/b/f") == [11, 10, 0]


async def test_5_a_node_takes_its_artifacts_length(tree):
    await tree.storage.artifacts.records.update_one({"_id": URI}, {"$set": {"contentLength": 200}})
    assert await found_and_repaired(tree) == [("wrong_size", "/a/b/f", 100, 200)]
    assert await tree.sizes("/", "/a/b", "/a/b/f") == [211, 210, 200]


async def test_6_a_delete_under_way_is_left_alone(tree):
    await tree.do(changes.delete(m.Delete(path="/a/b/f")))
    assert await left_alone(tree) == {"unpropagated_delete": 1}


async def test_7_a_container_that_is_too_large_is_fixed(tree):
    for path, nbytes in ("/a/b", 610), ("/a", 611), ("/", 611):
        await tree.damage(path, nbytes=nbytes)
    assert await found_and_repaired(tree) == [("container_too_large", "/a/b", 610, 110)]
    assert await tree.sizes("/", "/a", "/a/b") == [111, 111, 110]


async def test_8_growth_under_way_is_left_alone(tree):
    await tree.announce({"/a/b/g": 20})
    await tree.harvest()
    await tree.announce({"/a/h": 2})
    assert await left_alone(tree) == {"unpropagated_growth": 1, "unharvested": 1}


@pytest.mark.parametrize("nbytes", [3, -3])
async def test_9_a_container_that_is_too_small_is_fixed_beside_a_delta(tree, nbytes):
    await tree.damage("/a/b", nbytes=nbytes)
    await tree.announce({"/a/b/new": 1000})
    await tree.harvest()
    assert set(await found_and_repaired(tree)) == {
        ("container_too_small", "/a/b", 1000 + nbytes, 1110),
        ("container_too_large", "/a", 111, 1 + nbytes),
    }
    assert await tree.sizes("/", "/a", "/a/b") == [1111, 1111, 1110]


async def test_a_quotas_count_is_checked_too(tree):
    await tree.do(changes.set_quota(m.SetQuota(path="/a", quota=500), 90))
    await tree.damage("/a", used=7)
    assert await found_and_repaired(tree) == [("wrong_usage", "/a", 7, 111)]


async def test_the_command_reports_and_repairs(stack, store, live, top):
    await store.write(f"{top}/f", b"12345")
    await store.settle()
    uri = (await store.stat(f"{top}/f")).uri
    await live.nodes.update_one({"storageID": uri}, {"$set": {"nbytes": 900}})
    found = stack.json("quota", "validate", status=1)["discrepancies"]
    assert [(each["path"], each["kind"]) for each in found] == [
        (f"{top}/f", "wrong_size"),
        (top, "container_too_small"),
    ]
    assert "wrong_size" in stack.run("quota", "validate", "--repair").stdout
    assert await store.du(top) == 5
    assert not (await store.validate()).found


async def test_a_replica_validates_and_repairs_on_its_schedule(
    stack, client, store, live, top, tmp_path
):
    await store.mkdir(top)
    await live.nodes.update_one({"name": top.rpartition("/")[2]}, {"$set": {"nbytes": 9}})
    settings = tmp_path / "settings.yaml"
    settings.write_text("quota: {validate_every: 1s, poll_interval: 100ms, repair: true}")
    async with client.events("quota.validated") as events:
        with stack.start("serve", "quota", "--config", settings) as replica:
            try:
                event = await asyncio.wait_for(anext(aiter(events)), 90)
            finally:
                replica.terminate()
    assert top in [each["path"] for each in event.data["discrepancies"] if each["repaired"]]
    await store.settle()
    assert await store.du(top) == 0
