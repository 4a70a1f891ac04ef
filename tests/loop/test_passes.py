import asyncio
import os
import signal

import pytest

from tests.catalog.conftest import data_bytes, refusal, until
from tests.catalog.making import noise, product
from tests.loop.conftest import START, S, configure, plan, playback, sized


def fill(craft, count, size=1_000):
    return {f"p{n:02}": craft.write(f"p{n:02}", sized(size, seconds=n)) for n in range(count)}


def volumes(passes):
    return [(each["predicted"], each["actual"]) for each in passes]


async def has_sent(craft, size):
    sending = (await craft.catalog.status(craft.id))["sending"]
    return sending and sending["bytes"] >= size


async def test_a_late_downlink_sends_each_volume_and_carries_odd_bits_over(craft, play, tap):
    contents = fill(craft, 3)
    await craft.build()
    passes = await play(plan(*(playback(f"{n}m", volume=8_004) for n in range(1, 4))))
    assert volumes(passes) == [(1_000, 1_000), (1_001, 1_001), (999, 999)]
    assert data_bytes(await tap()) == 3_000
    assert await craft.stored() == contents


async def test_a_cut_product_resumes_in_the_next_play_which_starts_from_what_is_left(
    client, craft, play, tap
):
    content = craft.write("big", product(noise(150_000)))
    await craft.build()
    assert volumes(await play(plan(playback("1m", duration="100s")))) == [(100_000, 100_000)]
    assert await craft.states() == {"big": "partial"}
    [left] = (await client.plans.forecast(craft.id, "day"))["products"]
    rest = len(content) - 100_000
    assert (left["remaining"], left["arrives"]) == (rest, START + 60 * S + rest * 1_000)
    assert volumes(await play()) == [(rest, rest)]
    assert data_bytes(await tap()) == len(content)
    assert await craft.stored() == {"big": content}

    async def actual():
        found = await client.fetch_samples(craft.id, "downlink.bin0.actual")
        return [each.val for each in found] == [rest]

    await until(actual)


@pytest.mark.slow
async def test_a_rate_change_applies_at_once_and_a_stop_is_never_overrun(client, craft, play, tap):
    content = craft.write("big", product(noise(3_000_000)))
    await craft.build()
    # At the first rate, 5,000 bytes would take longer than the test may wait.
    faster = {"at": "1s", "type": "data_rate", "rate": 80_000}
    identity = await play(
        plan(playback(0, duration="1h"), faster, data_rate=8), speed=1, wait=False
    )
    await until(lambda: has_sent(craft, 5_000))
    assert (await refusal(craft.catalog.start(craft.id))).code == "busy"
    during = await client.plans.forecast(craft.id, "day")
    assert during["play"] == identity
    assert during["products"][0]["t"] == pytest.approx(1 + (len(content) - 1) / 10_000)
    stopped = await client.plans.stop(craft.id)
    [report] = await play.passes(identity)
    assert abs(report["actual"] - (1 + 10_000 * (stopped["t"] - 1))) <= 1
    assert report["actual"] == data_bytes(await tap())
    assert (report["state"], report["predicted"]) == ("stopped", len(content))


async def test_a_full_quota_pauses_a_pass_and_room_resumes_it(client, craft, play, tap):
    contents = fill(craft, 6)
    await craft.build()
    await client.store.mkdir(craft.store)
    await client.store.set_quota(craft.store, 2_500)
    goals = playback("1m", volume=32_000), playback("2m", volume=12_000)
    identity = await play(plan(*goals), wait=False)
    assert "quota" in (await craft.event("paused"))["reason"]
    first, second = await play.passes(identity)
    assert (first["state"], first["products"], second["state"]) == ("paused", 2, "waiting")
    assert "p02" in (await craft.catalog.status(craft.id))["paused"]
    [note] = await until(lambda: client.fetch_samples(craft.id, "_notification"))
    assert (note.val["source"], note.val["severity"]) == ("catalog", "warning")
    assert first["beg"] <= note.beg <= first["end"]

    await client.store.set_quota(craft.store, "1MB")
    await craft.event("unpaused")
    assert volumes(await play.passes(identity)) == [(4_000, 4_000), (1_500, 1_500)]
    assert data_bytes(await tap()) == 5_500
    assert await craft.stored() == dict(list(contents.items())[:5])


async def test_a_start_that_nobody_waits_for_resumes_too_unless_it_is_stopped(client, craft):
    contents = fill(craft, 3)
    await craft.build()
    await client.store.mkdir(craft.store)
    await client.store.set_quota(craft.store, 1_500)
    await craft.catalog.start(craft.id)
    await craft.event("paused")
    await client.store.set_quota(craft.store, 2_500)
    await craft.event("unpaused")
    assert "p02" in (await craft.event("paused"))["reason"]
    assert (await craft.catalog.stop(craft.id))["stopped"]["ending"] == "stopped"
    assert (await craft.catalog.status(craft.id))["paused"] is None
    await client.store.set_quota(craft.store, "1MB")
    assert await craft.send() == ["p02"]
    assert await craft.stored() == contents


@pytest.mark.slow
async def test_a_pass_outlives_a_kill_with_its_volume_exact(stack, craft, play):
    contents = fill(craft, 40)
    await craft.build()
    identity = await play(
        plan(playback(0, volume=8 * 30_500), duration="31s"), speed=10, wait=False
    )
    await until(lambda: has_sent(craft, 3_500))
    os.kill(stack.pids()["catalog"], signal.SIGKILL)
    await asyncio.to_thread(stack.wait_until_well)
    assert volumes(await play.passes(identity)) == [(30_500, 30_500)]
    assert await craft.stored() == dict(list(contents.items())[:30])
    [cut] = [p for p in (await craft.catalog.list(craft.id))["products"] if p["state"] == "partial"]
    assert (cut["file"], cut["sent_bytes"]) == ("p30", 500)


async def test_a_stop_of_the_downlink_closes_the_open_pass(client, craft, play):
    fill(craft, 50)
    await craft.build()
    identity = await play(plan(playback(0, duration="1h")), speed=1, wait=False)
    await until(lambda: has_sent(craft, 1))
    await craft.catalog.stop(craft.id, now=True)
    closed = await craft.event("pass_closed")
    assert closed["reason"] == "The downlink was stopped."
    await client.plans.stop(craft.id)
    assert await play.passes(identity) == [closed]


async def test_a_vehicle_may_keep_plans_away_from_its_downlink(client, craft, play):
    configure(craft, follow_plans=False)
    fill(craft, 1)
    await craft.build()
    generated = {"at": 0, "type": "generate", "volume": 80_000, "duration": "1s"}
    assert await play(plan(generated, playback("1m", duration="1m"))) == []
    assert await craft.states() == {"p00": "pending"}
    [only] = (await client.plans.forecast(craft.id, "day"))["products"]
    assert only["arrives"] is None
