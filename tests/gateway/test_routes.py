import csv
import io
import math

import numpy as np
import pyarrow as pa
import pytest

from downrange import Sample

S = 10**6


@pytest.fixture
def fetch(http, vehicle):
    def get(channel, **query):
        path = f"/vehicles/{vehicle}/samples"
        return http.get(path, params={"channel": channel} | query).raise_for_status()

    return get


def steady(values):
    return [Sample(i * S, value, (i + 1) * S) for i, value in enumerate(values)]


@pytest.mark.parametrize(
    ("path", "status", "detail"),
    [
        ("/vehicles/1/samples", 400, "channel: Field required"),
        ("/vehicles/1/samples?channel=a&begin=noon", 400, "begin: 'noon' is not a time"),
        ("/vehicles/1/samples?channel=a&begin=2&end=1", 400, "end is before begin"),
        (f"/vehicles/1/samples?channel=a&end={10**25}", 400, "outside the years"),
        ("/vehicles/1/samples?channel=a&min_duration=-1", 400, "negative"),
        ("/vehicles/1/samples?channel=a&minDuration=1", 400, "minDuration"),
        ("/vehicles/1/samples?channel=a&format=xml", 400, "format"),
        ("/vehicles/4294967296/channels", 400, "vehicle"),
        ("/vehicles/4294967295/xtce", 404, "no XTCE"),
        ("/nowhere", 404, "Not Found"),
    ],
)
def test_errors_are_problem_documents(http, path, status, detail):
    response = http.get(path)
    assert response.headers["Content-Type"] == "application/problem+json"
    assert response.status_code == response.json()["status"] == status
    assert detail in response.json()["detail"]


async def test_samples_at_a_resolution_in_each_format(client, vehicle, fetch):
    name = "a/b c&$%é"
    await client.publish(vehicle, {name: [*steady([1, 2]), Sample(5 * S, 9, 60 * S)]})
    query = {"min_duration": "10s", "min_max": "true", "begin": "1970-01-01T01:00+01:00", "end": ""}
    mean = {"beg": 0, "end": 5 * S, "val": 1.5}
    real = {"beg": 5 * S, "end": 60 * S, "val": 9}
    assert fetch(name, min_duration=10 * S).json() == {"samples": [mean, real]}
    assert fetch(name, **query).json() == {"samples": [mean | {"min": 1, "max": 2}, real]}
    assert fetch(name, format="csv", **query).text.splitlines() == [
        "channel,beg,end,val,min,max",
        f"{name},0,5000000,1.5,1.0,2.0",
        f"{name},5000000,60000000,9,,",
    ]
    assert pa.ipc.open_stream(
        fetch(name, format="arrow", **query).content
    ).read_all().to_pylist() == [
        mean | {"min": 1, "max": 2},
        real | {"min": None, "max": None},
    ]
    assert fetch("other").json() == {"samples": []}


async def test_json_stays_strict_and_csv_text_stays_text(client, vehicle, fetch):
    values = [math.nan, b"\xfb", "=1+1", "'-x", 'a,\n"b', -1, True, {"k": [math.inf]}]
    await client.publish(vehicle, {"@x": steady(values)})
    answer = fetch("@x").json(parse_constant=pytest.fail)["samples"]
    assert [(each["val"], each.get("type")) for each in answer[:3]] == [
        ("NaN", "float"),
        ("+w==", "bytes"),
        ("=1+1", None),
    ]
    rows = list(csv.DictReader(io.StringIO(fetch("@x", format="csv").text)))
    assert {row["channel"] for row in rows} == {"'@x"}
    assert [row["val"] for row in rows] == [
        *("NaN", "'+w==", "'=1+1", "''-x", 'a,\n"b', "-1", "true", '{"k":["Infinity"]}'),
    ]


@pytest.mark.parametrize(
    ("values", "data_type"),
    [
        ([1, -(2**63)], pa.int64()),
        ([1, 2**64 - 1], pa.uint64()),
        ([1, 2.5], pa.float64()),
        ([True, False], pa.bool_()),
        (["a", ""], pa.string()),
        ([b"a"], pa.binary()),
    ],
    ids=str,
)
async def test_arrow_has_the_type_that_holds_the_values(client, vehicle, values, data_type):
    await client.publish(vehicle, {"x": steady(values)})
    column = (await client.fetch(vehicle, "x"))["val"]
    assert (column.type, column.to_pylist()) == (data_type, values)


async def test_arrow_falls_back_to_json_text_rather_than_round(client, vehicle):
    await client.publish(vehicle, {"x": steady([2**53 + 1, 0.5])})
    column = (await client.fetch(vehicle, "x"))["val"]
    assert (column.type, column.to_pylist()) == (pa.json_(), ["9007199254740993", "0.5"])


async def test_a_long_answer_is_streamed_whole(client, vehicle, fetch):
    beg = np.arange(5_000) * 60 * S
    await client.publish(vehicle, pa.table({"beg": beg, "end": beg + S, "x": beg}), stream="dump")
    response = fetch("x")
    assert [each["val"] for each in response.json()["samples"]] == beg.tolist()
    assert (await client.fetch(vehicle, "x"))["val"].to_pylist() == beg.tolist()
    assert len(fetch("x", format="csv").text.splitlines()) == 5_001


async def test_a_vehicle_exists_once_it_has_data_and_may_be_named(client, http, vehicle):
    def listed():
        return [each for each in http.get("/vehicles").json()["vehicles"] if each["id"] == vehicle]

    assert listed() == []
    await client.publish(vehicle, {"x": steady([1])})
    assert listed() == [{"id": vehicle, "name": None, "channels": 1}]
    http.put(f"/vehicles/{vehicle}", json={"name": "$Pathfinder"}).raise_for_status()
    assert listed() == [{"id": vehicle, "name": "$Pathfinder", "channels": 1}]
