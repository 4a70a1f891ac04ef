"""A station that uses plain aio-pika, and nothing of ours."""

import asyncio
import json
import uuid
from contextlib import asynccontextmanager

import aio_pika


class Station:
    def __init__(self, channel):
        self.channel = channel

    async def listen(self, exchange=None, key="#"):
        """The name of a new queue, and the asyncio queue that its messages arrive in."""
        queue, arrived = await self.channel.declare_queue(exclusive=True), asyncio.Queue()
        if exchange:
            await queue.bind(exchange, key)
        await queue.consume(arrived.put, no_ack=True)
        return queue.name, arrived

    async def send(self, key, body, exchange="downrange.telemetry", **properties):
        target = await self.channel.declare_exchange(exchange, "topic", durable=True)
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        await target.publish(aio_pika.Message(body, delivery_mode=2, **properties), key)

    async def ask(self, key, body, **properties):
        name, answers = await self.listen()
        correlation = uuid.uuid4().hex
        await self.send(key, body, reply_to=name, correlation_id=correlation, **properties)
        answer = await next_of(answers)
        assert answer.correlation_id == correlation
        return json.loads(answer.body)

    async def dead_letters(self):
        """Takes them all."""
        queue, found = await self.channel.get_queue("downrange.dead-letters"), []
        while message := await queue.get(fail=False):
            found.append(message)
            await message.ack()
        return found


async def next_of(arrived):
    return await asyncio.wait_for(arrived.get(), 120)


@asynccontextmanager
async def station_at(stack):
    async with await aio_pika.connect(stack.connection("AMQP_URL")) as connection:
        yield Station(await connection.channel(on_return_raises=True))
