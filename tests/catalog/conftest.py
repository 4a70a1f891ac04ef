import asyncio
import json
from contextlib import AsyncExitStack

import aio_pika
import pytest

from benchmarks.fprime_peer import REAL_PRODUCTS
from downrange_runtime.errors import RefusedError
from tests.amqp import next_of
from tests.catalog.making import noise, product

# At this rate the endless product takes over ten minutes, and a small one no time.
SLOW = 40_000
ENDLESS = product(noise(4_000_000), priority=0)


@pytest.fixture(scope="session")
def real():
    if not REAL_PRODUCTS.is_dir():
        pytest.skip("no real data products: set DOWNRANGE_TEST_DATA to the folder that has them")
    return REAL_PRODUCTS


@pytest.fixture(scope="session")
def expected(real):
    return json.loads((real / "expected.json").read_text())


async def until(check):
    """The first true result. The limit only keeps a failure from hanging."""
    async with asyncio.timeout(60):
        while not (result := await check()):
            await asyncio.sleep(0.05)
    return result


async def refusal(call):
    with pytest.raises(RefusedError) as caught:
        await call
    return caught.value


class Craft:
    """A vehicle of the shared stack: its directory, its events and its part of the store."""

    def __init__(self, stack, client, vehicle, events):
        self.client, self.catalog, self.id, self._events = client, client.catalog, vehicle, events
        self.folder = stack.home / "products" / str(vehicle)
        self.folder.mkdir(parents=True)
        self.store = f"/vehicles/{vehicle}/products"
        self.seen = []

    def write(self, name, content=None, **fields):
        content = product(name.encode(), **fields) if content is None else content
        (self.folder / name).write_bytes(content)
        return content

    async def build(self):
        return await self.catalog.build(self.id)

    async def send(self, **options):
        return (await self.catalog.start(self.id, wait=True, **options))["sent"]

    async def states(self):
        return {p["file"]: p["state"] for p in (await self.catalog.list(self.id))["products"]}

    async def order(self):
        return list(await self.states())

    async def rejected(self):
        return {each["file"]: each["reason"] for each in await self.catalog.rejected(self.id)}

    async def stored(self):
        try:
            nodes = await self.client.store.ls(self.store)
        except RefusedError:
            return {}
        return {each.name: await self.client.store.read(each.path) for each in nodes}

    async def event(self, kind):
        async with asyncio.timeout(60):
            async for event in self._events:
                if event.data.get("vehicle") == self.id:
                    self.seen.append((event.type.removeprefix("catalog."), event.data))
                    if event.type == f"catalog.{kind}":
                        return event.data
        raise AssertionError(kind)

    async def begin_endless(self):
        """Starts a pass that stays on its first product until the test does something."""
        self.write("endless", ENDLESS)
        await self.build()
        started = await self.catalog.start(self.id, rate=SLOW)
        await until(lambda: self.has_state("endless", "partial"))
        return started["transmission"]

    async def has_state(self, file, state):
        return (await self.states()).get(file) == state


@pytest.fixture
async def craft(stack, client, vehicle):
    async with AsyncExitStack() as closing:
        events = await closing.enter_async_context(client.events("catalog.*"))
        closing.push_async_callback(client.catalog.clear, vehicle)
        yield Craft(stack, client, vehicle, events)


@pytest.fixture
async def tap(station, vehicle):
    """Gives the vehicle's packets since the last call, as any client of the broker sees them."""
    queue, arrived = await station.listen("downrange.downlink", str(vehicle))

    async def taken():
        end_mark = aio_pika.Message(b"")
        await station.channel.default_exchange.publish(end_mark, queue)
        bodies = []
        while body := (await next_of(arrived)).body:
            bodies.append(body)
        return bodies

    return taken


def data_bytes(bodies):
    return sum(len(each) - 11 for each in bodies if each[0] == 1)
