"""An import outlasts the broker's death. `tests/chaos` kills everything else."""

import asyncio
import json
import os
import signal

import numpy as np
import pytest

from downrange_cli.demo import mission
from tests.ingest.store import Store

SECONDS = 150_000


async def test_a_kill_in_mid_import(stack, client, vehicle, tmp_path):
    victim = "rabbitmq"
    if victim not in stack.pids():
        pytest.skip(f"{victim} runs in a container")
    day = mission.packets(SECONDS)
    (tmp_path / "day.bin").write_bytes(day.tobytes())
    (tmp_path / "day.xml").write_bytes(mission.xtce())
    command = "telemetry", "import", tmp_path / "day.bin", "--xtce", tmp_path / "day.xml"
    before = stack.pids()[victim]
    async with client.events("telemetry.stored") as events:
        with stack.start(*command, "--vehicle", vehicle, "--json") as importing:
            try:
                await asyncio.wait_for(anext(events), 120)
                await asyncio.sleep(0.05)
                os.kill(before, signal.SIGKILL)
                assert importing.poll() is None
                out, err = await asyncio.to_thread(importing.communicate, timeout=180)
            finally:
                importing.kill()
        stack.wait_until_well()
    assert importing.returncode == 0, err
    assert stack.pids()[victim] != before

    answer = json.loads(out)
    assert answer["stored"] + answer["duplicates"] == 11 * SECONDS
    assert {each["samples"] for each in await client.channels(vehicle)} == {SECONDS}
    real = await client.fetch(vehicle, "BATTERY_CURRENT")
    assert np.array_equal(real["val"], day["current"])
    means = await client.fetch(vehicle, "BATTERY_CURRENT", min_duration="10m")
    assert np.allclose(means["val"], day["current"].reshape(-1, 600).mean(axis=1), rtol=1e-12)
    # A mean cannot show a stretch that was counted twice, but the overlaps can.
    async with Store(stack, vehicle, name="service-samples") as store:
        rows = await store.rows("BATTERY_CURRENT")
    overlaps = [
        sum(filter(None, (o for r in rows[c] for o in r["ovr"]))) for c in rows if "syn" in c
    ]
    assert overlaps == [SECONDS * 10**6] * 5
