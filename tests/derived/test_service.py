"""A derived channel as users meet it, on the running services."""

import asyncio
import json

import pytest

from downrange import RefusedError, Sample

S = 10**6
T = 1_772_366_400 * S


def each_second(*values, start=0):
    return [Sample(T + n * S, value, T + (n + 1) * S) for n, value in enumerate(values, start)]


async def test_it_is_a_channel_like_any_other(client, vehicle):
    amperes = [Sample(T, 2, T + 2 * S), Sample(T + 3 * S, 1, T + 5 * S)]
    await client.publish(vehicle, {"bus_V": each_second(28, 29, 30, 31), "bus_A": amperes})
    await client.derived.set(vehicle, "power_W", "bus_V * bus_A")
    await client.derived.set(vehicle, "high", "power_W > 57")
    expected = [
        Sample(T, 56, T + S),
        Sample(T + S, 58, T + 2 * S),
        Sample(T + 3 * S, 31, T + 4 * S),
    ]
    assert await client.fetch_samples(vehicle, "power_W") == expected
    assert (await client.fetch(vehicle, "high"))["val"].to_pylist() == [False, True, False]
    [mean] = (await client.fetch(vehicle, "power_W", min_duration="1m", min_max=True)).to_pylist()
    assert (mean["val"], mean["min"], mean["max"]) == (pytest.approx(145 / 3), 31, 58)
    listed = {each["name"]: each for each in await client.channels(vehicle)}
    assert list(listed) == ["bus_A", "bus_V", "high", "power_W"]
    shown = [listed["power_W"][key] for key in ("type", "units", "beg", "end", "derived")]
    assert shown == ["float", "W", T, T + 4 * S, "bus_V * bus_A"]
    table = await client.archive.values(vehicle, ["power_W", "high"])
    assert table["power_W"].to_pylist() == [56, 58, 31]
    assert table["high"].to_pylist() == [False, True, False]
    asked = {"channel": "power_W", "begin": T, "end": T + 4 * S}
    plot = await client.gateway.json(f"/vehicles/{vehicle}/plot", asked)
    assert plot["val"] == [56, 58, 31]
    extent = await client.gateway.json(f"/vehicles/{vehicle}/plot/extent", {"channel": "power_W"})
    assert extent == {"beg": T, "end": T + 4 * S}
    await client.limits.set(vehicle, "power_W", critical=(None, 60))
    await client.publish(vehicle, {"bus_V": each_second(70, start=4)})
    now = {each["name"]: each for each in await client.latest(vehicle)}
    assert [now["power_W"][key] for key in ("val", "units", "level")] == [70, "W", "critical"]
    assert now["high"]["val"] is True
    [alarm] = (await client.alarms.list(vehicle)).alarms
    assert (alarm.channel, alarm.worst, alarm.recorded) == ("power_W", 70, False)
    job = await client.mending.delete(vehicle, "bus_V", begin=T + 4 * S)
    await client.mending.wait(job)
    assert (await client.alarms.list(vehicle)).alarms == []


async def test_members_of_objects_are_sources_too(client, vehicle):
    nav = [{"x": 3, "v": [0, 4], "fix": "3D"}, {"v": [0, 1]}, {"x": 5.0, "v": [0, 12], "fix": "no"}]
    await client.publish(vehicle, {"nav": each_second(*nav), "nav.y": each_second(1, 1, 2)})
    await client.derived.set(vehicle, "r", "hypot(nav.x, nav.v[1]) * nav.y")
    await client.derived.set(vehicle, "lost", "nav.fix != '3D'")
    for text, said in {
        "1 + nav.xx": "column 5: 'nav.xx' has no numbers .*nearest known one is 'nav.x'",
        "nav.v": r"'nav.v' has no numbers .*nearest known one is 'nav.v\[",
        "nav.fix + 1": r"'nav.fix' has no numbers in the last samples of its channel\.",
        "nav.x == 'on'": "'nav.x' has no text",
        "nav * 2": "Name a member",
    }.items():
        with pytest.raises(RefusedError, match=said):
            await client.derived.set(vehicle, "wrong", text)
    await client.mending.wait(await client.mending.rename(vehicle, "nav", "gps 1"))
    assert [each.expression for each in await client.derived.list(vehicle)] == [
        "\"gps 1.fix\" != '3D'",
        'hypot("gps 1.x", "gps 1.v[1]") * nav.y',
    ]
    assert await client.fetch_samples(vehicle, "r") == [*each_second(5), *each_second(26, start=2)]
    assert (await client.fetch(vehicle, "lost"))["val"].to_pylist() == [False, True]
    await client.limits.set(vehicle, "r", critical=(None, 30))
    async with client.subscribe(vehicle) as live:
        late = {"gps 1": each_second({"x": 6, "v": [0, 8]}, start=3)}
        await client.publish(vehicle, late | {"nav.y": each_second(4, start=3)})
        assert await heard(live, "r", 1) == [(T + 3 * S, 40)]
    [now] = await client.latest(vehicle, ["r"])
    assert (now["val"], now["level"]) == (40, "critical")


async def heard(subscription, name, count):
    found = []
    async with asyncio.timeout(120):
        while len(found) < count:
            found += (await anext(subscription)).channels.get(name, [])
    return [(each.beg, each.val) for each in found]


async def test_subscribers_get_each_live_sample_once_and_replays_have_them(client, vehicle):
    await client.publish(vehicle, {"a": each_second(1), "b": each_second(1)})
    await client.derived.set(vehicle, "p", "a * b")
    expected = [(T + n * S, 2 * n) for n in range(1, 7)]
    async with client.subscribe(vehicle) as live:
        for n in range(1, 7):
            both = {"a": each_second(n, start=n), "b": each_second(2, start=n)}
            for part in [both] if n % 3 == 0 else [{name: own} for name, own in both.items()]:
                await client.publish(vehicle, part)
        assert await heard(live, "p", 6) == expected
    async with client.subscribe(vehicle, stream="replay") as again:
        await client.archive.replay(vehicle, ["p"], begin=T + S, speed=0)
        assert await heard(again, "p", 6) == expected


@pytest.mark.slow
async def test_the_commands(stack, client, vehicle, tmp_path):
    def run(*arguments, **options):
        return stack.run(*arguments, "--vehicle", vehicle, **options)

    await client.publish(vehicle, {"bus V": each_second(28, 29), "bus_A": each_second(2, 3)})
    assert "from 'bus V', 'bus_A'" in run("derived", "set", "p_W", '-"bus V" * bus_A').stdout
    refused = run("derived", "set", "q", "p_W * bus_B", status=1)
    assert refused.stderr.splitlines()[-2:] == ["  p_W * bus_B", "        ^"]
    samples = json.loads(run("telemetry", "fetch", "p_W", "--json").stdout)["samples"]
    assert [each["val"] for each in samples] == [-56, -87]
    run("telemetry", "fetch", "p_W", "--plot", tmp_path / "p.png")
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    run("archive", "export", "--output", tmp_path / "all.csv")
    assert (tmp_path / "all.csv").read_text().splitlines()[1].endswith(",-56.0")
    assert '-"bus V" * bus_A' in run("derived", "list").stdout
    run("derived", "delete", "p_W")
    assert json.loads(run("derived", "list", "--json").stdout) == {"derived": []}
