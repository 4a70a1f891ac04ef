"""Catches the events that `EVENT_TYPES`, and so the AsyncAPI document, leaves out."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import aio_pika

from downrange.event_types import EVENT_TYPES


@contextmanager
def unlisted_events(stack, exchange="downrange.events"):
    """A set that holds their types after the block.

    The broker does the sorting. Listed types go to an exchange that leads nowhere, and so cost
    nothing; the rest fall through to a queue, which outlives a restart of the broker.
    """
    found, name = set(), f"tests.unlisted.{exchange}"

    async def watch(channel):
        rest = await channel.declare_exchange(f"{name}.rest", "fanout", durable=True)
        await (await channel.declare_queue(name, durable=True)).bind(rest)
        falling_through = {"alternate-exchange": rest.name}
        sorter = await channel.declare_exchange(name, durable=True, arguments=falling_through)
        nowhere = await channel.declare_exchange(f"{name}.listed", durable=True)
        for kind in EVENT_TYPES:
            await nowhere.bind(sorter, kind)
        await sorter.bind(await channel.declare_exchange(exchange, "topic", durable=True), "#")

    async def collect(channel):
        queue = await channel.get_queue(name)
        while message := await queue.get(no_ack=True, fail=False):
            # Tests publish events of their own too.
            if b'"/downrange/' in message.body:
                found.add(json.loads(message.body)["type"])

    async def on_a_channel(step):
        async with await aio_pika.connect(stack.connection("AMQP_URL")) as connection:
            await step(await connection.channel())

    # A thread, because the caller may or may not be in an event loop.
    with ThreadPoolExecutor(1) as thread:
        thread.submit(asyncio.run, on_a_channel(watch)).result()
        yield found
        thread.submit(asyncio.run, on_a_channel(collect)).result()
