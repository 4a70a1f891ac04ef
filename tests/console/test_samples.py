"""A plot and an export hold every sample that lies in their range."""

import io

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

from downrange import Sample
from downrange_gateway.console.folding import MixedFold
from downrange_gateway.console.plotting import FEW_SAMPLES, SAMPLES_AT_ONCE
from tests.console.test_rules import folded
from tests.console.visitor import DAY, START, S


def test_instants_text_and_wide_integers_keep_their_own_marks():
    samples = [(0, 2, 1.0), (1, 1, 90), (2, 4, "ERR"), (4, 6, float("inf")), (6, 8, 3.0)]
    wide = [(10, 11, 2**64 - 1), (20, 21, -(2**53) - 1), (30, 31, 2**60), (31, 32, 2**60 + 1)]
    found = folded(MixedFold(10), samples, wide, [(40, 41, 2.0**60)])
    assert found["beg"] == [0, 1, 10, 20, 30, 40]
    assert (found["val"][:2], found["max"][:2], found["instants"]) == ([2, 90], [3, 90], [1])
    assert found["digits"] == {"2": str(2**64 - 1), "3": str(-(2**53) - 1)}
    assert found["others"] == {"beg": [2, 4], "end": [4, 6], "val": ["ERR", "Infinity"]}


async def test_means_hide_neither_an_instant_nor_text(client, vehicle, http):
    beg, at = START + np.arange(FEW_SAMPLES + 1) * S, START + 5 * S + 7
    ones = np.ones(len(beg))
    table = pa.table({"beg": beg, "end": beg + S, "shock": ones, "probe": ones})
    await client.publish(vehicle, table, stream="dump")
    odd = {"shock": [Sample(at, 90.0, at)], "probe": [Sample(at, "ERR", at + S)]}
    await client.publish(vehicle, odd, stream="dump")

    async def plot(channel):
        asked = {"channel": channel, "begin": START, "end": START + 300 * DAY}
        return (await http.get(f"/vehicles/{vehicle}/plot", params=asked)).json()

    shock = await plot("shock")
    assert [(shock["beg"][i], shock["val"][i]) for i in shock["instants"]] == [(at, 90)]
    assert (shock["known"], shock["omitted"]) == (True, ["not_finite"])
    assert (await plot("probe"))["others"]["val"] == ["ERR"]
    assert (await plot("prob"))["known"] is False


@pytest.mark.slow
async def test_a_plot_says_when_its_means_may_hide_instants(client, vehicle, http):
    beg = START + np.arange(SAMPLES_AT_ONCE + 1) * 10
    table = pa.table({"beg": beg, "end": beg + 10, "fast": np.ones(len(beg))})
    await client.publish(vehicle, table, stream="dump")
    asked = {"channel": "fast", "begin": START, "end": START + DAY}
    found = (await http.get(f"/vehicles/{vehicle}/plot", params=asked)).json()
    assert (found["val"], found["omitted"]) == ([1], ["not_finite", "instants"])


async def test_a_range_inside_a_sample_has_it(client, http):
    # The settings derive this vehicle's `speed` from its `distance`.
    base, t = "/vehicles/8001", -5_000 * DAY
    inside = {"begin": t + 4 * S, "end": t + 5 * S}
    values = {"nav": {"wheels": [1, 2, 3]}, "pos.x": 4, "distance": 10.0, "ended": 0}
    channels = {name: [Sample(t, val, t + 9 * S)] for name, val in values.items()}
    channels["ended"] = [Sample(t, 0, t + 4 * S)]
    channels["distance"].insert(0, Sample(t - 2 * S, 0.0, t))
    await client.publish(8001, channels, stream="dump")
    wanted = {"nav.wheels[2]": [3], "pos": [{"x": 4}], "speed": [5], "ended": [], "none": []}
    asked = inside | {"channel": list(wanted), "overlap": True}
    found = (await http.get(f"{base}/archive/values", params=asked)).json()["channels"]
    assert {name: [each["val"] for each in found[name]] for name in found} == wanted
    for name in "nav.wheels[2]", "speed":
        one = inside | {"channel": name}
        assert (await http.get(f"{base}/plot", params=one)).json()["val"] == wanted[name]
        [held] = (await http.get(f"{base}/archive/ranges", params=one)).json()["ranges"]
        assert [held["val"]] == wanted[name]


@pytest.mark.slow
@pytest.mark.parametrize("form", ["csv", "parquet"])
async def test_an_export_in_utc_imports_again(stack, client, new_vehicle, http, tmp_path, form):
    first, second = new_vehicle(), new_vehicle()
    samples = [Sample(-1, 1.5, 0), Sample(START + 1, 1456401618.275, START + 2 * S)]
    await client.publish(first, {"x": samples}, stream="dump")
    asked = {"channel": "x", "format": form, "times": "utc", "overlap": True, "begin": -9}
    body = (await http.get(f"/vehicles/{first}/archive/values", params=asked)).content
    if form == "parquet":
        assert pa.parquet.read_schema(io.BytesIO(body)).types[:2] == [pa.timestamp("us", "UTC")] * 2
    (file := tmp_path / f"export.{form}").write_bytes(body)
    stack.run("telemetry", "import", file, "--vehicle", second)
    found = (await http.get(f"/vehicles/{second}/archive/values")).json()["channels"]
    assert found == {"x": [each._asdict() for each in samples]}
