"""Requests past a limit are refused by a gateway that has little memory to spare."""

import json
from http.client import HTTPConnection

import pytest

from tests.gateway.calling import http_client
from tests.limits.caps import MIB

pytestmark = pytest.mark.usefixtures("capped")
JSON = {"Content-Type": "application/json"}


@pytest.fixture
def http(stack):
    with http_client(stack.connection("HTTP_URL"), stack.connection("TOKEN")) as opened:
        yield opened


@pytest.mark.parametrize(
    ("method", "path", "size", "cause"),
    [
        ("POST", "/moves", 15 * MIB + 1, "15,728,640 bytes"),
        ("POST", "/plans/simulate", 2**30 + 1, "1 GiB"),
        ("PUT", "/files/huge", 2**44 + 1, "17,592,186,044,416 bytes"),
    ],
)
def test_a_declared_size_is_refused_before_any_byte_is_sent(stack, method, path, size, cause):
    connection = HTTPConnection(stack.connection("HTTP_URL").removeprefix("http://"), timeout=60)
    headers = {"Authorization": f"Bearer {stack.connection('TOKEN')}", "Content-Length": str(size)}
    connection.request(method, f"/api/v1{path}", headers=headers | JSON)
    response = connection.getresponse()
    problem = json.load(response)
    connection.close()
    assert (response.status, problem["code"]) == (413, "too_large")
    assert cause in problem["detail"]


def artifacts(members):
    return b'{"artifacts": [%b{}]}' % members


BODIES = {
    "of unknown length": (lambda: iter([b" " * MIB] * 20), 413, "15,728,640 bytes"),
    "values": (lambda: artifacts(b"{}," * 5_000_000), 413, "200,000 values"),
    "entries": (lambda: artifacts(b"{}," * 90_000), 400, "at most 1000 items"),
    "keys": (
        lambda: json.dumps(dict.fromkeys(map(str, range(199_000)))).encode(),
        400,
        "unknown key '0'",
    ),
    "nesting": (lambda: artifacts(b"[" * 100_000), 400, "nested too deeply"),
    "digits": (lambda: artifacts(b"9" * MIB + b","), 400, "body"),
}


@pytest.mark.parametrize("case", BODIES)
def test_a_body_past_a_limit_is_refused(http, case):
    make, status, cause = BODIES[case]
    response = http.post("/announcements", content=make(), headers=JSON)
    assert response.status_code == status
    assert cause in response.json()["detail"]


def test_marks_inside_text_are_not_values(http):
    name = '\\",[{' * 400_000
    assert "256 characters" in http.put("/vehicles/1", json={"name": name}).json()["detail"]


@pytest.mark.parametrize("query", ["values?limit=100001", "downsample?channel=a&count=100001"])
def test_a_result_past_a_limit_is_refused(http, query):
    response = http.get(f"/vehicles/1/archive/{query}")
    assert response.status_code == 400
    assert "100000" in response.json()["detail"]
