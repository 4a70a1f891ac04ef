"""Limits on derived channels."""

import pytest

from tests.alarms.making import S
from tests.derived.rig import Formulas


@pytest.fixture
async def formulas(rig):
    """`T` is `a * b`, with a warning above 10, and critical above 20."""
    await rig.live(-9, a=[1], b=[1])
    await (made := Formulas(rig)).set("T", "a * b")
    assert await rig.limit() == {"warnings": []}
    return made


async def test_sources_in_one_packet_raise_a_live_alarm(rig, formulas):
    await rig.live(0, a=[1, 4, 5, 1], b=[3, 3, 5, 3])
    assert await rig.summary() == [("critical", 1, 3, False)]
    await rig.live(4, a=[6], b=[2])
    now = (await rig.latest())["T"]
    assert (now["val"], now["level"], now["beg"]) == (12, "warning", 4 * S)


@pytest.mark.parametrize("way", ["at once", "backlog", "kills"])
async def test_sources_in_separate_packets_count_each_violation_once(rig, formulas, way):
    await rig.limit(persistence=3)
    for second, value in enumerate([1, 6, 6, 1, 6, 6, 6, 1]):
        for channels in {"a": [value]}, {"b": [2]}:
            await rig.live(second, **channels)
            if way != "backlog":
                await rig.check(rig.replica() if way == "kills" else None)
    [alarm] = await rig.alarms()
    assert (alarm.beg, alarm.end, alarm.recorded, alarm.excursions) == (4 * S, 7 * S, False, 1)


async def test_a_source_that_comes_after_the_others_is_not_missed(rig, formulas):
    await rig.write({"b": [(0, 60 * S, 1)]}, stream="realtime")
    await rig.live(0, a=[2, 2, 2, 2])
    assert await rig.summary() == []
    await rig.write({"b": [(S, 2 * S, 6), (2 * S, 3 * S, 1)]}, stream="realtime")
    await rig.check()
    await rig.write({"b": [(3 * S, 4 * S, 11)]}, stream="realtime")
    assert await rig.summary() == [("warning", 1, 2, True), ("critical", 3, None, False)]


async def test_a_dump_of_a_slow_source_is_judged_for_as_long_as_it_holds(rig, formulas):
    await rig.live(0, a=[1, 1, 7, 7, 1, 30])
    assert await rig.summary() == []
    await rig.write({"b": [(0, 5 * S, 2)]})
    assert await rig.summary() == [("warning", 2, 4, True)]
    await rig.dump(0, a=[1, 1, 7, 7, 1])
    assert len(await rig.alarms()) == 1


async def test_a_dump_is_judged_as_far_as_its_window_reaches(rig, formulas):
    await formulas.set("T", "max(a, 3s) * b")
    await rig.dump(1, a=[1] * 5, b=[1, 3, 3, 3, 3])
    assert await rig.summary() == []
    await rig.dump(0, a=[5])
    assert await rig.summary() == [("warning", 2, 3, True)]


@pytest.mark.parametrize("change", ["set", "delete"])
async def test_an_alarm_recovers_when_its_formula_no_longer_violates(rig, formulas, change):
    await rig.live(0, a=[5], b=[3])
    assert [each.active for each in await rig.alarms()] == [True]
    await (formulas.set("T", "a + b") if change == "set" else formulas.delete("T"))
    assert [each.active for each in await rig.alarms()] == [False]


async def test_it_goes_stale_with_its_sources(rig, formulas):
    await rig.limit(stale="watch")
    await rig.live(0, a=[1], b=[1])
    assert not (await rig.latest("T"))["T"]["stale"]
    rig.now += 60 * S
    await rig.live(60, a=[1])
    assert (await rig.latest("T"))["T"]["stale"]
    await rig.check(rig.replica())
    assert [(each.kind, each.channel) for each in await rig.alarms()] == [("stale", "T")]
