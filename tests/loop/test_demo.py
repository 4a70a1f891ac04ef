import asyncio
import time

import pytest

from downrange_cli.demo.recorder import Recorder
from tests.catalog.conftest import until
from tests.catalog.making import product


@pytest.mark.slow
def test_the_demo_runs_twice(stack, vehicle, tmp_path):
    command = "demo", "--vehicle", vehicle, "--plot", tmp_path / "demo.png", "--speed", 12_000
    first = stack.json(*command)
    assert first["realtime"] == {"stored": 11 * 2_160, "duplicates": 0}
    assert first["dump"] == {"stored": 11 * (86_400 - 2_160), "duplicates": 11 * 2_160}
    assert [each["samples"] for each in first["fetched"]] == [86_400, 8_640, 1_440, 144, 24, 1]
    assert len({each["lowest"] for each in first["fetched"]}) == 1
    [alarm] = first["alarms"]
    assert (alarm["channel"], alarm["recorded"]) == ("BUS_VOLTAGE", True)
    assert alarm["end"] - alarm["beg"] == 3 * 10**6
    downlink = first["downlink"]
    assert [(each["predicted"], each["actual"]) for each in downlink["passes"]] == [
        (size, size) for size in (81_000, 81_000, 70_875, 121_500)
    ]
    assert (downlink["pauses"], len(downlink["overwritten"])) == (1, 4)
    assert len(downlink["forecast"]) == 10
    assert set(downlink["forecast"]) < set(downlink["stored"])
    assert downlink["trace"]["stage"] == "archived"

    second = stack.run(*command).stdout
    assert "121,500      121,500" in second
    assert "950,400" in second
    assert f"{stack.connection('HTTP_URL')}/console/#token={stack.connection('TOKEN')}" in second
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
async def test_the_live_demo_flies_on_the_clock_through_a_link(stack, client, vehicle):
    # In a service's container, this variable names a port that is taken.
    taken = {"DOWNRANGE_MONITOR": stack.connection("HTTP_URL").removeprefix("http://")}
    with stack.start("demo", "--live", "--vehicle", vehicle, **taken) as flying:
        try:
            async with client.subscribe(vehicle) as live, asyncio.timeout(120):
                times = [(await anext(live)).channels["BUS_VOLTAGE"][0].beg for _ in "12"]
            assert time.time() - 60 < times[0] / 1e6 < times[1] / 1e6 <= time.time()
            [link] = await until(lambda: client.links.list(vehicle))
            assert (link["name"], link["framing"], link["running"]) == ("demo-live", "tm", True)
            flying.terminate()
            said, problems = await asyncio.to_thread(flying.communicate, timeout=60)
        finally:
            flying.kill()
    assert (flying.returncode, "/console/#token=" in said) == (0, True), problems


async def test_the_demo_touches_nobodys_products(stack, client, craft):
    content = craft.write("mine.fdp", product())
    await craft.build()
    await craft.send()
    assert "products or settings of its own" in await Recorder(client, craft.id, stack.home).reset()
    assert await craft.stored() == {"mine.fdp": content}
    assert await craft.states() == {"mine.fdp": "sent"}
