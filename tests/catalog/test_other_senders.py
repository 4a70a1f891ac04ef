"""Bare packets from plain aio-pika, as another F Prime sender would publish them."""

import random

import pytest

from tests.catalog.conftest import until
from tests.catalog.making import flipped, noise, packets, product

A, B = product(noise(500, 1)), product(noise(500, 2))
EXCHANGE = "downrange.downlink"


@pytest.fixture
def send(station, vehicle):
    async def publish(bodies):
        """Gives the receiver's answer to the last."""
        for body in bodies[:-1]:
            await station.send(str(vehicle), body, EXCHANGE)
        return await station.ask(str(vehicle), bodies[-1], exchange=EXCHANGE)

    return publish


async def test_repeated_and_out_of_order(craft, send):
    chance, files = random.Random(7), {}
    for number in range(15):
        data = noise(chance.choice([0, 300, 300, 700]), number)
        content = files[f"{number}"] = product(data, seconds=number)
        bodies = packets(content, f"../../x/{number}".encode())
        bodies += chance.sample(bodies, 3)
        chance.shuffle(bodies)
        await send(bodies)
    assert await craft.stored() == files


async def test_late_repeats_among_files_that_share_packets(craft, send):
    files, before = [product(bytes(300), seconds=number) for number in range(4)], []
    for content in files:
        start, *rest = packets(content)
        await send([*before[:2], start, rest[0], *before[1:], *rest[1:]])
        before = [start, *rest]
    assert sorted((await craft.stored()).values()) == sorted(files)


async def test_repeats_do_not_take_the_next_files_name(craft, send):
    await send([*packets(A), *packets(A)[1:], *packets(B, b"b"), *packets(B, b"c")])
    assert await craft.stored() == {"a.fdp": A, "b": B, "c": B}


async def test_a_file_sent_twice_is_announced_once(craft, send):
    await send([*packets(A), *packets(A), *packets(B, b"b")])
    assert [(await craft.event("product_received"))["file"] for _ in "ab"] == ["a.fdp", "b"]


async def test_a_file_with_holes_waits_for_them(craft, send):
    start, *data, end = packets(A)
    answer = await send([start, data[0], data[2], *data[4:], end])
    assert answer["missing"] == [[97, 194], [291, 388]]
    assert (await craft.event("product_incomplete"))["missing"] == answer["missing"]
    assert await craft.stored() == {}
    await send(packets(B, b"between"))
    assert (await send([start, data[3], data[1], end]))["state"] == "stored"
    assert await craft.stored() == {"a.fdp": A, "between": B}


async def test_one_name_and_size_for_two_files(craft, send):
    cancel = b"\3\0\0\0\4"
    third = product(noise(500, 3))
    await send([*packets(third)[:4], cancel])
    await send([*packets(A), *packets(B)])
    assert sorted((await craft.stored()).values()) == sorted([A, B])


async def test_an_abandoned_file_does_not_fill_the_holes_of_the_next(craft, send):
    start, *data, end = packets(B)
    await send([*packets(A)[:4], b"\3\0\0\0\4"])
    assert (await send([start, *data[1:], end]))["missing"] == [[0, 97]]
    await send(data[:1])
    assert await craft.stored() == {"a.fdp": B}


@pytest.mark.parametrize(
    ("bodies", "cause"),
    [
        ([*packets(A)[:-1], flipped(packets(A)[-1], 8)], "CFDP checksum"),
        (packets(flipped(A, 9)), "header CRC"),
        (packets(flipped(A, 99)), "data CRC"),
        (packets(b""), "empty"),
    ],
)
async def test_a_corrupt_file_is_not_stored(craft, send, bodies, cause):
    assert (await send(bodies))["state"] == "corrupt"
    assert cause in (await craft.event("product_corrupt"))["reason"]
    assert await craft.stored() == {}
    await send(packets(A))
    assert await craft.stored() == {"a.fdp": A}


async def test_bad_packets_become_dead_letters(craft, send, station):
    start, *rest = packets(A)
    beyond = b"\1\0\0\0\1" + len(A).to_bytes(4) + b"\0\1x"
    await send([start, b"", b"\x09junk", rest[0][:-1], beyond, *rest])
    assert await craft.stored() == {"a.fdp": A}
    assert "not a vehicle's id" in (await station.ask("x.y", start, exchange=EXCHANGE))["error"]
    reasons = []

    async def all_filed():
        reasons.extend(each.headers["reason"] for each in await station.dead_letters())
        return len(reasons) >= 5

    await until(all_filed)
    assert len(reasons) == 5


async def test_what_a_quota_refuses_is_held_until_there_is_room(craft, send):
    await craft.client.store.mkdir(craft.store)
    await craft.client.store.set_quota(craft.store, 10)
    assert (await send([*packets(A), *packets(B)]))["code"] == "quota_exceeded"
    await craft.client.store.set_quota(craft.store, 10_000)
    await craft.event("product_received"), await craft.event("product_received")
    assert sorted((await craft.stored()).values()) == sorted([A, B])
