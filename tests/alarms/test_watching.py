"""From ingest's commits to alarms, on a real database."""

import asyncio
import math
import random
from itertools import pairwise

import pytest

from downrange import RefusedError, Replace
from downrange import alarm_messages as m
from downrange_alarms import checking, watch
from downrange_alarms.rules.recorded import OPEN_PER_CHANNEL, OPEN_PER_VEHICLE
from downrange_ingest.storage.journal import KEPT_US
from tests.alarms.making import S, context, default, each_second, number, ranges, xtce_of
from tests.alarms.rig import Rig
from tests.formats import xtce_writer as x
from tests.seeds import seeds

W, C = "warning", "critical"
slow = pytest.mark.slow


async def test_a_live_alarm_stays_until_it_has_recovered_and_is_acknowledged(rig):
    await rig.limit()
    await rig.live(T=[0, 11])
    [alarm] = await rig.alarms()
    assert (await rig.ack(alarm.id, by="ann", comment="seen")).open
    await rig.live(2, T=[25, 22])
    [alarm] = await rig.alarms()
    assert (alarm.level, alarm.worst, alarm.worst_at, alarm.acknowledged) == (C, 25, 2 * S, False)
    assert [(each.by, each.comment) for each in alarm.actions] == [("ann", "seen")]
    with pytest.raises(RefusedError, match="has become critical"):
        await rig.ack(alarm.id, level=W)
    for second, value in enumerate([0, 11, 0], 4):
        await rig.live(second, T=[value])
        assert [(each.open, each.active) for each in await rig.alarms()] == [(True, value > 0)]
    assert not (await rig.ack(alarm.id)).open
    await rig.ack(alarm.id)
    await rig.live(7, T=[11])
    assert await rig.summary() == [(C, 1, 6, False), (W, 7, None, False)]
    changes = "acknowledged", "worse", "recovered", "again", "recovered"
    raised, closed = ("raised", "raised"), ("closed", "acknowledged")
    assert await rig.told() == [raised, *(("changed", e) for e in changes), closed, raised]


async def test_a_dump_reports_each_excursion_and_leaves_the_live_state(rig):
    await rig.limit()
    await rig.live(100, T=[11])
    [live] = await rig.alarms()
    await rig.dump(T=[0, 11, 25, 0, 0, 12, 0])
    *recorded, after = await rig.alarms()
    assert after == live
    assert [(e.beg, e.end, e.worst, e.active, e.open, e.recorded) for e in recorded] == [
        (1 * S, 3 * S, 25, False, True, True),
        (5 * S, 6 * S, 12, False, True, True),
    ]
    assert (await rig.latest("T"))["T"]["val"] == 11


async def test_data_that_came_live_and_in_a_dump_gives_one_alarm(rig):
    await rig.limit()
    await rig.live(3, T=[11, 11, 0])
    await rig.ack((await rig.alarms())[0].id)
    await rig.dump(T=[0, 12, 12, 11, 11, 0, 0])
    assert await rig.summary() == [(W, 1, 5, False)]
    assert not (await rig.alarms())[0].open


@pytest.mark.parametrize("is_seen", [False, True])
async def test_an_excursion_that_begins_in_a_dump_and_goes_on_live_is_one_alarm(rig, is_seen):
    await rig.limit(persistence=2)
    await rig.dump(T=[0, 11, 12])
    assert await rig.summary() == [(W, 1, 3, True)]
    if is_seen:
        await rig.ack(1)
    await rig.live(3, T=[11])
    [alarm] = await rig.alarms()
    assert (alarm.active, alarm.open, alarm.acknowledged, alarm.worst) == (True, True, False, 12)
    rig.handlers = rig.replica()
    await rig.live(4, T=[25, 0])
    assert await rig.summary() == [(C, 1, 5, False)]
    assert (await rig.alarms())[0].excursions == 1
    assert [kind for kind, _ in await rig.told()].count("raised") == 1


@slow
@pytest.mark.parametrize(("dumped", "live_at"), [([11, 0], 2), ([11, 11], 600)])
async def test_a_recovery_or_a_gap_parts_a_dump_s_excursion_from_a_live_one(rig, dumped, live_at):
    await rig.limit()
    await rig.dump(T=dumped)
    await rig.check()
    await rig.live(live_at, T=[11])
    assert await rig.summary() == [(W, 0, dumped.count(11), True), (W, live_at, None, False)]


@slow
async def test_a_dump_that_shows_worse_or_more_than_was_acknowledged_is_not_silent(rig):
    await rig.limit()
    await rig.live(3, T=[11, 0])
    await rig.ack((await rig.alarms())[0].id)
    await rig.dump(2, T=[25])
    assert await rig.summary() == [(C, 2, 4, True), (W, 3, 4, False)]
    await rig.ack(2)
    await rig.write(each_second(2, T=[25]), Replace(begin=2 * S, end=3 * S))
    assert [each.open for each in await rig.alarms()] == [False, False]
    await rig.dump(1, T=[11])
    assert [(each.beg, each.open) for each in await rig.alarms()] == [(S, True), (3 * S, False)]


@slow
async def test_an_excursion_between_two_passes_is_not_hidden_by_the_live_alarm(rig):
    await rig.limit()
    await rig.live(0, T=[11])
    await rig.live(5_000, T=[11])
    await rig.dump(2_000, T=[0, 11, 0])
    await rig.dump(3_000, T=[11])
    await rig.dump(4_000, T=[11])
    recorded = [(W, 2_001, 2_002, True), (W, 3_000, 3_001, True), (W, 4_000, 4_001, True)]
    assert await rig.summary() == [(W, 0, None, False), *recorded]


@slow
async def test_late_samples_are_recorded_and_a_time_in_the_future_makes_none_late(rig):
    await rig.limit()
    await rig.live(100, T=[0])
    # The second of these goes to the head.
    for second in 1, 2:
        await rig.live(second, T=[11])
    assert await rig.summary() == [(W, 1, 3, True)]
    assert (await rig.latest())["T"]["beg"] == 100 * S
    await rig.live(10**9, T=[0])
    for second in 101, 102:
        await rig.live(second, T=[25])
        assert (await rig.summary())[1:] == [(C, 101, None, False)]
    assert (await rig.latest())["T"]["beg"] == 102 * S


async def test_data_is_judged_by_the_limits_that_held_when_it_came(rig):
    """Though all of it is checked only afterwards."""
    await rig.dump(T=[15, 0])
    await rig.register(xtce_of(number("T", default(ranges(Warning=(0, 10))))))
    await rig.dump(10, T=[15, 0])
    await rig.register(xtce_of(number("T", default(ranges(Severe=(0, 10))))))
    await rig.live(20, T=[15, 0])
    await rig.limit(ranges={"watch": {"high": 20}})
    await rig.register(xtce_of(number("T", default(ranges(Critical=(0, 10))))))
    await rig.dump(30, T=[15, 25, 0])
    await rig.handlers.clear_limits(m.ClearLimits(vehicle=rig.vehicle, channel="T"))
    await rig.dump(40, T=[15, 0])
    expected = [(W, 10), ("severe", 20), ("watch", 31), (C, 40)]
    assert [each[:2] for each in await rig.summary()] == expected


@slow
async def test_an_alarm_recovers_when_its_limits_are_widened_or_cleared(rig):
    for name in "TUV":
        await rig.limit(name)
    await rig.live(T=[15], U=[15], V=[15])
    await rig.limit("T", ranges={"warning": {"high": 16}})
    await rig.handlers.clear_limits(m.ClearLimits(vehicle=rig.vehicle, channel="U"))
    await rig.limit("V", ranges={"warning": {"high": 14}})
    assert [each.active for each in await rig.alarms()] == [False, False, True]


@slow
async def test_noise_does_not_flood_the_list(rig):
    await rig.limit()
    await rig.dump(T=[0, 11] * 500 + [25] + [0, 11] * 500)
    [alarm] = await rig.alarms()
    assert (alarm.level, alarm.worst_at, alarm.excursions) == (C, 1_000 * S, 1_000)
    for day in range(1, 31):
        await rig.dump(86_400 * day, T=[0, 11, 0, 11, 0])
        await rig.check()
    alarms = await rig.alarms()
    assert len(alarms) <= OPEN_PER_CHANNEL
    assert sum(each.excursions for each in alarms) == 1_060
    names = [f"U{n}" for n in range(50)]
    for name in names:
        await rig.limit(name)
    await rig.dump(**dict.fromkeys(names, [0, 11] * 10))
    alarms = await rig.alarms()
    assert len(alarms) <= OPEN_PER_VEHICLE + len(names)
    assert sum(each.excursions for each in alarms) == 1_560


@slow
async def test_shelving_ends_with_its_time_or_a_worse_level(rig):
    async def shelve():
        request = m.Shelve(vehicle=rig.vehicle, id=1, duration="1m")
        assert (await rig.handlers.shelve(request)).shelved_until == rig.now + 60 * S

    await rig.limit()
    await rig.live(T=[11])
    await rig.check()
    await shelve()
    rig.now, rig.handlers = 61 * S, rig.replica()
    await rig.check()
    assert (await rig.told())[-1] == ("changed", "unshelved")
    await shelve()
    await rig.live(1, T=[12])
    assert (await rig.alarms())[0].shelved
    await rig.live(2, T=[25])
    assert not (await rig.alarms())[0].shelved


async def test_grave_events_raise_alarms(rig):
    def event(severity, source):
        return {"severity": severity, "source": source, "text": f"{source} happened"}

    events = [event("WARNING_HI", "A"), event("WARNING_LO", "B"), event("WARNING_HI", "A")]
    await rig.live(10, _notification=events)
    await rig.dump(_notification=[event("FATAL", "C"), event("error", "D")])
    found = [(e.channel, e.level, e.recorded, e.excursions, e.worst) for e in await rig.alarms()]
    assert found == [("C", C, True, 1, "C happened"), ("A", W, False, 2, "A happened")]
    assert not (await rig.ack(1)).open


@slow
async def test_a_silent_channel_is_stale_whatever_its_clock_says(rig, monkeypatch):
    monkeypatch.setattr(watch, "CONDITIONS_EVERY_S", 0)
    rig.now = 10**6 * S
    await rig.live(T=[0, 0, 0], U=[0, 0, 0])
    await rig.dump(50_000, V=[0, 0])
    await rig.limit(ranges={}, stale=W)
    await rig.limit("U", ranges={}, stale_after="1m")
    await rig.settle()
    rig.now += 3 * S
    assert [each["stale"] for each in (await rig.latest()).values()] == [False, False, True]
    rig.now += 1
    assert [each["stale"] for each in (await rig.latest()).values()] == [True, False, True]
    [alarm] = await rig.alarms()
    assert (alarm.kind, alarm.channel, alarm.active, alarm.beg) == ("stale", "T", True, rig.now - 1)
    await rig.live(6, T=[0])
    assert not (await rig.alarms())[0].active


@slow
async def test_current_values_of_every_kind_from_the_head_and_from_rows(rig):
    changes = ranges("ChangeAlarmRanges", Warning=(-1, 1))
    on = context(x.compare("MODE", 1), ranges(Critical=(0, 1)))
    await rig.register(xtce_of(x.integer("MODE"), number("T", default(changes)), number("U", on)))
    values = {"T": [0.0, 5.0], "U": [5.0], "MODE": [1, 0], "nan": [math.nan], "raw": [b"\0"]}
    await rig.live(**values, big=[2**64 - 1])
    await rig.write({"long": [(-(10**12), 0, "a"), (0, 0, {"b": 1})]})
    await rig.write(each_second(gone=[1, 2, 3]))
    await rig.write(each_second(1, gone=[4]), Replace(begin=S, end=9 * S))
    expected = {"MODE": (0, None), "T": (5, W), "U": (5, C), "big": (2**64 - 1, None)}
    expected |= {"gone": (4, None), "long": ({"b": 1}, None)}
    expected |= {"nan": ("NaN", None), "raw": ("AA==", None)}
    for _ in "head", "rows":
        assert {n: (e["val"], e["level"]) for n, e in (await rig.latest()).items()} == expected
        assert (await rig.latest("U"))["U"]["level"] == C
        await rig.settle()
    with pytest.raises(RefusedError, match=r"no channel 'MOD' .*'MODE'"):
        await rig.latest("MOD")


@slow
async def test_the_journal_is_trimmed_and_what_expires_unread_is_reported(rig):
    async def journaled():
        return await rig.database["journal"].count_documents({"veh": rig.vehicle})

    await rig.limit()
    await rig.dump(T=[11])
    await rig.live(5, T=[11])
    await rig.check()
    await rig.trim()
    await rig.settle()
    assert await journaled() == 0
    rig.now = 5 * S
    await rig.dump(100, T=[11])
    rig.now, rig.handlers = KEPT_US + 6 * S, rig.replica()
    await rig.trimmer.expire()
    assert await journaled() == 0
    await rig.check()
    rig.handlers = rig.replica()
    lost = [each for each in await rig.alarms() if each.kind == "unchecked"]
    assert [(each.beg, each.excursions) for each in lost] == [(5 * S, 1)]


TWO_AND_TWO = {"minViolations": 2, "minConformance": 2}
INTRICATE = xtce_of(
    x.integer("MODE"),
    number("T", default(ranges(Warning=(0, 10)), **TWO_AND_TWO)),
    number("U", context(x.compare("MODE", 1), ranges(Warning=(0, 10)))),
    number("V", default(ranges("ChangeAlarmRanges", Warning=(-5, 5)))),
)


def flight(chance, count):
    """Channels for `INTRICATE`, and the first and last violating second of their excursions."""

    def walk(low, high, odds):
        values = [low]
        while len(values) < count:
            values.append(low + high - values[-1] if chance.random() < odds else values[-1])
        return values

    channels = {"T": walk(0, 11, 0.3), "U": walk(0, 11, 0.2), "V": walk(0, 9, 0.1)}
    modes, v = walk(0, 1, 0.2), channels["V"]
    channels["MODE"] = [m if n == 0 or m != modes[n - 1] else None for n, m in enumerate(modes)]
    violations = {
        "T": [each > 10 for each in channels["T"]],
        "U": [mode == 1 and each > 10 for mode, each in zip(modes, channels["U"], strict=True)],
        "V": [n > 0 and v[n] != v[n - 1] for n in range(count)],
    }
    spans = {}
    for name, own in violations.items():
        need, is_active, run, spans[name] = 2 if name == "T" else 1, False, 0, []
        for second, is_bad in enumerate(own):
            run = run + 1 if is_bad != is_active else 0
            if run == need:
                is_active, run = is_bad, 0
                spans[name] += [[second - need + 1, second]] * is_bad
            if is_active and is_bad:
                spans[name][-1][1] = second
    return channels, {name: [(a * S, b * S) for a, b in own] for name, own in spans.items()}


def pieces(chance, channels, count):
    cuts = [0, *sorted(chance.sample(range(1, count), count // 5)), count]
    for start, stop in pairwise(cuts):
        yield start, {name: own[start:stop] for name, own in channels.items()}


@pytest.mark.parametrize("seed", seeds(6))
async def test_no_violation_is_missed_or_doubled_by_kills_settling_or_replicas(
    stack, vehicle, seed
):
    chance = random.Random(seed)
    channels, expected = flight(chance, 60)
    async with Rig(stack, vehicle, head_us=0 if seed % 3 == 2 else 240 * S) as rig:
        await rig.register(INTRICATE)
        replicas = [rig.replica(), rig.replica()]
        for start, piece in pieces(chance, channels, 60):
            await rig.live(start, **piece)
            if chance.random() < 0.3:
                await rig.trim()
                await rig.settle()
            if chance.random() < 0.3:
                replicas[chance.randrange(2)] = rig.replica()
            await asyncio.gather(*map(rig.check, chance.sample(replicas, chance.randint(0, 2))))
        await rig.check(replicas[0])
        for name in "TUV":
            await rig.limit(name, ranges={"watch": {"high": 99}})
        alarms = await rig.alarms()
        assert {e.channel: e.spans for e in alarms} == {n: e for n, e in expected.items() if e}
        assert all(each.excursions == len(each.spans) for each in alarms)
        assert (await rig.told()).count(("raised", "raised")) == len(alarms)


@pytest.mark.parametrize("seed", seeds(6))
async def test_a_dump_gives_the_same_excursions_however_it_is_cut(rig, seed, monkeypatch):
    chance = random.Random(seed)
    monkeypatch.setattr(checking, "WINDOW_WEIGHT", chance.choice([30, 10**6]))
    channels, expected = flight(chance, 60)
    await rig.register(INTRICATE)
    for start, piece in pieces(chance, channels, 60):
        await rig.dump(start, **piece)
        if chance.random() < 0.6:
            await rig.check()
    alarms = await rig.alarms()
    found = {name: [e.spans for e in alarms if e.channel == name] for name in expected}
    assert found == {name: [[each] for each in own] for name, own in expected.items()}
