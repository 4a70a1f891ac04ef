"""Commands to a vehicle: at most once, never late, and followed to their outcome."""

import asyncio
import getpass
from contextlib import asynccontextmanager

import pytest

from downrange import Client
from downrange.commands import ingest
from downrange.link_messages import Uplink
from downrange.uplink_messages import SendCommand
from downrange_formats.times import now_us
from tests.catalog.conftest import refusal, until
from tests.link import making
from tests.link.flight import Flight
from tests.link.making import HANG, NO_OP, SET
from tests.link.test_link import XTCE, next_event


@pytest.fixture
def flying(client, vehicle, link):
    @asynccontextmanager
    async def fly(name="dish"):
        await client.register_xtce(vehicle, making.dictionary())
        dish = await link(name, uplink=True)
        async with Flight().connected(await dish.port()) as flight:
            flight.status = await dish.reports(connected=True, uplink=True)
            flight.dish = dish
            yield flight

    return fly


async def test_each_outcome_is_followed_and_kept(stack, client, vehicle, flying):
    send, began = client.commands.send, now_us()
    async with flying() as flight, client.events("command.*") as events:
        done = await send(vehicle, "sat.SET", "RUN", -2, "why not", wait=True)
        announced = [await next_event(events, vehicle) for _ in "12"]
        failed = await send(vehicle, "FAIL", wait=True)
        gateway = {name: stack.connection(name.upper()) for name in ("http_url", "token")}
        async with Client(**gateway) as remote:
            silent = await remote.commands.send(vehicle, "IGNORE", wait=True, timeout="100ms")
    assert flight.commands == [
        (SET, b"\1\xfe\0\7why not"),
        (making.FAIL, b""),
        (making.IGNORE, b""),
    ]
    assert await client.commands.history(vehicle) == [done, failed, silent]
    assert await client.commands.history(vehicle, limit=1) == [silent]
    assert await client.commands.history(vehicle, end=failed["sent"]) == [done]
    assert [(each["name"], each["state"], each["by"]) for each in (done, failed, silent)] == [
        ("sat.SET", "completed", getpass.getuser()),
        ("sat.FAIL", "failed", getpass.getuser()),
        ("sat.IGNORE", "no_answer", "DOWNRANGE_TOKEN"),
    ]
    assert (done["arguments"], failed["detail"]) == (["RUN", "-2", "why not"], "0x2 went wrong")
    assert began < done["sent"] < done["finished"] < failed["sent"]
    assert {(e.type, e.data["id"], e.data["state"]) for e in announced} == {
        ("command.sent", done["id"], "sent"),
        ("command.finished", done["id"], "completed"),
    }


async def test_an_answer_counts_once_and_goes_to_the_oldest(client, vehicle, flying):
    async def are(*states):
        return [each["state"] for each in await client.commands.history(vehicle)] == [*states]

    async with flying() as flight:
        for _ in "12":
            await client.commands.send(vehicle, "HANG", timeout="1h")
        await until(lambda: are("dispatched", "dispatched"))
        answer = making.fprime(making.EVENT, making.value(making.COMPLETED, HANG.to_bytes(4)))
        await client.publish_packets(vehicle, answer, stream="dump")
        assert await are("dispatched", "dispatched")
        for _ in "12":
            await client.publish_packets(vehicle, answer)
            assert await are("completed", "dispatched")
        flight.event(making.INVALID, HANG.to_bytes(4))
        await until(lambda: are("completed", "failed"))


async def test_a_late_answer_corrects_the_history(client, vehicle, flying):
    async with flying() as flight:
        sent = await client.commands.send(vehicle, "IGNORE", wait=True, timeout="1ms")
        assert sent["state"] == "no_answer"
        flight.event(making.COMPLETED, making.IGNORE.to_bytes(4))

        async def is_corrected():
            return (await client.commands.wait(vehicle, sent["id"]))["state"] == "completed"

        await until(is_corrected)


async def test_a_request_that_comes_again_sends_nothing(client, vehicle, flying):
    request = SendCommand(vehicle=vehicle, name="NO_OP")
    async with flying() as flight, flying("other") as other:
        request = request.model_copy(update={"issued": now_us()})
        answers = await asyncio.gather(
            *(client.call(ingest.SEND_COMMAND, request) for _ in range(8))
        )
        old = request.model_copy(update={"issued": 0})
        assert {each.sent for each in answers} == {
            (await client.call(ingest.SEND_COMMAND, old)).sent
        }
        another = request.model_copy(update={"name": "FAIL"})
        assert (await refusal(client.call(ingest.SEND_COMMAND, another))).code == "conflict"
        for name in "dish", "other":
            await client.commands.send(vehicle, "FAIL", link=name, wait=True)
    assert sorted(each for each, _ in flight.commands + other.commands) == [
        NO_OP,
        *2 * [making.FAIL],
    ]


async def test_a_command_never_goes_out_late(client, vehicle, flying, station):
    async with flying() as flight:
        for seconds in -6, 60:
            late = {"vehicle": vehicle, "name": "NO_OP", "issued": now_us() + seconds * 10**6}
            assert (await refusal(client.ask(ingest.SEND_COMMAND, **late))).code == "expired"
        # As if they had waited for a link that stood still, and as if the broker had doubled one.
        for id, opcode, seconds in ("late", NO_OP, -1), ("twice", HANG, 60), ("twice", HANG, 60):
            where = {"apid": 0, "spacecraft": 123, "deadline": now_us() + seconds * 10**6}
            held = Uplink(id=id, packet=opcode.to_bytes(6).hex(), **where)
            key = f"{vehicle}.{flight.status['instance']}"
            await station.send(key, held.model_dump(), "downrange.uplink")
        await client.commands.send(vehicle, "FAIL", wait=True)
    assert flight.commands == [(HANG, b""), (making.FAIL, b"")]


async def test_what_cannot_go_out_now_is_refused_and_never_goes(client, vehicle, link, flying):
    async def refused():
        return await refusal(client.commands.send(vehicle, "NO_OP"))

    await client.register_xtce(vehicle, XTCE)
    assert (await refused()).code == "no_dictionary"
    await client.register_xtce(vehicle, making.dictionary())
    assert "no link of vehicle" in str(await refused())
    listener = await link("listener")
    async with Flight().connected(await listener.port()) as listening:
        await listener.reports(connected=True)
        assert "--uplink" in str(await refused())
        async with flying() as flight:
            assert "takes 3 arguments" in str(
                await refusal(client.commands.send(vehicle, "sat.SET"))
            )
        await flight.dish.reports(connected=False)
        assert "no vehicle is connected to dish" in str(await refused())
        async with Flight().connected(await flight.dish.port()) as later:
            await flight.dish.reports(connected=True)
            await client.commands.send(vehicle, "FAIL", wait=True)
    assert (listening.commands, flight.commands, later.commands) == ([], [], [(making.FAIL, b"")])


async def test_a_link_that_was_killed_refuses_and_the_history_says_so(client, vehicle, station):
    await client.register_xtce(vehicle, making.dictionary())
    report = making.report(vehicle, "dead", running=True, connected=True, uplink=True)
    await station.ask(str(vehicle), report, exchange="downrange.links")
    assert "the link dead is gone" in str(await refusal(client.commands.send(vehicle, "NO_OP")))
    assert [each["state"] for each in await client.commands.history(vehicle)] == ["refused"]


async def test_a_port_scan_does_not_take_the_vehicles_commands(client, vehicle, flying):
    async with flying() as flight:
        flight.volts(making.NOW_S, 1)
        await flight.dish.reports(packets=1)
        _, scanner = await asyncio.open_connection("127.0.0.1", await flight.dish.port())
        scanner.write(b"GET / HTTP/1.0\r\n\r\n")
        await flight.dish.reports(bytes=256 + 18)
        assert (await client.commands.send(vehicle, "NO_OP", wait=True))["state"] == "completed"
        scanner.close()
