"""The client with only a gateway's URL and a token."""

import asyncio
import inspect
import json
from contextlib import asynccontextmanager
from functools import wraps

import pyarrow as pa
import pytest

from downrange import Client, RefusedError, Replace, Sample, UnavailableError
from downrange.server_events import read_server_events
from tests.client import test_commands as scenarios
from tests.released import mission

S = 10**6
BUS_ONLY = {"bus", "requester"}


async def soon(subscription):
    return await asyncio.wait_for(anext(subscription), 60)


async def test_receipts_and_refusals_are_those_of_the_bus(client, http_only, new_vehicle):
    async def outcomes(user):
        vehicle, found = new_vehicle(), []
        await user.register_xtce(vehicle, mission.XTCE, **mission.XTCE_OPTIONS)
        replace = Replace(begin=0, end=2 * S, id="a b&c=é")
        for call in (
            lambda: user.publish(vehicle, {"x": [Sample(0, 1), Sample(S, b"\xff")]}),
            lambda: user.publish(vehicle, pa.table({"beg": [0, 2 * S], "x": [1, 3]})),
            lambda: user.publish(vehicle, {"x": [Sample(0, 5)]}, stream="dump", replace=replace),
            lambda: user.publish(vehicle, {"x": [Sample(0, 5)]}, stream="dump", replace=replace),
            lambda: user.publish_packets(vehicle, mission.space_packets(1, 2, 5), stream="dump"),
            lambda: user.publish(vehicle, {"x": [Sample(5, 1, 4)]}),
            lambda: user.publish(vehicle, {}, stream="a.#"),
            lambda: user.publish_packets(vehicle, bytes(16 * 2**20)),
        ):
            try:
                found.append(await call())
            except RefusedError as error:
                found.append((error.code, str(error)))
        return found, await user.fetch_samples(vehicle, "x")

    over_http, samples = await outcomes(http_only)
    assert (over_http, samples) == await outcomes(client)
    assert [each.removed for each in over_http[:4]] == [0, 0, 2, 0]
    assert [code for code, _ in over_http[5:]] == ["malformed", "invalid", "too_large"]


async def test_messages_that_are_sent_together_keep_their_order(http_only, vehicle):
    await http_only.register_xtce(vehicle, mission.XTCE, **mission.XTCE_OPTIONS)
    # Each small one would overtake the large one before it.
    bodies = [mission.space_packets(*each) for each in (range(3_000), [3_000], [3_001], [3_002])]
    await asyncio.gather(*(http_only.publish_packets(vehicle, b, stream="dump") for b in bodies))
    assert b"".join([each async for each in http_only.packets.export(vehicle)]) == b"".join(bodies)


async def test_subscriptions_give_samples_events_and_replays(http_only, vehicle):
    user, text = http_only, "a\u2028b\n\ndata: c"
    async with (
        user.subscribe(vehicle) as live,
        user.subscribe() as everyone,
        user.subscribe(vehicle, stream="replay") as replayed,
        user.events("telemetry.*") as events,
    ):
        # Giving up on one wait loses nothing.
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(anext(live), 0.01)
        await user.publish(vehicle, {"x": [Sample(0, text, S)]})
        channels = {"x": [Sample(0, text, S)]}
        assert await soon(live) == (vehicle, "realtime", channels)
        while (message := await soon(everyone)).vehicle != vehicle:
            pass
        assert message == (vehicle, "realtime", channels)
        while (event := await soon(events)).data["vehicle"] != vehicle:
            pass
        assert event.type == "telemetry.stored"
        await user.archive.replay(vehicle, "x", speed=0)
        assert await soon(replayed) == (vehicle, "replay", channels)


async def test_a_named_queue_says_that_it_needs_the_broker(http_only):
    for subscribe in http_only.subscribe, http_only.events:
        with pytest.raises(RefusedError, match="DOWNRANGE_AMQP_URL") as caught:
            subscribe(queue="mine")
        assert caught.value.code == "needs_broker"


async def test_the_local_stacks_gateway_still_comes_with_its_broker(stack, vehicle, monkeypatch):
    monkeypatch.delenv("DOWNRANGE_AMQP_URL", raising=False)
    monkeypatch.setenv("DOWNRANGE_HOME", str(stack.home))
    url = stack.connection("HTTP_URL").replace("127.0.0.1", "localhost")
    async with Client(http_url=url) as user, user.subscribe(vehicle, queue=f"own.{vehicle}") as it:
        await user.publish(vehicle, {"x": [Sample(0, 1)]})
        assert (await soon(it)).vehicle == vehicle


async def test_server_events_are_read_across_any_chunks():
    async def chunks():
        for each in b':\n\nevent: a\r\ndata: {"b":\r\ndata: 1}\r\n\r\nevent: cut\ndata: 2\n':
            yield bytes([each])

    assert [each async for each in read_server_events(chunks())] == [("a", b'{"b":\n1}')]


def answer(status, body, *, is_cut=False):
    text = body if isinstance(body, bytes) else json.dumps(body).encode()
    head = f"HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: {len(text) + is_cut}"
    return f"{head}\r\n\r\n".encode() + text


def failure(status, code):
    return {"status": status, "code": code, "detail": f"It is {code}."}


@asynccontextmanager
async def scripted(monkeypatch, tmp_path, answers, **options):
    """A client of a gateway that gives these answers, the last for ever, and what it was asked."""
    monkeypatch.delenv("DOWNRANGE_AMQP_URL", raising=False)
    monkeypatch.setenv("DOWNRANGE_HOME", str(tmp_path))
    asked = []

    async def serve(reader, writer):
        lines = (await reader.readuntil(b"\r\n\r\n")).decode().splitlines()
        headers = dict(each.lower().split(": ") for each in lines[1:-1])
        body = await reader.readexactly(int(headers.get("content-length", 0)))
        if "/token" in lines[0]:
            writer.write(answer(200, {}))
        else:
            writer.write(answers[min(len(asked), len(answers) - 1)])
            asked.append((lines[0], body))
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        async with Client(http_url=url, token="t", **options) as client:
            yield client, asked


async def test_publishing_sends_the_same_request_until_an_outage_ends(monkeypatch, tmp_path):
    outage = [b"", answer(502, b"proxy"), answer(202, b"", is_cut=True)]
    outage += [answer(202, failure(503, "unavailable")), answer(202, {"stored": 1})]
    async with scripted(monkeypatch, tmp_path, outage) as (client, asked):
        receipt = await client.publish(1, {"x": [Sample(0, 1)]}, replace=Replace(begin=0, end=1))
    assert receipt.stored == 1
    assert (len(asked), len(set(asked))) == (5, 1)


async def test_publishing_gives_up_in_time_and_names_the_cause(monkeypatch, tmp_path):
    answers = [answer(503, failure(503, "crowded"))]
    async with scripted(monkeypatch, tmp_path, answers, timeout_s=0.1) as (client, _):
        # The first request loads modules, which can take longer than this client waits.
        await client.gateway.reach()
        with pytest.raises(UnavailableError, match=r"It is crowded. No answer came within 0.1 s"):
            await client.publish(1, {})


async def test_a_subscription_reconnects_until_its_token_is_refused(monkeypatch, tmp_path):
    def stream(number):
        event = json.dumps({"source": "s", "type": f"t{number}", "data": {}})
        return answer(200, f"event: event\ndata: junk\n\nevent: event\ndata: {event}\n\n".encode())

    answers = [stream(1), b"", stream(2), answer(401, failure(401, "unauthorized"))]
    async with scripted(monkeypatch, tmp_path, answers) as (client, _), client.events() as events:
        assert [(await soon(events)).type for _ in range(2)] == ["t1", "t2"]
        with pytest.raises(RefusedError, match="unauthorized"):
            await soon(events)


def watch_methods(client, monkeypatch):
    """The public methods of the client and its parts. Each leaves the set when it is called."""
    parts = [client]
    for name in set(dir(Client)) - BUS_ONLY - {"gateway"}:
        if not name.startswith("_") and not inspect.isfunction(getattr(Client, name)):
            parts.append(getattr(client, name))
    unused = set()

    def watched(method, label):
        @wraps(method)
        def call(*arguments, **options):
            unused.discard(label)
            return method(*arguments, **options)

        unused.add(label)
        return call

    for kind in map(type, parts):
        for name, method in inspect.getmembers(kind, inspect.isfunction):
            if not name.startswith("_"):
                monkeypatch.setattr(kind, name, watched(method, f"{kind.__name__}.{name}"))
    return unused


async def use_tokens(user, name):
    assert (await user.tokens.whoami())["role"] == "admin"
    await user.tokens.create(name, "read")
    assert name in [each["name"] for each in await user.tokens.list()]
    await user.tokens.revoke(name)
    assert len([each async for each in user.tokens.audit(contains=name, limit=1)]) == 1


async def read_telemetry(user, vehicle, folder):
    async with user.subscribe(vehicle) as live, user.events("telemetry.stored") as events:
        await user.publish_packets(vehicle, mission.space_packets(1, 2))
        assert "HEATER" in (await soon(live)).channels
        assert await soon(events)
    assert vehicle in [each["id"] for each in await user.vehicles()]
    assert "HEATER" in [each["name"] for each in await user.channels(vehicle)]
    assert len(await user.fetch(vehicle, "x")) == len(await user.fetch_samples(vehicle, "x")) == 2
    assert len(await user.frame(vehicle, "x")) == 2
    assert (await user.packets.list(vehicle))[0]["packets"] == 2
    assert (await user.packets.show(vehicle))[0]["apid"] == 42
    assert [each async for each in user.packets.export(vehicle)]
    assert sum(map(len, await user.packets.samples(vehicle, ["HEATER"]))) == 2
    (table := folder / "table.csv").write_text("time,y\n2026-01-01,1.5\n")
    preview = await user.import_file(vehicle, table, dry_run=True)
    assert [each["name"] for each in preview["channels"]] == ["y"]


async def read_archive(user, vehicle):
    archive = user.archive
    await archive.wait(await archive.rebuild(vehicle))
    assert await archive.jobs(vehicle)
    assert (await archive.info(vehicle))["intervals"]
    assert len(await archive.values(vehicle, "x")) == 2
    assert [len(page["x"]) async for page in archive.pages(vehicle, "x")] == [2]
    assert [each async for each in archive.export(vehicle, "x", format="csv")]
    assert await archive.downsample(vehicle, "x", count=1)
    assert len(await archive.ranges(vehicle, "x")) == 2
    assert (await archive.wait_for_replay(await archive.replay(vehicle, "x", speed=0))).samples == 2
    assert await archive.replays(vehicle)


async def read_plans(user, vehicle):
    plans = user.plans
    assert await plans.simulate(mission.PLAN)
    for file in mission.FIRST_PLAN, mission.PLAN:
        await plans.submit(vehicle, "day", file)
    assert await plans.file(vehicle, "day") == mission.PLAN
    assert await plans.list(vehicle)
    await user.catalog.build(vehicle)
    for read in plans.show, plans.report, plans.results, plans.size, plans.compare, plans.forecast:
        assert await read(vehicle, "day")
    play = await plans.play(vehicle, "day", speed=10**5)
    await plans.wait(vehicle)
    assert "passes" in await user.catalog.wait_for_passes(vehicle, play["id"])
    assert (await user.catalog.trace("later.fdp", vehicle))["vehicle"] == vehicle


async def read_store(user, vehicle, folder):
    store, top = user.store, f"/remote/{vehicle}"
    (folder / "up").write_bytes(b"abc")
    await store.put(folder / "up", f"{top}/a")
    await store.get(f"{top}/a", folder / "down")
    assert (folder / "down").read_bytes() == await store.read(f"{top}/a") == b"abc"
    assert [each.name for each in await store.ls(top)] == ["a"]
    await store.settle()
    assert await store.du(top) == 3
    assert top not in [each.path for each in await store.quotas()]


@pytest.mark.slow
async def test_every_method_works_without_a_broker(
    stack, http_only, vehicle, monkeypatch, tmp_path
):
    user, unused = http_only, watch_methods(http_only, monkeypatch)
    await user.publish(vehicle, {"x": [Sample(0, 1, S), Sample(S, 2, 2 * S)]}, stream="dump")
    await scenarios.use_ingest(user, vehicle)
    await scenarios.use_runs(user, vehicle)
    await scenarios.use_archive(user, vehicle)
    await scenarios.use_plans(user, vehicle)
    await scenarios.use_catalog(user, vehicle, stack.home / "products" / str(vehicle))
    await scenarios.use_store(user, vehicle)
    await read_telemetry(user, vehicle, tmp_path)
    await read_archive(user, vehicle)
    await read_plans(user, vehicle)
    await read_store(user, vehicle, tmp_path)
    await scenarios.use_links(stack, user, vehicle)
    await scenarios.use_derived(user, vehicle)
    await scenarios.use_alarms(user, vehicle)
    await use_tokens(user, f"remote-{vehicle}")
    await scenarios.use_mending(user, vehicle)
    assert not BUS_ONLY & vars(user).keys()
    await user.close()
    assert not unused, "use each method above"
