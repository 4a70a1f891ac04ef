"""Listing, retrying and dropping dead letters, by command and over HTTP."""

import asyncio
import json
from contextlib import AsyncExitStack, asynccontextmanager

import pytest

from downrange import RefusedError
from downrange_runtime import second_chance
from downrange_runtime.bus import Bus, Delivery
from downrange_runtime.consumer import Consumer
from downrange_runtime.dead_letters import ALL, Choice, DeadLetters
from downrange_runtime.errors import UnavailableError
from downrange_runtime.locks import holding
from downrange_runtime.topology import COMMANDS, DEAD_LETTERS, Message
from tests.catalog.conftest import refusal, until
from tests.runtime.conftest import consuming, holds

BODIES = [b'{"text": "\x1b[31m"}', b"\xff\x00binary", b"third"]


@pytest.fixture
async def letters(bus, queue, station):
    async def refuse(messages):
        return [RefusedError(f"no {each.trace}", code=each.trace) for each in messages]

    for index, body in enumerate(BODIES):
        await bus.publish(COMMANDS, Message(queue.name, body, trace=f"t{index}", headers={"a": 1}))
    async with consuming(Consumer(bus, queue, refuse)):
        await until(lambda: holds(bus, DEAD_LETTERS, len(BODIES)))
    yield (await DeadLetters(bus).list(10)).dead_letters
    await station.dead_letters()


async def test_the_commands(stack, bus, queue, station, letters, tmp_path):
    def run(*arguments, **options):
        return stack.run("dead-letters", *arguments, **options)

    first, second, third = (each.id for each in letters)
    table = run("list", "--limit", 2)
    assert [line.split()[0] for line in table.stdout.splitlines()] == ["id", first, second]
    assert "2 of 3" in table.stderr
    shown = run("show", first).stdout
    assert "no t0" in shown and "\\x1b[31m" in shown
    run("show", second, "--output", tmp_path / "body")
    assert (tmp_path / "body").read_bytes() == BODIES[1]

    _, onlooker = await station.listen(COMMANDS, queue.name)
    assert stack.json("dead-letters", "retry", second)["retried"] == [second]
    async with bus.subscribe(queue, 1) as inbox:
        [again] = await inbox.take()
    seen = again.message
    assert (seen.exchange, seen.routing_key, seen.body) == (COMMANDS, queue.name, BODIES[1])
    assert (seen.trace, seen.headers["a"], "reason" in seen.headers) == ("t1", 1, False)
    assert onlooker.empty()

    assert "either ids or --all" in run("drop", status=2).stderr
    assert "There is no dead letter" in run("drop", second, status=1).stderr
    assert stack.json("dead-letters", "drop", "--all", "--code", "t0")["dropped"] == [first]
    assert [each["id"] for each in stack.json("dead-letters", "list")["dead_letters"]] == [third]


async def test_the_routes(client, bus, queue, letters):
    async def call(method, path):
        async with client.gateway.stream(method, f"/dead-letters/{path}") as response:
            return json.loads(await response.aread())

    first, second, third = (each.id for each in letters)
    assert (await client.gateway.json("/status"))["dead_letters"] == 3
    assert (await call("GET", second))["encoding"] == "base64"
    assert await call("POST", f"{first}/retry") == {"retried": first}
    assert await call("DELETE", second) == {"dropped": second}
    assert (await refusal(call("DELETE", second))).code == "not_found"
    left = await client.gateway.json("/dead-letters")
    assert (left["count"], left["dead_letters"][0]["id"]) == (1, third)
    assert await holds(bus, queue.name, 1)


async def test_listing_loses_nothing_and_hides_nothing_from_others(stack, letters):
    async def list_often():
        async with Bus(stack.connection("AMQP_URL")) as own:
            return [(await DeadLetters(own).list(10)).dead_letters for _ in range(4)]

    assert await asyncio.gather(list_often(), list_often()) == [[letters] * 4] * 2


async def test_retrying_one_letter_lists_none(bus, queue, letters, monkeypatch):
    monkeypatch.delattr(DeadLetters, "list")
    choice = Choice(frozenset([letters[0].id]))
    monkeypatch.setattr(second_chance, "WATCH_S", 0)
    assert (await second_chance.retry_and_watch(DeadLetters(bus), choice)).done == [letters[0].id]
    assert await holds(bus, queue.name, 1)


async def test_a_crash_in_mid_retry_loses_nothing(bus, queue, letters, monkeypatch):
    async def crash(_):
        raise ZeroDivisionError

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Delivery, "ack", crash)
        await DeadLetters(bus).retry(ALL)
    await until(lambda: holds(bus, DEAD_LETTERS, 3))
    assert await holds(bus, queue.name, 1)


async def test_a_letter_whose_queue_is_gone_stays(bus, queue, station, letters):
    await station.channel.queue_delete(queue.name)
    result = await DeadLetters(bus).retry(ALL)
    assert not result.done and all("is gone" in each for each in result.failed.values())
    assert (await DeadLetters(bus).list(10)).dead_letters == letters


async def test_one_that_the_broker_moved_cannot_name_another_queue(bus, queue, station):
    forged = {"queue": "downrange.quota.requests", "routing_key": "quota.delete", "code": "x"}
    await bus.publish(COMMANDS, Message(queue.name, b"{}", headers=forged))
    async with bus.subscribe(queue, 1) as inbox:
        await (await inbox.take())[0].discard()
    await until(lambda: holds(bus, DEAD_LETTERS, 1))
    [letter] = (await DeadLetters(bus).list(10)).dead_letters
    assert (letter.queue, letter.routing_key, letter.code) == (queue.name, queue.name, "rejected")
    assert (await DeadLetters(bus).retry(ALL)).done == [letter.id]
    assert await holds(bus, queue.name, 1)


async def test_a_lock_that_changes_hands_while_another_knocks_has_one_holder(stack, bus, vehicle):
    name = f"downrange.tests.handover.{vehicle}"
    async with AsyncExitStack() as held, Bus(stack.connection("AMQP_URL")) as other:
        publish, subscribe = other.publish, other.subscribe

        async def knock_after_the_release(*arguments):
            await held.aclose()
            await publish(*arguments)

        @asynccontextmanager
        async def subscribe_after_the_next(*arguments):
            await held.enter_async_context(holding(bus, name))
            async with subscribe(*arguments) as inbox:
                yield inbox

        await held.enter_async_context(holding(bus, name))
        other.publish, other.subscribe = knock_after_the_release, subscribe_after_the_next
        with pytest.raises(UnavailableError, match="Another connection holds"):
            async with holding(other, name):
                pass
