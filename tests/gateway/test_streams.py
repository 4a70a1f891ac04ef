"""The routes of server-sent events."""

import json

import psutil
import pytest

from downrange import Sample
from downrange_runtime.topology import SAMPLES, Message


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
