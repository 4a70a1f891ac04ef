"""Named tokens and the audit log, on a running stack."""

import hashlib
import json
import os
import signal
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from urllib.parse import urlsplit

import httpx
import pytest
from pymongo import MongoClient

from downrange import RefusedError
from downrange_cli.stack.ports import free_port
from tests.gateway.calling import http_client, listening
from tests.gateway.walking import holding, new_token
from tests.stacks import eventually


@pytest.fixture
def mongo(stack):
    with MongoClient(stack.connection("MONGO_URL")) as connected:
        yield connected


@contextmanager
def second_gateway(stack, *options, **variables):
    url = f"http://127.0.0.1:{(port := free_port())}"
    started = stack.start("serve", "gateway", *options, DOWNRANGE_HTTP_URL=url, **variables)
    # Nobody else reads its log, and a full pipe would stop it.
    with ThreadPoolExecutor(1) as reader, listening(started, port):
        started.stderr, log = None, started.stderr
        reader.submit(lambda: log.read() and log.close())
        yield url


def audit(http, **query):
    return http.get("/audit", params=query).raise_for_status().json()["entries"]


async def test_a_tokens_life(stack, client, mongo):
    name = f"ann.{uuid.uuid4().hex[:8]}@example"
    created = await client.tokens.create(name, "operate", vehicles=[8, 7, 8], expires_in="1h")
    assert (created["vehicles"], created["created_by"]) == ([7, 8], "DOWNRANGE_TOKEN")
    assert created["expires"] - created["created"] == 3_600 * 10**6
    listed = {key: value for key, value in created.items() if key != "token"}
    assert listed in await client.tokens.list()
    with holding(stack, created) as ann:
        own = {key: created[key] for key in ("name", "role", "vehicles", "expires")}
        assert ann.get("/token").json() == own | {"access": "full"}
        with pytest.raises(RefusedError, match="already"):
            await client.tokens.create(name, "read")
        assert await client.tokens.revoke(name) == listed
        assert "revoked" in ann.get("/token").json()["detail"]
        assert listed not in await client.tokens.list()
        with pytest.raises(RefusedError, match="no token"):
            await client.tokens.revoke(name)
        await client.tokens.create(name, "read")
        assert ann.get("/token").status_code == 401
    entries = [each async for each in client.tokens.audit(contains=name.upper())]
    refused = [each for each in entries if each["name"] == name]
    assert {(each["outcome"], each["code"]) for each in refused} == {("refused", "revoked")}
    assert sum(each["count"] for each in refused) == 2
    changes = [each["outcome"] for each in entries if each["name"] == "DOWNRANGE_TOKEN"]
    assert changes == ["done", "failed", "done", "failed", "done"]
    stored = str([list(mongo["service-gateway"][each].find()) for each in ("tokens", "audit")])
    assert hashlib.sha256(created["token"].encode()).hexdigest() in stored
    assert created["token"].removeprefix("drt_") not in stored


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"name": "two words"}, "a token's name"),
        ({"name": "DOWNRANGE_TOKEN"}, "variables"),
        ({"role": "root"}, "'publish'"),
        ({"vehicles": []}, "at least 1"),
        ({"vehicle": 7}, "vehicle"),
        ({"expires_in": 0}, "longer than 0"),
        ({"expires_in": "soon"}, "soon"),
    ],
)
def test_a_wrong_token_is_not_created(http, wrong, cause):
    answer = http.post("/tokens", json={"name": "wrong", "role": "read"} | wrong)
    assert answer.status_code == 400
    assert cause in answer.json()["detail"]


def test_an_expired_token_is_refused_and_still_listed(stack, http):
    created = new_token(http, "read", expires_in=1)
    with holding(stack, created) as late:
        assert "expired" in late.get("/vehicles").json()["detail"]
    tokens = http.get("/tokens").json()["tokens"]
    assert [each["expired"] for each in tokens if each["name"] == created["name"]] == [True]


def test_a_publisher_adds_a_file_and_cannot_replace_it(stack, http, vehicle):
    path = f"/files/vehicles/{vehicle}/a"
    with holding(stack, new_token(http, "publish", [vehicle])) as station:
        statuses = [
            station.put(path, content=each).status_code for each in (b"one", b"one", b"two")
        ]
        assert statuses == [201, 200, 403]

        def overtaken():
            yield b"late"
            # The gateway has looked at the path by now, and found it free.
            time.sleep(0.2)
            http.put(f"{path}2", content=b"first").raise_for_status()

        assert station.put(f"{path}2", content=overtaken()).status_code == 403
    assert (http.get(path).text, http.get(f"{path}2").text) == ("one", "first")


def test_the_audit_log_and_the_service_know_who_asked(stack, http, vehicle):
    created, top = new_token(http, "operate", [vehicle]), f"vehicles/{vehicle}"
    with holding(stack, created) as caller:
        trace = caller.put(f"/quotas/{top}", json={"quota": "5MB"}).headers["X-Request-ID"]
        caller.get(f"/nodes/{top}").raise_for_status()
        caller.delete(f"/nodes/{top}/.*")
        caller.get("/tokens")
    refused, failed, done = audit(http, name=created["name"])
    assert (refused["action"], refused["outcome"], refused["code"]) == (
        "GET /tokens",
        "refused",
        "forbidden",
    )
    assert (failed["outcome"], failed["status"], failed["code"]) == ("failed", 404, "not_found")
    assert (done["action"], done["details"]) == (f"PUT /quotas/{top}", {"quota": 5_000_000})
    assert (done["vehicle"], done["trace"], done["address"]) == (vehicle, trace, "127.0.0.1")

    def found(**query):
        return audit(http, name=created["name"], **query)

    assert found(contains=".*") == found(outcome="failed") == [failed]
    assert found(begin=failed["time"], end=refused["time"]) == [failed]
    assert found(vehicle=vehicle) == found(next=refused["id"]) == [failed, done]
    lines = (stack.home / "logs" / "quota.log").read_text().splitlines()
    assert [json.loads(each)["caller"] for each in lines if trace in each] == [created["name"]]


@pytest.mark.slow
def test_the_commands(stack):
    name = uuid.uuid4().hex
    options = "--role", "publish", "--vehicle", 7, "--vehicle", 8, "--expires", "90d"
    token = stack.run("tokens", "create", name, *options).stdout.strip()
    said = stack.run("tokens", "whoami", DOWNRANGE_TOKEN=token).stdout
    assert f"{name} has the role publish for vehicles 7, 8, until" in said
    assert "role admin" in stack.run("tokens", "list", status=1, DOWNRANGE_TOKEN=token).stderr
    assert name in stack.run("tokens", "list").stdout
    assert stack.json("tokens", "revoke", name)["name"] == name
    assert stack.json("tokens", "create", name, "--role", "read").keys() >= {"name", "token"}
    assert len(stack.json("audit", "list", "--contains", name)["entries"]) == 4
    assert "refused (forbidden)" in stack.run("audit", "list", "--name", name).stdout
    stack.run("tokens", "create", "x", "--role", "root", status=2)


@pytest.mark.slow
def test_another_gateway_honours_a_token_at_once_and_ends_its_download_when_revoked(stack, http):
    path, size = f"/files/long-{uuid.uuid4().hex}", 48 * 2**20
    http.put(path, content=bytes(size)).raise_for_status()
    with (
        second_gateway(stack) as url,
        http_client(url, (created := new_token(http, "read"))["token"]) as reader,
        reader.stream("GET", path) as download,
        reader.stream("GET", "/events/stream") as events,
    ):
        parts = download.raise_for_status().iter_bytes()
        next(parts)
        http.delete(f"/tokens/{created['name']}").raise_for_status()
        time.sleep(5)
        assert reader.get("/token").status_code == 401
        with pytest.raises(httpx.TransportError):
            sum(map(len, parts))
        with pytest.raises(httpx.TransportError):
            events.raise_for_status().read()
    http.delete(path.replace("files", "nodes"))


@pytest.mark.slow
def test_named_tokens_are_refused_while_the_database_is_away(stack, http):
    if "mongodb" not in stack.pids():
        pytest.skip("this needs a native MongoDB")
    with holding(stack, new_token(http, "read")) as reader:
        reader.get("/token").raise_for_status()
        os.kill(stack.pids()["mongodb"], signal.SIGSTOP)
        try:
            time.sleep(5)
            assert reader.get("/token").status_code == 503
            assert http.get("/token").status_code == 200
        finally:
            os.kill(stack.pids()["mongodb"], signal.SIGCONT)
        eventually(lambda: reader.get("/token").status_code == 200)
    stack.wait_until_well()


@pytest.mark.slow
def test_each_kind_of_entry_is_bounded_by_itself(stack, mongo, tmp_path):
    (settings := tmp_path / "s.yaml").write_text(
        "{database_prefix: few-, gateway: {audit: {entries: 3}}}"
    )
    with (
        second_gateway(stack, "--config", settings) as url,
        http_client(url, stack.connection("TOKEN")) as http,
    ):
        names = [new_token(http, "read")["name"] for _ in range(5)]
        with http_client(url, "wrong") as stranger:
            assert {stranger.get(f"/{n}").status_code for n in range(200)} == {401}
        entries = audit(http)
    mongo.drop_database("few-gateway")
    assert [each["details"]["name"] for each in entries if each["name"]] == names[:1:-1]
    assert len(entries) == 6


@pytest.mark.slow
def test_an_account_without_the_new_database_serves_until_it_is_granted(stack, mongo):
    user, password = f"old-{uuid.uuid4().hex[:8]}", uuid.uuid4().hex
    released = "samples", "archive", "planner", "catalog", "quota", "files", "runtime"
    roles = [{"role": "readWrite", "db": f"service-{each}"} for each in released]
    mongo.admin.command("createUser", user, pwd=password, roles=roles)
    parts = urlsplit(stack.connection("MONGO_URL"))
    account = parts._replace(netloc=f"{user}:{password}@{parts.netloc.rpartition('@')[2]}").geturl()
    with (
        second_gateway(stack, DOWNRANGE_MONGO_URL=account) as url,
        http_client(url, stack.connection("TOKEN")) as http,
    ):
        eventually(lambda: http.get("/health").status_code == 200)
        http.get("/vehicles").raise_for_status()
        http.put(f"/containers/{user}").raise_for_status()
        refused = http.post("/tokens", json={"name": user, "role": "read"})
        assert refused.status_code == 503
        assert "readWrite on the database service-gateway" in refused.json()["detail"]
        granted = [{"role": "readWrite", "db": "service-gateway"}]
        mongo.admin.command("grantRolesToUser", user, roles=granted)
        with http_client(url, new_token(http, "read")["token"]) as reader:
            reader.get("/vehicles").raise_for_status()
        assert audit(http, contains=f"containers/{user}")
    mongo.admin.command("dropUser", user)
