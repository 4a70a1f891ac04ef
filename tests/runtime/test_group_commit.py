"""Group commit, with flushes that only note what they were given."""

import asyncio

import pytest

from downrange_runtime import tracing
from downrange_runtime.errors import UnavailableError
from downrange_runtime.group_commit import GroupCommit


class Doubler:
    def __init__(self, failures=None):
        self.groups, self.traces, self.failures = [], [], failures or {}
        self.begun, self.may_end = asyncio.Event(), asyncio.Event()
        self.may_end.set()

    async def __call__(self, items):
        self.groups.append(items)
        self.traces.append(tracing.current())
        self.begun.set()
        await self.may_end.wait()
        for item in self.failures.keys() & items:
            raise self.failures[item]
        return [2 * item for item in items]


async def outcomes(group, items):
    found = await asyncio.gather(*map(group.submit, items), return_exceptions=True)
    return [type(each) if isinstance(each, BaseException) else each for each in found]


async def test_groups_keep_the_order_and_the_limit():
    group = GroupCommit(flush := Doubler(), 5, weigh=lambda item: item)
    assert await outcomes(group, [1, 4, 1, 9, 2, 2, 2]) == [2, 8, 2, 18, 4, 4, 4]
    assert flush.groups == [[1, 4], [1], [9], [2, 2], [2]]


async def test_what_gathers_during_a_flush_shares_the_next_and_its_trace():
    group, results = GroupCommit(flush := Doubler(), 10), []
    flush.may_end.clear()
    for item in 1, 2, 3:
        with tracing.following(f"t{item}"):
            results.append(group.submit(item))
        await asyncio.sleep(0)
    flush.may_end.set()
    assert await asyncio.gather(*results) == [2, 4, 6]
    assert (flush.groups, flush.traces) == ([[1], [2, 3]], ["t1", "t2,t3"])


async def test_lingering_gathers_callers_that_come_a_moment_apart():
    group = GroupCommit(flush := Doubler(), 10, linger_s=0.01)
    first = group.submit(1)
    await asyncio.sleep(0)
    assert await asyncio.gather(first, group.submit(2)) == [2, 4]
    assert flush.groups == [[1, 2]]


async def test_a_cancelled_caller_harms_no_other():
    group = GroupCommit(flush := Doubler(), 2)
    flush.may_end.clear()
    results = [group.submit(item) for item in (1, 2, 3, 4)]
    await flush.begun.wait()
    results[0].cancel()
    results[2].cancel()
    flush.may_end.set()
    assert await asyncio.gather(results[1], results[3]) == [4, 8]
    assert flush.groups == [[1, 2], [4]]


@pytest.mark.parametrize(
    ("error", "retry_alone", "expected"),
    [
        pytest.param(KeyError, False, [KeyError, KeyError, 6], id="a-failure-hits-its-group"),
        pytest.param(KeyError, True, [KeyError, 4, 6], id="or-only-the-bad-item"),
        pytest.param(UnavailableError, True, [UnavailableError] * 3, id="an-outage-hits-all"),
        pytest.param(asyncio.CancelledError, True, [UnavailableError] * 3, id="cancelled-flush"),
    ],
)
async def test_who_hears_of_a_failure(error, retry_alone, expected):
    group = GroupCommit(Doubler({1: error("no")}), 2, retry_alone=retry_alone)
    assert await outcomes(group, [1, 2, 3]) == expected
    assert await group.submit(4) == 8
