import asyncio

import pytest

from downrange import RefusedError, UnavailableError
from downrange import store_messages as m
from downrange_files.layout import STAGING, bucket_ranges
from downrange_quota import changes, copying, writes
from downrange_quota.chores import Chore
from downrange_quota.editor import Job
from downrange_quota.sizes import SizeWorker, propagate
from downrange_quota.storage import BATCH


async def test_each_size_worker_takes_its_own_buckets(bench):
    await bench.announce({f"/a/{n}": n for n in range(100)})
    counts = [await SizeWorker(bench.storage, *each).harvest() for each in bucket_ranges(2)]
    low = await bench.storage.artifacts.records.count_documents({"uriBucket": {"$lt": "8"}})
    assert counts == [low, 100 - low]
    states = await bench.storage.database["harvestStates"].find(sort=[("_id", 1)]).to_list(None)
    assert [(each["_id"], each["harvested"]) for each in states] == [
        ("db:00000-7ffff", low),
        ("db:80000-fffff", 100 - low),
    ]
    container = await bench.node("/a")
    assert (container["nbytes"], container["delta"]) == (0, 4950)


async def test_artifacts_are_harvested_oldest_first_and_a_slow_clock_still_counts(bench):
    await bench.announce({"/a/newest": 1}, last_modified="2030-01-01")
    await bench.announce({f"/a/{n}": 2 for n in range(BATCH)}, last_modified="2020-01-01")
    await SizeWorker(bench.storage, "00000", "fffff").harvest()
    assert await bench.sizes("/a/newest", "/a/0") == [0, 2]
    await bench.settle()
    await bench.announce({"/a/late": 10}, last_modified="1999-01-01")
    await bench.settle()
    assert await bench.sizes("/") == [2 * BATCH + 11]


async def test_the_deepest_go_first_so_that_each_container_moves_once(bench):
    await bench.announce({"/f": 1, "/a/f": 2, "/a/b/f": 4, "/a/b/c/f": 8, "/a/b/d/f": 16})
    await bench.harvest()
    assert await propagate(bench.storage) == 5
    assert await bench.sizes("/", "/a", "/a/b", "/a/b/c") == [31, 30, 28, 8]


async def test_changes_while_deltas_are_under_way(bench):
    await bench.announce({"/a/b/settled": 1, "/a/gone/f": 1000})
    await bench.settle()
    await bench.announce({"/a/b/c/harvested": 10, "/a/gone/g": 1000})
    await bench.harvest()
    await bench.announce({"/a/b/c/new": 100, "/a/b/settled": 2, "/a/gone/h": 1000})
    assert (await bench.do(changes.set_quota(m.SetQuota(path="/a", quota=1), 90)))["used"] == 3112
    await bench.do(changes.set_quota(m.SetQuota(path="/z", quota=111), 90))
    with pytest.raises(RefusedError, match="1 are missing"):
        await bench.do(changes.move(m.Move(source="/a/b", to="/z/b")))
    assert (await bench.do(changes.move(m.Move(source="/a/b", to="/y/b"))))["size"] == 112
    assert (await bench.do(changes.delete(m.Delete(path="/a/gone", recursive=True))))[
        "size"
    ] == 3000
    assert not (await bench.validate()).found
    await bench.settle()
    assert await bench.sizes("/", "/a", "/y", "/y/b/c") == [112, 0, 112, 110]
    assert (await bench.node("/a"))["used"] == 0


async def test_a_large_delete_resumes_from_any_step(bench):
    await bench.announce({f"/big/{'sub/' * (n % 2)}{n}": 1 for n in range(1000)})
    await bench.announce({f"/big/more{n}": 1 for n in range(BATCH // 2)} | {"/kept": 7})
    await bench.settle()
    await bench.do(changes.delete(m.Delete(path="/big", recursive=True)))
    await bench.do(changes.purge())

    async def killed(txn):
        await changes.purge().apply(txn)
        await txn.save()
        raise UnavailableError("killed before the commit")

    with pytest.raises(UnavailableError):
        await bench.do(Job(killed))
    assert await bench.storage.artifacts.records.count_documents({}) == 1251 - BATCH
    assert not (await bench.validate()).found
    await bench.settle()
    assert await bench.sizes("/") == [7]
    assert await bench.storage.nodes.count_documents({}) == 2
    assert await bench.storage.artifacts.deletions.count_documents({}) == 1250
    assert await bench.storage.database["deletedNodeEvents"].count_documents({}) == 1250


async def test_a_large_copy_appears_whole_and_an_abandoned_one_is_discarded(bench):
    async def fill(txn):
        for n in range(BATCH + 50):
            await writes.store_file(txn, f"/a/{'b/' * (n < 20)}{n}", 2, "0" * 64, "bytes")
        txn.create(STAGING, "abandoned", "container", expires=1)
        return {}

    await bench.do(Job(fill))
    request = m.Copy(source="/a", to="/c/a", recursive=True)
    for _ in range(2):
        assert (await copying.copy(bench.storage, bench.editor, request))["size"] == 1100
    await bench.do(copying.discard_staged())
    await bench.settle()
    assert await bench.sizes("/", "/c", "/c/a/b") == [2200, 1100, 40]
    assert not await bench.storage.nodes.find_one({"parent": STAGING})


async def test_a_repeated_request_has_the_effect_of_one(bench):
    await bench.announce({"/a": 1})
    request = m.Delete(path="/a")
    first = await bench.do(changes.delete(request))
    await bench.announce({"/a": 2})
    assert await bench.do(changes.delete(request)) == first
    await bench.settle()
    assert await bench.sizes("/a") == [2]


async def test_events_that_a_crash_kept_back_are_sent_later(bench, client, top):
    async def crash(event):
        raise UnavailableError("killed after the commit")

    await bench.announce({f"{top}/f": 5})
    await bench.editor.mark_sent()
    async with client.events("quota.exceeded") as events:
        with pytest.raises(UnavailableError):
            await bench.new_editor(crash).do(changes.set_quota(m.SetQuota(path=top, quota=1), 90))
        successor = type(bench)(bench.storage, bench.bus)
        await successor.do(changes.purge())
        assert (await asyncio.wait_for(anext(aiter(events)), 60)).data["path"] == top


async def test_a_forgotten_reservation_expires_and_a_renewed_one_does_not(bench):
    await bench.do(changes.set_quota(m.SetQuota(path="/q", quota=100), 90))
    await bench.do(writes.reserve(m.Reserve(path="/q/forgotten", size=60), 0))
    alive = m.Reserve(path="/q/alive", size=30)
    await bench.do(writes.reserve(alive, 0))
    await bench.do(writes.reserve(alive, 10**9))
    with pytest.raises(RefusedError, match="90 are reserved"):
        await bench.do(writes.reserve(m.Reserve(path="/q/new", size=70), 10**9))
    await bench.do(writes.expire_reservations())
    with pytest.raises(RefusedError, match="30 are reserved"):
        await bench.do(writes.reserve(m.Reserve(path="/q/new", size=71), 10**9))


async def test_a_lost_event_only_delays(bench):
    worker, looked, counted = (
        SizeWorker(bench.storage, "00000", "fffff"),
        *(asyncio.Event() for _ in range(2)),
    )

    async def step():
        (counted if await worker.harvest() else looked).set()
        return False

    running = asyncio.create_task(Chore("sizes", step, poll_s=0.02).run())
    await looked.wait()
    await bench.announce({"/f": 5})
    await asyncio.wait_for(counted.wait(), 60)
    running.cancel()
    assert await bench.sizes("/f") == [5]
