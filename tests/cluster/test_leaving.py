"""What a cluster asks of the bus, on one broker: locks, and leaving a node that has gone quiet."""

import asyncio
from contextlib import AsyncExitStack
from urllib.parse import urlsplit

import pytest
from aiormq import Channel

from downrange import UnavailableError
from downrange_runtime import bus as buses
from downrange_runtime.bus import Bus, sentinel
from downrange_runtime.locks import holding
from downrange_runtime.outages import patiently
from downrange_runtime.topology import COMMANDS, EVENTS, OWN, Message, Queue
from tests.chaos.proxy import Proxy

NEWS = Message("tests.nobody_listens", b"{}")


@pytest.fixture
async def nodes(stack):
    """Three ways to the broker, and a URL that lists them."""
    url = urlsplit(stack.connection("AMQP_URL"))
    async with AsyncExitStack() as closing:
        proxies = [await closing.enter_async_context(Proxy(url.port)) for _ in range(3)]
        hosts = ",".join(f"127.0.0.1:{each.port}" for each in proxies)
        yield proxies, f"amqp://{url.username}:{url.password}@{hosts}/"


def in_use(link, proxies):
    return next(each for each in proxies if each.port == urlsplit(link.node).port)


async def test_a_reader_leaves_a_node_that_confirms_nothing_for_one_that_does(nodes, monkeypatch):
    monkeypatch.setattr("aiormq.Connection.READER_CLOSE_TIMEOUT", 0.1)
    monkeypatch.setattr("downrange_runtime.bus.link.CLOSE_TIMEOUT_S", 0.1)
    proxies, url = nodes
    # With no heartbeats, nothing else would end the connection.
    async with Bus(f"{url}?heartbeat=0") as bus, asyncio.timeout(120), AsyncExitStack() as held:
        with monkeypatch.context() as asleep:
            asleep.setattr(sentinel.Sentinel, "start", lambda _: None)
            inbox = await held.enter_async_context(bus.subscribe(Queue(), 1))
        quiet = in_use(bus._in, proxies)
        held.callback(asyncio.create_task(quiet.stall(600)).cancel)
        await asyncio.sleep(0)
        # Only now, because so little patience would leave a good node on a busy machine too.
        with monkeypatch.context() as brisk:
            for name in "EVERY_S", "PATIENCE_S", "GRACE_S":
                brisk.setattr(sentinel, name, 0.1)
            failures = await asyncio.gather(inbox.take(), bus.ping(), return_exceptions=True)
        assert list(map(type, failures)) == [UnavailableError] * 2
        await bus.ping()
        assert in_use(bus._in, proxies) is not quiet


async def test_a_channel_whose_confirm_is_overdue_is_not_used_again(stack, monkeypatch):
    url = urlsplit(stack.connection("AMQP_URL"))
    monkeypatch.setattr("downrange_runtime.bus.link.CLOSE_TIMEOUT_S", 0.1)
    async with Proxy(url.port) as proxy:
        address = url.geturl().replace(f":{url.port}/", f":{proxy.port}/")
        async with Bus(address) as bus, asyncio.timeout(50):
            await bus.publish(COMMANDS, NEWS, mandatory=False)
            await proxy.stall(0)
            with monkeypatch.context() as brief, pytest.raises(UnavailableError):
                brief.setattr(buses, "CONFIRM_TIMEOUT_S", 0.1)
                await bus.publish(COMMANDS, NEWS, mandatory=False)
            await bus.publish(COMMANDS, NEWS, mandatory=False)


async def test_an_event_does_not_wait_for_a_subscriber_on_a_lost_node(nodes, station, monkeypatch):
    monkeypatch.setattr(buses, "ONLOOKERS_WAIT_S", 0.01)
    _, ours = await station.listen(OWN[EVENTS], NEWS.routing_key)
    async with Bus(nodes[1]) as bus, asyncio.timeout(60):
        publish, over = Channel.basic_publish, asyncio.Event()

        async def held_up(*arguments, **options):
            await (over.wait() if options["exchange"] == EVENTS else publish(*arguments, **options))

        monkeypatch.setattr(Channel, "basic_publish", held_up)
        await bus.publish(EVENTS, NEWS, mandatory=False)
        assert (await ours.get()).body == NEWS.body
        over.set()


async def test_a_lock_has_one_holder_at_a_time_and_all_get_their_turn(stack, vehicle):
    holders, most = set(), 0

    async def take_a_turn(name):
        nonlocal most
        async with Bus(stack.connection("AMQP_URL")) as bus:
            while True:
                try:
                    async with holding(bus, f"downrange.tests.lock.{vehicle}"):
                        holders.add(name)
                        await bus.ping()
                        most = max(most, len(holders))
                        holders.remove(name)
                        return
                except UnavailableError as error:
                    assert error.code == "locked"

    async with asyncio.timeout(120):
        await asyncio.gather(*map(take_a_turn, range(5)))
    assert most == 1


async def test_a_reader_that_is_sent_nothing_holds_no_lock(stack, vehicle):
    """So it is with one on a lost node. Here it is one that has no room for another message."""
    name, url = f"downrange.tests.lock.{vehicle}", stack.connection("AMQP_URL")
    async with Bus(url) as lost, Bus(url) as bus, lost.subscribe(Queue(name, lossy=True), 1):
        await lost.publish("", Message(name, b""))
        async with asyncio.timeout(60), AsyncExitStack() as held:
            await patiently(lambda: held.enter_async_context(holding(bus, name)))
            with pytest.raises(UnavailableError, match="Another connection holds"):
                await held.enter_async_context(holding(lost, name))
