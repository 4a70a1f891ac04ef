"""A vehicle whose clock goes back: the operator is told, and can get its live values back."""

import asyncio
import itertools

import pytest

from downrange import Sample
from downrange_ingest.rules.resets import ResetWatch
from downrange_telemetry.channels import Channel
from tests.alarms.making import S

NOW = 1_772_366_400


@pytest.mark.parametrize(
    ("times", "last", "told"),
    [
        pytest.param(range(4_000), NOW, [5, 3_605], id="reset"),
        pytest.param([0, 1, 2, NOW, 4, 5, 6, NOW], NOW, [], id="two-stations"),
        pytest.param(range(0, 60_000, 1_000), NOW, [], id="catching-up"),
        pytest.param(range(NOW, NOW + 60), 2 * NOW, [], id="one-time-in-the-future"),
        pytest.param([*range(7), NOW, *range(7)], NOW, [5, 13], id="set-and-reset-again"),
    ],
)
def test_only_a_clock_that_runs_on_behind_its_data_is_told_of(times, last, told):
    watch = ResetWatch()
    channels = (Channel("T", last=last * S, latest=time * S) for time in times)
    assert [n for n, each in enumerate(channels) if watch.see(each, (NOW + n) * S)] == told


@pytest.mark.slow
async def test_a_reset_raises_an_alarm_and_a_delete_brings_live_values_back(client, vehicle):
    async def publish(second, value):
        await client.publish(vehicle, {"T": [Sample(second * S, value)]}, stream="realtime")

    await publish(NOW + 10**6, 1)
    for second in itertools.count(NOW):
        await publish(second, 2)
        if alarms := (await client.alarms.list(vehicle)).alarms:
            break
        assert second < NOW + 200
        await asyncio.sleep(0.3)
    assert [(each.channel, each.recorded) for each in alarms] == [("clock", False)]
    assert alarms[0].worst.endswith("`downrange telemetry delete --begin`.")
    assert (await client.latest(vehicle, "T"))[0]["val"] == 1

    await client.mending.wait(await client.mending.delete(vehicle, begin=(NOW + 10**6) * S))
    await client.limits.set(vehicle, "T", warning=(0, 10))
    await publish(second + 1, 11)
    assert (await client.latest(vehicle, "T"))[0]["val"] == 11
    [alarm] = [each for each in (await client.alarms.list(vehicle)).alarms if each.channel == "T"]
    assert (alarm.active, alarm.recorded) == (True, False)
