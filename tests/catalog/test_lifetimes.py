"""What is kept for how long, and what a batch that fails leaves behind.

The receiver runs in this process, on a database of its own and with the stack's store.
"""

import json
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
from pymongo import IndexModel

from downrange.catalog_messages import TRANSFER_HEADER
from downrange_catalog import layout, sweeping
from downrange_catalog.config import Config
from downrange_catalog.receiver.handler import Receiver
from downrange_catalog.receiver.storage import Transfers
from downrange_catalog.receiver.storing import Storer
from downrange_catalog.settings import CatalogSettings
from downrange_files import Files
from downrange_files.tree import Tree
from downrange_runtime.database import Database
from downrange_runtime.disk import Disk
from downrange_runtime.errors import UnavailableError
from downrange_runtime.topology import Message
from tests.catalog.making import noise, packets, product

CONTENT = product(noise(500))
START, *DATA, END = packets(CONTENT)
RELEASED = [IndexModel("expires", expireAfterSeconds=0)]
either_sender = pytest.mark.parametrize("transfer", ["ours", None])


class Ground:
    def __init__(self, stack, client, database, vehicle):
        self.database, self.vehicle, self.is_away = database, vehicle, False
        tree, files = (database.sibling(f"service-{name}") for name in ("quota", "files"))
        storer = Storer(
            Files(tree, files, client.requester, Disk(lambda: tree, None)),
            Tree(tree),
            client.requester,
        )
        config = Config(CatalogSettings(), stack.home)
        self.receiver = Receiver(Transfers(database), storer, config, self._emit)

    async def _emit(self, *_):
        if self.is_away:
            raise UnavailableError("RabbitMQ is away.")

    def messages(self, bodies, transfer):
        headers = {TRANSFER_HEADER: transfer} if transfer else {}
        return [Message(str(self.vehicle), b, headers=headers, reply_to="sender") for b in bodies]

    async def hear(self, bodies, transfer):
        return (await self.receiver(self.messages(bodies, transfer)))[-1]

    async def count(self, name):
        return await self.database[name].count_documents({})

    async def let_pass(self, days):
        """Make all that is stored so much older, and do what the server's indexes then do."""
        for name in "pieces", "transfers", "transmissions", "deliveries":
            collection = self.database[name]
            for field in "expires", "written":
                earlier = {field: {"$subtract": [f"${field}", days * 86_400_000]}}
                await collection.update_many({field: {"$exists": True}}, [{"$set": earlier}])
            if "expires_1" in await collection.index_information():
                await collection.delete_many({"expires": {"$lt": datetime.now(UTC)}})
        await self.change_streams(lambda each: {"heard": each["heard"] - days * 86_400 * 10**6})
        await sweeping.sweep(self.database)

    async def change_streams(self, change):
        async for found in self.database["streams"].find():
            state = json.loads(found["state"])
            for each in state.get("unfinished", ()):
                each |= change(each)
            await self.database["streams"].replace_one(found, {"state": json.dumps(state)})


@pytest.fixture(scope="module")
def prepared():
    return SimpleNamespace(is_done=False)


@pytest.fixture
async def ground(stack, client, vehicle, prepared):
    async with Database(stack.connection("MONGO_URL"), "test-lifetimes") as database:
        if not prepared.is_done:
            await database.prepare(layout.FORMAT_VERSION, layout.COLLECTIONS)
            prepared.is_done = True
        for name in layout.COLLECTIONS:
            await database[name].delete_many({})
        yield Ground(stack, client, database, vehicle)


@either_sender
async def test_a_product_may_take_months_to_come_down(ground, client, transfer):
    for body in START, *DATA:
        await ground.hear([body], transfer)
        await ground.let_pass(20)
    answer = await ground.hear([END], transfer)
    assert await client.store.read(answer["path"]) == CONTENT
    assert await ground.count("pieces") == 0


@either_sender
async def test_an_abandoned_transfer_is_cleared_and_starts_again(ground, transfer):
    await ground.hear([START, *DATA[:2]], transfer)
    await ground.let_pass(29)
    assert await ground.count("pieces") == 1
    await ground.let_pass(2)
    assert await ground.count("pieces") == 0
    assert (await ground.hear([START], transfer))["missing"] == [(0, len(CONTENT))]
    assert (await ground.hear([*DATA, END], transfer))["state"] == "stored"


async def test_pieces_that_are_about_to_be_claimed_are_not_cleared(ground):
    await ground.hear([START, *DATA], "ours")
    await ground.database["transfers"].delete_many({})
    await ground.let_pass(0)
    assert await ground.count("pieces") == 1


@either_sender
async def test_a_transfer_that_release_0_2_0_began_outlives_its_pieces_expiry(ground, transfer):
    database = ground.database
    await ground.hear([START, DATA[0]], transfer)
    released = {"$set": layout.expiry(), "$unset": {"written": 1}}
    await database["pieces"].update_many({}, released)
    await database["pieces"].insert_one({"_id": "7/lost/0000000000"} | layout.expiry())
    await ground.change_streams(lambda each: {"heard": None})
    # The second time is as after a crash between the two indexes.
    for names in ("pieces", "deliveries"), ("deliveries",), ():
        for name in names:
            await database[name].create_indexes(RELEASED)
        await sweeping.migrate(database)
        for name in "pieces", "deliveries":
            assert list(await database[name].index_information()) == ["_id_"]
    await ground.let_pass(20)
    await ground.hear(DATA[1:], transfer)
    await ground.let_pass(20)
    assert (await ground.hear([END], transfer))["state"] == "stored"
    assert await ground.count("pieces") == 0


async def test_a_running_transmission_and_its_deliveries_stay_and_an_ended_one_goes(ground):
    database, soon = ground.database, {"expires": datetime.now(UTC) + timedelta(days=25)}
    await database["vehicles"].insert_one({"_id": 1, "running": "a"})
    # Ids that begin alike, and sort between each other's deliveries.
    for name in "a", "a-", "a0":
        await database["transmissions"].insert_one({"_id": f"1/{name}"} | soon)
        await database["deliveries"].insert_many({"_id": f"1/{name}/{n}"} for n in (1, 2))
    for _ in range(3):
        await ground.let_pass(20)
    assert await database["transmissions"].distinct("_id") == ["1/a"]
    assert await database["deliveries"].distinct("_id") == ["1/a/1", "1/a/2"]


async def test_a_refusal_in_a_batch_that_fails_does_not_hit_the_file_before_it(ground, client):
    await client.store.set_quota(f"/vehicles/{ground.vehicle}", len(CONTENT) + 10)
    first = ground.messages(packets(CONTENT, b"first"), "first")
    batch = first + ground.messages(packets(CONTENT, b"second"), "second")
    ground.is_away = True
    with pytest.raises(UnavailableError):
        await ground.receiver(batch)
    ground.is_away = False
    answers = await ground.receiver(batch)
    assert [answers[len(first) - 1]["state"], answers[-1]["state"]] == ["stored", "refused"]
