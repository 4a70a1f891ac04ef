"""Leases, on the real database."""

import asyncio
import uuid
from datetime import UTC, datetime

import pytest

from downrange_runtime.database import Database
from downrange_runtime.leases import Leases

LONG_S = 600


@pytest.fixture
async def work(stack):
    async with Database(stack.connection("MONGO_URL"), "test-leases") as database:
        yield database[uuid.uuid4().hex]


async def test_a_lease_has_one_owner_until_it_is_released(work):
    replicas = [Leases(work, LONG_S) for _ in range(4)]
    won = await asyncio.gather(*(each.acquire(7) for each in replicas))
    assert sorted(won) == [False, False, False, True]
    owner, other = replicas[won.index(True)], replicas[won.index(False)]
    assert await owner.acquire(7)
    assert await owner.any_held({})
    assert not await owner.is_held_by_another(7)
    assert await other.is_held_by_another(7)
    await other.release(7)
    assert not await other.any_free({})

    await owner.release(7)
    assert (await other.claim({}))["takeovers"] == 0
    await other.let_go()
    assert await owner.any_free({})


async def test_an_owner_whose_lease_ran_out_is_replaced_and_can_change_nothing(work):
    first, second = Leases(work, LONG_S), Leases(work, LONG_S)
    await first.acquire(7)
    assert (await first.renew(7, {"note": "$kept"}))["note"] == "$kept"
    assert await first.renew(7, {"note": "unwanted"}, only_if={"note": None}) is None
    await work.update_one({}, {"$set": {"until": datetime(2000, 1, 1, tzinfo=UTC)}})
    assert (await second.claim({}))["takeovers"] == 1
    assert await first.renew(7, {"note": "late"}) is None
    assert (await work.find_one())["note"] == "$kept"


async def test_work_is_cancelled_once_its_lease_is_lost(work):
    leases = Leases(work, 0.2)
    await leases.acquire(7)
    assert await leases.hold(7, asyncio.sleep(0.05, "done"), lambda _: True) == "done"
    await work.update_one({}, {"$set": {"owner": "another"}})
    assert await leases.hold(7, asyncio.sleep(LONG_S, "done"), lambda _: True) is None
