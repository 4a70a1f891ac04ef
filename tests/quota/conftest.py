import asyncio
import uuid
from contextlib import asynccontextmanager
from functools import partial

import httpx
import pytest

from downrange import store_messages as m
from downrange.store_paths import split
from downrange_files import layout
from downrange_quota import changes, writes
from downrange_quota.editor import Editor
from downrange_quota.sizes import SizeWorker, propagate
from downrange_quota.storage import Storage
from downrange_quota.validator import Validation
from downrange_runtime.bus import Bus
from downrange_runtime.database import Database
from downrange_runtime.events import publish_event


@pytest.fixture
def top():
    """A container of this test's own, in the shared stack."""
    return f"/tests/{uuid.uuid4().hex[:8]}"


@pytest.fixture
def store(client):
    return client.store


@pytest.fixture
async def http(stack):
    async with httpx.AsyncClient(
        base_url=f"{stack.connection('HTTP_URL')}/api/v1",
        headers={"Authorization": f"Bearer {stack.connection('TOKEN')}"},
        timeout=120,
        trust_env=False,
        verify=False,
    ) as connected:
        yield connected


@asynccontextmanager
async def storage_at(stack, prefix):
    async with Database(stack.connection("MONGO_URL"), f"{prefix}quota") as database:
        yield Storage(database, database.sibling(f"{prefix}files"))


@pytest.fixture
async def live(stack):
    """The running service's databases."""
    async with storage_at(stack, "service-") as storage:
        yield storage


async def until(check):
    """The first true result of `check`. The limit only keeps a failure from hanging."""
    async with asyncio.timeout(90):
        while not (result := await check()):
            await asyncio.sleep(0.05)
    return result


class Bench:
    """The service's parts on databases of their own, where nothing moves until a test moves it."""

    def __init__(self, storage, bus):
        self.storage, self.bus = storage, bus
        self.editor = self.new_editor(partial(publish_event, bus))
        self.do = self.editor.do

    def new_editor(self, publish):
        return Editor(self.storage, publish, lambda: None, lambda: None)

    async def announce(self, sizes, **more):
        said = [m.Announcement(path=path, size=size, **more) for path, size in sizes.items()]
        assert not (await self.do(writes.announce(m.Announce(artifacts=said))))["refused"]

    async def harvest(self):
        while await SizeWorker(self.storage, "00000", "fffff").harvest():
            pass

    async def settle(self):
        while await self.storage.nodes.find_one({"parent": layout.TRASH}):
            await self.do(changes.purge())
        await self.harvest()
        await propagate(self.storage)
        assert await self.storage.is_settled()

    async def node(self, path):
        return await self.storage.tree.view().require(split(path))

    async def sizes(self, *paths):
        return [(await self.node(path))["nbytes"] for path in paths]

    async def damage(self, path, **fields):
        await self.storage.nodes.update_one(await self.node(path), {"$set": fields})

    async def validate(self, repair=False):
        return await Validation(self.storage, self.editor, repair=repair).run()


@pytest.fixture
async def bench(stack):
    async with storage_at(stack, "bench-") as storage, Bus(stack.connection("AMQP_URL")) as bus:
        files = storage.database.sibling("bench-files")
        await asyncio.gather(
            *(storage.database[name].delete_many({}) for name in layout.TREE_COLLECTIONS),
            *(files[name].delete_many({}) for name in layout.FILES_COLLECTIONS),
        )
        await storage.prepare()
        yield Bench(storage, bus)
