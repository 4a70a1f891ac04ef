import asyncio
import uuid
from contextlib import asynccontextmanager

import pytest

from downrange_runtime.bus import Bus
from downrange_runtime.requests import Requester
from downrange_runtime.topology import COMMANDS, Message, Queue


@pytest.fixture
async def bus(stack):
    async with Bus(stack.connection("AMQP_URL")) as opened:
        yield opened


@pytest.fixture
async def queue(bus):
    name = f"test-{uuid.uuid4().hex}"
    await bus.declare(declared := Queue(name, COMMANDS, (name,)))
    return declared


@pytest.fixture
async def ask(bus, queue):
    requester = Requester(bus)
    yield lambda body: requester.request(COMMANDS, Message(queue.name, body), "test", timeout_s=60)
    await requester.close()


@asynccontextmanager
async def consuming(consumer):
    running = asyncio.create_task(consumer.run())
    yield running
    running.cancel()
    await asyncio.wait([running])


async def holds(bus, queue, count):
    return (await bus.depth(queue)).messages == count
