"""The route that publishes telemetry."""

import asyncio
import json
import os
import signal
from http.client import HTTPConnection

import httpx
import psutil
import pyarrow as pa
import pytest

from downrange import wire
from downrange.messages import ARROW, CCSDS
from downrange_formats.frames import Column, make_frame
from downrange_formats.limits import MAX_MESSAGE_BYTES
from downrange_gateway.budgets import Budget
from downrange_gateway.declarations import declares_schema
from downrange_runtime.errors import UnavailableError
from downrange_runtime.topology import JSON
from tests.stacks import eventually

ONE = b'{"channels": {"x": [{"beg": 0, "val": 1}]}}'
ZERO = pa.array([0])


def arrow(*names):
    frames = (make_frame([0], [Column(name, ZERO, {"units": "_schema"})]) for name in names)
    return wire.frames_to_arrow(frames)


def test_it_answers_as_ingest_does(http, vehicle):
    path = f"/vehicles/{vehicle}/samples"
    first = http.post(path, content=ONE)
    assert (first.status_code, first.json()) == (200, {"stored": 1, "duplicates": 0})
    as_curl = {"Content-Type": "application/x-www-form-urlencoded"}
    again = http.post(f"{path}?pipelined=true", content=iter([ONE[:9], ONE[9:]]), headers=as_curl)
    assert (again.status_code, again.json()) == (202, {"stored": 0, "duplicates": 1})
    replaced = http.post(f"{path}?stream=dump&replace_begin=0&replace_end=1970-01-02", content=ONE)
    assert replaced.json() == {"stored": 1, "duplicates": 0, "removed": 1}


@pytest.mark.parametrize(
    ("query", "headers", "status", "detail"),
    [
        ("stream=a.%23", {}, 400, "stream"),
        ("stream=unheard", {}, 400, "ingest.streams"),
        ("steam=dump", {}, 400, "steam"),
        ("replace_begin=0", {}, 400, "both replace_begin and replace_end"),
        ("replace_id=a", {}, 400, "both replace_begin and replace_end"),
        ("replace_begin=1&replace_end=1", {}, 400, "end must be after begin"),
        ("timeout=2h", {}, 400, "timeout"),
        ("", {"Content-Type": "text/csv"}, 415, "'text/csv' is not application/json"),
        ("", {"Content-Encoding": "gzip"}, 415, "Content-Encoding"),
        ("", {"Content-Type": ARROW}, 400, "not an Arrow IPC stream"),
    ],
)
def test_a_wrong_request_is_refused_with_its_cause(http, vehicle, query, headers, status, detail):
    answer = http.post(f"/vehicles/{vehicle}/samples?{query}", content=ONE, headers=headers)
    assert answer.status_code == answer.json()["status"] == status
    assert detail in answer.json()["detail"]


def test_a_body_that_is_too_large_is_refused_before_it_is_sent(stack, http, vehicle):
    path, size = f"/vehicles/{vehicle}/samples", MAX_MESSAGE_BYTES + 1
    headers = {"Authorization": http.headers["Authorization"], "Content-Length": str(size)}
    connection = HTTPConnection(stack.connection("HTTP_URL").removeprefix("http://"), timeout=30)
    connection.request("POST", f"/api/v1{path}", None, headers)
    assert connection.getresponse().status == 413
    connection.close()
    assert http.post(path, content=iter([bytes(size)])).json()["code"] == "too_large"


def test_no_header_of_the_request_reaches_the_broker(http, vehicle):
    smuggled = {"replace": json.dumps({"id": "a", "begin": 0, "end": 9}), "CC": "dump.1"}
    smuggled |= {"caller": "someone", "reply_to": "a", "Content-Type": f"{JSON}; more=1"}
    http.post(f"/vehicles/{vehicle}/samples", content=b"{", headers=smuggled)

    def letters():
        listed = http.get("/dead-letters?limit=1000").json()["dead_letters"]
        return [each for each in listed if each["routing_key"] == f"realtime.{vehicle}"]

    [own] = eventually(letters)
    letter = http.get(f"/dead-letters/{own['id']}").json()
    http.delete(f"/dead-letters/{own['id']}").raise_for_status()
    assert letter["content_type"] == JSON
    assert letter["headers"].keys() <= {"trace", "timestamp_in_ms", "caller"}
    assert letter["headers"].get("caller") != "someone"


@pytest.mark.parametrize(
    ("body", "content_type", "declares"),
    [
        (b'{"channels":{"x":[],"_schema":[]}}', JSON, True),
        (b'{"channels":{"\\u005Fsche\\u006da"\n : [{}]}}', JSON, True),
        (b'{"channels":{"my_schema":[{"val":"_schema"}],"\\u00e9":[]}}', JSON, False),
        (arrow("x", "_schema"), ARROW, True),
        (arrow("x", "my_schema"), ARROW, False),
        (arrow("x")[:-20], ARROW, True),
        (b"_schema", CCSDS, False),
    ],
    ids=["json", "escaped", "alike", "second-frame", "alike-column", "unreadable", "packets"],
)
def test_a_declaration_is_found_however_it_is_written(body, content_type, declares):
    assert declares_schema(body, content_type) is declares


async def test_a_budget_is_shared_and_waited_for():
    budget, entered = Budget(10, "Full.", most_waiting=1, wait_s=60), []

    async def take(holder, amount):
        async with budget.taking(holder, amount):
            entered.append((holder, amount))

    async with budget.taking("a", 4):
        waiting = asyncio.create_task(take("a", 2))
        await asyncio.sleep(0)
        await take("a", 1)
        await take("b", 5)
        with pytest.raises(UnavailableError, match="Full"):
            await take("a", 3)
        async with budget.taking("b", 5):
            with pytest.raises(UnavailableError, match="Full"):
                await take("c", 2)
    await waiting
    assert (entered, budget.used) == ([("a", 1), ("b", 5), ("a", 2)], 0)


@pytest.mark.slow
async def test_many_publishers_wait_outside_the_gateway(stack, http, vehicle):
    """Ingest stands still, and 500 MB are on their way."""
    body, pids = ONE + b" " * 10**7, stack.pids()
    gateway, path = psutil.Process(pids["gateway"]), f"/vehicles/{vehicle}/samples"
    before = peak = gateway.memory_info().rss

    async def chunks():
        for at in range(0, len(body), 2**18):
            yield body[at : at + 2**18]

    options = {"base_url": http.base_url, "headers": http.headers, "trust_env": False}
    async with httpx.AsyncClient(**options, timeout=120) as sender:
        os.kill(pids["ingest"], signal.SIGSTOP)
        try:
            length = {"Content-Length": str(len(body))}
            posts = (
                sender.post(f"{path}?stream=dump", content=chunks(), headers=length)
                for _ in range(50)
            )
            sending = asyncio.gather(*posts)
            for _ in range(30):
                await asyncio.sleep(0.1)
                peak = max(peak, gateway.memory_info().rss)
            live = await sender.post(f"{path}?timeout=1s", content=ONE)
        finally:
            os.kill(pids["ingest"], signal.SIGCONT)
        answers = await sending
    assert live.json()["code"] == "timeout", "live data does not wait for the dumps' room"
    assert {each.json().get("code") for each in answers} <= {None, "crowded"}
    assert sum(each.is_success for each in answers) > 3
    assert peak - before < 200 * 2**20
