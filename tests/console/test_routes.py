"""The console's files, and the routes that its pages read."""

import re
import subprocess
import sys
import zipfile
from pathlib import Path

import httpx
import numpy as np
import pyarrow as pa
import pytest

from downrange import Sample
from downrange_gateway.console.files import listed_files
from downrange_gateway.console.folding import StateFold
from downrange_gateway.console.plotting import FEW_SAMPLES, View, folded
from downrange_telemetry.samples import Samples
from tests.console.visitor import DAY, PLAN, START, S

ROOT = Path(__file__).parents[2]


def test_the_files_need_no_token_and_allow_nothing_from_elsewhere(stack):
    with httpx.Client(base_url=stack.connection("HTTP_URL")) as anyone:
        assert anyone.get("/?token=a%20b%0d").headers["location"] == "console/#token=a%20b%0D"
        page = anyone.get("/console", follow_redirects=True)
        policy = page.headers["content-security-policy"]
        assert "default-src 'none'" in policy and "trusted-types 'none'" in policy
        assert "unsafe" not in policy
        assert set(re.findall(r'(?:href|src)="([^#"]+)"', page.text)) <= set(listed_files())
        again = anyone.get("/console/", headers={"If-None-Match": page.headers["etag"]})
        assert again.status_code == 304
        for name in "files.py", "pages", "%00":
            assert anyone.get(f"/console/{name}").status_code == 404
        assert anyone.get("/api/v1/events").status_code == 401


def test_a_wheel_has_the_files(tmp_path):
    command = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    [wheel] = tmp_path.glob("*.whl")
    static = ROOT / "services/downrange_gateway/console/static"
    wanted = {each.relative_to(ROOT / "services").as_posix() for each in static.rglob("*.*")}
    assert len(wanted) > 20
    assert wanted <= set(zipfile.ZipFile(wheel).namelist())


async def test_a_year_shows_every_kind_of_sample(client, vehicle, http):
    count = FEW_SAMPLES + 1_000
    beg, spike = START + np.arange(count) * S, np.arange(count) == 1_234
    dense = {"beg": beg, "volts": 28.0 - spike, "mode": np.where(spike, "safe", "cruise")}
    await client.publish(vehicle, pa.table(dense), stream="dump")
    for name, lasts in ("instants", 0), ("brief", 1):
        sparse = pa.table({"beg": beg, "end": beg + lasts, name: 1.0 * spike})
        await client.publish(vehicle, sparse, stream="dump")
    await client.publish(vehicle, {"nav": [Sample(START, {"x": 4, "fix": "3D"})]}, stream="dump")

    async def plot(channel, begin=START - DAY, end=START + 364 * DAY, **more):
        asked = {"channel": channel, "begin": begin, "end": end} | more
        return (await http.get(f"/vehicles/{vehicle}/plot", params=asked)).json()

    for name, low, high in ("volts", 27, 28), ("instants", 0, 1), ("brief", 0, 1), ("nav.x", 4, 4):
        found = await plot(name)
        assert (found["min"], found["max"], found["next"]) == ([low], [high], None)
    assert (await plot("mode"))["val"] == ["cruise", "safe"]
    assert (await plot("nav.fix"))["val"] == ["3D"]
    assert (await plot("volts", kind="states"))["val"] == ["28.0", "27.0"]
    inside = int(beg[1_234]) + 1
    assert (await plot("mode", inside, inside + 60 * S, points=10))["val"] == ["safe", "cruise"]
    assert (await plot("unknown"))["beg"] == (await plot("volts", 0, 0))["beg"] == []
    assert (await plot("volts", -(2**53), 2**53, points=1))["min"] == [27]
    extent = await http.get(f"/vehicles/{vehicle}/plot/extent?channel=volts&channel=unknown")
    assert extent.json() == {"beg": START, "end": START + count * S}


async def test_a_long_read_stops_and_says_where_to_go_on():
    async def parts():
        for t in range(0, 100, 10):
            yield Samples.of(["a"], [2], [t, t + 5], [t + 5, t + 10], ["on", "on"]), None, None

    found = await folded(View(1, 0, 100, 1), StateFold(1), parts(), allowed=5)
    assert (found["beg"], found["end"], found["next"]) == ([0], [30], 30)


@pytest.mark.parametrize(
    ("address", "cause"),
    [
        ("vehicles/1/plot?channel=a&begin=0", "end"),
        ("vehicles/1/plot?channel=a&begin=5&end=1", "before"),
        (f"vehicles/1/plot?channel=a&begin=0&end={10**30}", "end"),
        ("vehicles/1/plot?channel=a&begin=0&end=1&points=10001", "points"),
        ("vehicles/1/plot?channel=_schema&begin=0&end=1", "_schema"),
        ("vehicles/1/plot/notifications?begin=0&end=1&points=0", "points"),
        ("vehicles/1/plot/extent?" + "channel=a&" * 65, "channel"),
        ("vehicles/1/catalog/queue?after=%7B", "after"),
        ("vehicles/1/catalog/queue?limit=1001", "limit"),
        ("events?limit=0", "limit"),
        ("vehicles/1/archive/values?channel=a&overlap=true&limit=5", "overlap"),
        ("vehicles/1/archive/values?times=utc", "csv"),
        ("stream/digest?channel=a", "vehicle"),
    ],
    ids=lambda each: each[:50],
)
async def test_bad_input_is_refused_with_its_cause(http, address, cause):
    answer = await http.get(f"/{address}")
    assert answer.status_code == 400
    assert cause in answer.json()["detail"]


async def test_the_next_pass_is_on_the_calendar_or_on_a_plays_clock(client, vehicle, http):
    async def coming():
        return (await http.get(f"/vehicles/{vehicle}/passes/next")).json()

    plan = PLAN.format(bin="science", name="dawn")
    await client.plans.submit(vehicle, "past", plan.encode())
    assert (await coming())["pass"] is None
    for year in "2101", "2100":
        await client.plans.submit(vehicle, year, plan.replace("2025", year).encode())
    found, start = (await coming())["pass"], 4_102_444_800 * S
    assert (found["plan"], found["beg"], found["end"]) == (
        "2100",
        start + 1200 * S,
        start + 1800 * S,
    )
    await client.plans.play(vehicle, "past", speed=0.5)
    found, play = await coming(), (await http.get(f"/vehicles/{vehicle}/play")).json()
    await client.plans.stop(vehicle)
    assert (found["playing"], found["pass"]["beg"]) == (True, play["started"] + 2400 * S)
