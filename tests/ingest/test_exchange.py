"""`downrange.telemetry` as any AMQP client sees it."""

import asyncio
import json

import pyarrow as pa
import pytest
from pamqp import encode

from downrange import wire
from downrange.messages import ARROW, CCSDS
from downrange_cli.demo import mission
from tests.amqp import next_of

S = 10**6
GOOD = {"beg": 10250, "end": 10500, "val": 1.0}


async def test_json_is_stored_answered_announced_and_passed_on(station, client, vehicle):
    _, events = await station.listen("downrange.events", "telemetry.stored")
    _, live = await station.listen("downrange.samples", f"*.{vehicle}")
    body = {"channels": {"foo": [GOOD]}}
    assert await station.ask(f"realtime.{vehicle}", body) == {"stored": 1, "duplicates": 0}
    assert await client.fetch_samples(vehicle, "foo") == [(10250, 1.0, 10500)]

    event = json.loads((await next_of(events)).body)
    assert (event["specversion"], event["type"]) == ("1.0", "telemetry.stored")
    assert event["data"] == {"vehicle": vehicle, "stream": "realtime", "channels": ["foo"]} | {
        "beg": 10250,
        "end": 10500,
        "stored": 1,
        "duplicates": 0,
        "removed": 0,
        "intervals": [{"index": 0, "revision": 1, "first": 10250}],
        "lateness": 0,
    }
    assert json.loads((await next_of(live)).body) == body

    # Neither the dump nor the duplicate reaches those who watch live.
    later = {"channels": {"bar": [GOOD]}}
    assert await station.ask(f"dump.{vehicle}", {"channels": {"foo": [GOOD], "x": [GOOD]}}) == {
        "stored": 1,
        "duplicates": 1,
    }
    await station.ask(f"realtime.{vehicle}", body)
    await station.ask(f"realtime.{vehicle}", later)
    assert json.loads((await next_of(live)).body) == later


async def test_arrow_is_stored(station, client, vehicle):
    table = pa.table({"beg": [-2 * S, -S, 0], "a": [1.5, None, 2.5], "b": ["x", "y", None]})
    answer = await station.ask(f"dump.{vehicle}", wire.frames_to_arrow([table]), content_type=ARROW)
    assert answer == {"stored": 4, "duplicates": 0}
    assert await client.fetch_samples(vehicle, "a") == [(-2 * S, 1.5, 0), (0, 2.5, 2 * S)]


@pytest.mark.parametrize(
    ("key", "body", "properties", "reason"),
    [
        ("realtime.{}", b'{"channels": {', {}, "not valid JSON"),
        ("realtime.{}", {"channels": {"a": [GOOD], "b": [{"beg": 1}]}}, {}, "'b', sample 1"),
        ("dump.{}", {"channels": {"a": [GOOD], "_mine": [GOOD]}}, {}, "reserved"),
        ("dump.{}", {"channels": {"a": [GOOD]}}, {"headers": {"replace": "yes"}}, "`replace`"),
        ("dump.{}", b"\xff\xff\xff\xff\x10", {"content_type": ARROW}, "not an Arrow"),
        ("dump.{}", b"\x08\x01\xc0\0\0\0\0", {"content_type": CCSDS}, "has no XTCE"),
        ("dump.{}", b"a,b", {"content_type": "text/csv"}, "'text/csv'"),
        ("dump.{}", b" " * (15 * 2**20 + 1), {}, "the limit is 15,728,640"),
        ("realtme.{}", {"channels": {"a": [GOOD]}}, {}, "the stream 'realtme'"),
        ("realtime.{}.x", {"channels": {"a": [GOOD]}}, {}, "not STREAM.VEHICLE"),
        ("realtime.4294967296", {"channels": {"a": [GOOD]}}, {}, "not STREAM.VEHICLE"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_a_malformed_message_is_kept_answered_announced_and_not_stored(
    station, client, vehicle, key, body, properties, reason
):
    _, events = await station.listen("downrange.events", "telemetry.rejected")
    key = key.format(vehicle)
    answer = await station.ask(key, body, **properties)
    assert reason in answer["error"]
    assert json.loads((await next_of(events)).body)["data"]["reason"] == answer["error"]
    [letter] = await station.dead_letters()
    assert letter.body == (body if isinstance(body, bytes) else json.dumps(body).encode())
    assert (letter.headers["reason"], letter.headers["routing_key"]) == (answer["error"], key)
    assert await client.channels(vehicle) == []


async def test_a_burst_of_small_messages_passes_the_bad_ones_among_them(station, client, vehicle):
    name, answers = await station.listen()

    def body(t):
        return b"?" if t % 100 == 7 else {"channels": {"x": [{"beg": t * S, "val": t}]}}

    await asyncio.gather(
        *(station.send(f"realtime.{vehicle}", body(t), reply_to=name) for t in range(600))
    )
    said = [json.loads((await next_of(answers)).body) for _ in range(600)]
    assert sum(each.get("stored", 0) for each in said) == 594
    assert (await client.fetch(vehicle, "x"))["val"].to_pylist() == [
        t for t in range(600) if t % 100 != 7
    ]
    assert len(await station.dead_letters()) == 6


async def test_the_replace_header_may_be_a_table_and_take_the_message_id(station, client, vehicle):
    def body(value):
        return {"channels": {"x": [GOOD | {"val": value}]}}

    key, headers = f"dump.{vehicle}", {"replace": {"begin": 0, "end": "1970-01-02"}}
    await station.ask(key, body(1))
    for value, message_id in (2, "first"), (3, "second"), (2, "first"):
        await station.ask(key, body(value), headers=headers, message_id=message_id)
    assert (await client.fetch(vehicle, "x"))["val"].to_pylist() == [3]


async def test_live_data_passes_a_large_dump(station, vehicle):
    name, answers = await station.listen()
    for part in range(12):
        columns = {f"c{i}": range(2_000) for i in range(50)}
        table = pa.table({"beg": [(part * 2_000 + t) * S for t in range(2_000)]} | columns)
        body = wire.frames_to_arrow([table] * 2)
        await station.send(f"dump.{vehicle}", body, content_type=ARROW, reply_to=name)
    live = {"channels": {"c0": [{"beg": 10**12, "val": 0}]}}
    await station.send(f"realtime.{vehicle}", live, reply_to=name)
    order = [json.loads((await next_of(answers)).body)["stored"] for _ in range(13)]
    assert sorted(order) == [1] + [100_000] * 12
    assert order.index(1) < 12


async def test_packet_troubles_are_counted_told_once_and_spare_the_rest(station, client, vehicle):
    await client.register_xtce(vehicle, mission.xtce())
    day = mission.packets(10)
    unknown, idle = bytes.fromhex("0863c000000000"), bytes.fromhex("07ffc000000000")
    for good, missing in (day[:3], 0), (day[6:], 3):
        body = unknown + good.tobytes() + idle
        answer = await station.ask(f"realtime.{vehicle}", body, content_type=CCSDS)
        assert answer["stored"] == 11 * len(good)
        counts = answer["packets"]
        assert (counts["unknown_apids"], counts["idle"]) == ({"99": 1}, 1)
        assert counts["missing_packets"] == missing

    gap, told = await client.fetch_samples(vehicle, "_notification")
    assert gap.val["text"] == "Sequence gap on APID 42: 3 missing"
    assert (gap.beg, gap.end) == ((mission.START_S + 2) * S, (mission.START_S + 6) * S)
    assert "APID 99 match no container" in told.val["text"]
    registered = await client.gateway.json(f"/vehicles/{vehicle}/xtce")
    assert registered["counts"] == {"unknown_apids_99": 2}
    listed = {each["name"]: each for each in await client.channels(vehicle)}
    assert listed["BUS_VOLTAGE"]["units"] == "V"
    assert listed["MODE"]["labels"] == {"0": "CRUISE", "1": "SCIENCE", "2": "DOWNLINK"}


async def test_a_command_that_is_wrong_is_answered_with_its_cause(station):
    async def ask(key, body):
        return (await station.ask(key, body, exchange="downrange.commands"))["error"]

    assert "nearest known one is 'ingest.health'" in await ask("ingest.helth", {})
    assert "name: Field required" in await ask("ingest.name_vehicle", {"vehicle": 1})
    assert await station.dead_letters() == []


async def test_properties_that_cannot_be_read_do_not_block_the_queue(station, vehicle, monkeypatch):
    def latin_1(text):
        return bytes([len(text)]) + text.encode("latin-1")

    name, answers = await station.listen()
    monkeypatch.setitem(encode.METHODS, "timestamp", lambda _: (1_767_225_600 * S).to_bytes(8))
    monkeypatch.setitem(encode.METHODS, "shortstr", latin_1)
    odd = {"timestamp": 1, "app_id": "Bodenstation Süd", "reply_to": name}
    await station.send(f"realtime.{vehicle}", {"channels": {"x": [GOOD]}}, **odd)
    assert json.loads((await next_of(answers)).body) == {"stored": 1, "duplicates": 0}
