import asyncio
import re
import socket
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from downrange import Client, RefusedError, Sample, UnavailableError

S = 10**6


async def test_pandas_in_and_pandas_out(client, vehicle):
    times = pd.date_range("2025-01-01", periods=4, freq="1s", tz="UTC", name="beg")
    receipt = await client.publish(vehicle, pd.DataFrame({"v": [1.0, None, 3.0, 4.0]}, times))
    assert (receipt.stored, receipt.duplicates) == (3, 0)
    begin = datetime(2025, 1, 1, 0, 0, 2, tzinfo=UTC)
    assert list((await client.fetch(vehicle, "v", begin=begin)).to_pandas()["val"]) == [3, 4]
    coarse = await client.fetch(vehicle, "v", min_duration=timedelta(hours=1), min_max=True)
    assert coarse.select(["min", "max"]).to_pylist() == [{"min": 1, "max": 4}]


async def test_numpy_values_and_plain_mappings_are_taken(client, vehicle):
    samples = [
        Sample(np.int64(0), np.float32("nan")),
        {"beg": S, "val": np.arange(2)},
        (2 * S, b"a"),
    ]
    await client.publish(vehicle, {"x": samples})
    values = [each.val for each in await client.fetch_samples(vehicle, "x")]
    assert repr(values) == "[nan, [0, 1], b'a']"


async def test_a_table_larger_than_a_message_goes_in_parts(client, vehicle):
    table = pa.table({"beg": range(40), "blob": [bytes([i]) * 2**19 for i in range(40)]})
    assert (await client.publish(vehicle, table, stream="dump")).stored == 40
    assert (await client.fetch(vehicle, "blob"))["val"].equals(table["blob"])


async def test_subscribers_get_live_samples_and_events(client, vehicle):
    async with client.subscribe(vehicle) as live, client.events("telemetry.*") as events:
        await client.publish(vehicle, {"x": [Sample(0, b"\xff")]})
        async with asyncio.timeout(60):
            assert await anext(live) == (vehicle, "realtime", {"x": [Sample(0, b"\xff", S)]})
            assert (await anext(events)).data["vehicle"] == vehicle


async def test_a_named_queue_misses_nothing_and_repeats_what_was_not_finished(client, vehicle):
    async def take(fail=False):
        async with client.subscribe(vehicle, queue=f"mine.{vehicle}") as live, asyncio.timeout(60):
            value = (await anext(live)).channels["x"][0].val
            if fail:
                raise KeyError(value)
            return value

    async with client.subscribe(vehicle, queue=f"mine.{vehicle}"):
        pass
    await client.publish(vehicle, {"x": [Sample(1, 1)]})
    with pytest.raises(KeyError, match="1"):
        await take(fail=True)
    assert await take() == 1
    await client.publish(vehicle, {"x": [Sample(2, 2)]})
    assert await take() == 2


async def test_refusals_name_their_cause(client, vehicle):
    with pytest.raises(RefusedError, match="end is before beg"):
        await client.publish(vehicle, {"x": [Sample(5, 1, 4)]})
    with pytest.raises(RefusedError, match="stream"):
        await client.publish(vehicle, {}, stream="a.#")
    with pytest.raises(RefusedError, match="cannot be written as JSON"):
        await client.publish(vehicle, {"x": [Sample(0, object())]})
    with pytest.raises(RefusedError, match="Send it in parts"):
        await client.publish_packets(vehicle, bytes(16 * 2**20))
    with pytest.raises(RefusedError, match="not a time"):
        await client.fetch(vehicle, "x", begin="noon")


async def test_a_wrong_address_or_secret_fails_at_once_and_shows_no_password(stack):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        nowhere = f"127.0.0.1:{closed.getsockname()[1]}"
        urls = {"amqp_url": f"amqp://u:hunter2@{nowhere}/", "http_url": f"http://{nowhere}"}
        async with Client(**urls, token="t") as client:
            for call in client.publish(1, {}), client.vehicles():
                with pytest.raises(
                    UnavailableError, match=f"at {nowhere} does not answer"
                ) as error:
                    await call
                assert "hunter2" not in str(error.value)
    amqp_url = re.sub(r":\w+@", ":wrong@", stack.connection("AMQP_URL"))
    async with Client(
        amqp_url=amqp_url, http_url=stack.connection("HTTP_URL"), token="t"
    ) as client:
        with pytest.raises(UnavailableError, match="refused the user or password"):
            await client.publish(1, {})
        with pytest.raises(RefusedError, match="DOWNRANGE_TOKEN"):
            await client.vehicles()


async def test_names_may_come_one_by_one_or_in_a_list(client, vehicle):
    channels = "aa", "bb", "cc"
    await client.publish(vehicle, {name: [Sample(10**15, 1)] for name in channels})
    await client.runs.add(vehicle, "all", begin=10**15, end=10**15 + 1)
    for name in channels:
        await client.limits.set(vehicle, name, warning=(0, 2))
    for names in ("aa", "bb"), (["aa", "bb"],), ("aa", ("bb",)):
        assert [each["name"] for each in await client.latest(vehicle, *names)] == ["aa", "bb"]
        figures = (await client.runs.stats(vehicle, "all", *names))["channels"]
        assert [each["name"] for each in figures] == ["aa", "bb"]
        limits = (await client.limits.list(vehicle, *names))["limits"]
        assert [each["channel"] for each in limits] == ["aa", "bb"]
