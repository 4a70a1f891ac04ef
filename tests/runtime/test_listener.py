"""Events that gather in the broker while their listener rests."""

import asyncio

from downrange_runtime.listener import Listener
from downrange_runtime.topology import EVENTS, Message
from tests.runtime.conftest import consuming


async def test_a_resting_listener_misses_nothing_and_skips_what_it_cannot_read(bus, vehicle):
    key, heard = f"test.listener.{vehicle}", []

    def hear(event):
        heard.append(int(event.message.body))

    async def publish(body):
        await bus.publish(EVENTS, Message(key, body), mandatory=False)

    listener = Listener(bus, (key,), hear, rest_s=3_600)
    async with consuming(listener), asyncio.timeout(60):
        while not heard:
            await publish(b"0")
            await asyncio.sleep(0.2)
        await asyncio.sleep(0.5)
        for body in b"bad", *(b"%d" % number for number in range(1, 251)):
            await publish(body)
        assert not any(heard)
        while heard[-1] != 250:
            await listener.catch_up()
            await asyncio.sleep(0)
    assert list(filter(None, heard)) == list(range(1, 251))
