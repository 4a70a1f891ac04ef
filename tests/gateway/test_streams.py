"""The routes of server-sent events."""

import json

import psutil
import pytest

from downrange import Sample
from downrange_gateway import digest
from downrange_runtime.topology import EVENTS, SAMPLES, Message
from tests.gateway.walking import holding, new_token


def next_event(lines):
    name = next(each for each in lines if each.startswith("event: ")).removeprefix("event: ")
    return name, json.loads(next(lines).removeprefix("data: "))


async def test_a_stream_has_only_its_vehicle_and_its_channels(client, http, new_vehicle):
    own, other = new_vehicle(), new_vehicle()
    with http.stream("GET", f"/vehicles/{own}/stream?channel=x&channel=z") as response:
        assert response.headers["Content-Type"] == "text/event-stream"
        for junk in b"\n\nevent: forged\ndata: 1\n\n", b"[]", b'{"channels": 1}':
            await client.bus.publish(SAMPLES, Message(f"realtime.{own}", junk))
        await client.publish(other, {"x": [Sample(0, 1, 1)]})
        await client.publish(own, {"y": [Sample(0, 2, 1)]})
        await client.publish(own, {"x": [Sample(0, 3, 1)], "y": [Sample(1, 4, 2)]})
        expected = {"channels": {"x": [{"beg": 0, "end": 1, "val": 3}]}}
        assert next_event(response.iter_lines()) == ("samples", expected)


async def test_a_stream_has_its_own_alarms(client, http, new_vehicle):
    own, other = new_vehicle(), new_vehicle()
    with http.stream("GET", f"/vehicles/{own}/stream?channel=x") as response:
        for vehicle, channel in (other, "x"), (own, "y"), (own, "x"):
            alarm = {"vehicle": vehicle, "channel": channel}
            body = json.dumps({"data": alarm}).encode()
            await client.bus.publish(EVENTS, Message("alarm.raised", body))
        assert next_event(response.iter_lines()) == ("alarm", alarm | {"event": "alarm.raised"})


def test_a_digest_keeps_the_newest_and_is_bounded():
    def taken():
        return json.loads(kept.take().partition(b"data: ")[2])

    kept = digest.Digest(last=2)
    for t in range(9):
        kept.add_samples(
            {"x": [{"beg": 1}, {"beg": t, "end": t, "val": "a" * 99 * t}], "y": 3, "z": [5]}
        )
    cut = "a" * digest.TEXT_CHARS + "…"
    assert taken() == {"channels": {"x": [{"beg": t, "end": t, "val": cut} for t in (7, 8)]}}
    for data in {"vehicle": 1, "beg": 5, "end": 6}, {"vehicle": 1, "beg": 2, "end": 3}, None:
        kept.add_event("a.b", data)
    assert taken()["changes"] == [
        {"type": "a.b", "vehicle": 1, "beg": 2, "end": 6},
        {"type": "a.b", "vehicle": None},
    ]
    for vehicle in range(2 * digest.MOST_CHANGES):
        kept.add_event("a.b", {"vehicle": vehicle})
    assert taken()["changes"][digest.MOST_CHANGES :] == [{"type": None, "vehicle": None}]
    assert kept.take() == b""


@pytest.mark.slow
async def test_a_digest_has_only_what_its_token_sees(stack, client, http, new_vehicle):
    own, other = new_vehicle(), new_vehicle()
    with holding(stack, new_token(http, "read", [own])) as reader:
        assert reader.get(f"/stream/digest?vehicle={other}&channel=x").status_code == 403
        with reader.stream(
            "GET", f"/stream/digest?vehicle={own}&channel=x&type=telemetry.*"
        ) as got:
            for vehicle in other, own:
                await client.publish(vehicle, {name: [Sample(0, vehicle, 1)] for name in "xy"})
            lines = got.iter_lines()
            found = dict([next_event(lines), next_event(lines)])
    assert found["samples"] == {"channels": {"x": [{"beg": 0, "end": 1, "val": own}]}}
    assert [each["vehicle"] for each in found["changes"]["changes"]] == [own]


@pytest.mark.slow
async def test_a_stalled_display_costs_no_memory_and_gets_no_backlog(stack, client, http, vehicle):
    gateway, count = psutil.Process(stack.pids()["gateway"]), 200
    names = [f"c{number}" for number in range(20)]
    asked = {"vehicle": vehicle, "channel": names, "last": 100}
    with http.stream("GET", "/stream/digest", params=asked) as response:
        before = gateway.memory_info().rss
        for number in range(count):
            samples = [{"beg": number, "end": number, "val": "a" * 500}] * 100
            body = json.dumps({"channels": dict.fromkeys(names, samples)}).encode()
            await client.bus.publish(SAMPLES, Message(f"realtime.{vehicle}", body))
        assert gateway.memory_info().rss - before < 64 * 2**20
        lines, seen = response.iter_lines(), []
        while count - 1 not in seen:
            seen.append(next_event(lines)[1]["channels"]["c0"][-1]["beg"])
    assert len(seen) < count / 2


@pytest.mark.parametrize(
    ("path", "detail"),
    [
        ("/stream?stream=%23", "stream"),
        ("/vehicles/1/stream?chanel=x", "chanel"),
        ("/events/stream?type=%23.%23.%23", "at most two #"),
        (f"/events/stream?type={'a' * 300}", "pattern"),
    ],
    ids=range(4),
)
def test_a_wrong_query_is_refused(http, path, detail):
    answer = http.get(path)
    assert answer.status_code == 400
    assert detail in answer.json()["detail"]


@pytest.mark.slow
async def test_a_slow_reader_loses_the_oldest_and_costs_no_memory(stack, client, http, vehicle):
    gateway, count = psutil.Process(stack.pids()["gateway"]), 250
    with http.stream("GET", f"/vehicles/{vehicle}/stream") as response:
        before = gateway.memory_info().rss
        for number in range(count):
            body = json.dumps({"channels": {"x": [{"beg": number, "val": "a" * 2**20}]}}).encode()
            await client.bus.publish(SAMPLES, Message(f"realtime.{vehicle}", body))
        assert gateway.memory_info().rss - before < 64 * 2**20
        lines, seen = response.iter_lines(), []
        while count - 1 not in seen:
            seen.append(next_event(lines)[1]["channels"]["x"][0]["beg"])
    assert seen == sorted(seen)
    assert len(seen) < count / 2


@pytest.mark.slow
def test_streams_end_when_the_gateway_stops(stack, http):
    with http.stream("GET", "/events/stream?type=none") as response:
        psutil.Process(stack.pids()["gateway"]).terminate()
        # A stream that the server has to cut off raises here.
        assert set(response.iter_lines()) == {":", ""}
    stack.wait_until_well()
