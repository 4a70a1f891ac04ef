"""What a service waits for before it closes its databases."""

import asyncio
import uuid

from downrange_runtime.database import Database, finish_queries


async def test_a_cancelled_query_ends_before_its_database_closes(stack):
    async with Database(stack.connection("MONGO_URL"), "test-stopping") as database:
        notes, key = database["notes"], {"_id": uuid.uuid4().hex}
        await notes.insert_one(dict(key))
        slowly = key | {"$where": "sleep(500) || true"}
        query = asyncio.ensure_future(notes.update_one(slowly, {"$set": {"done": True}}))
        await asyncio.sleep(0.1)
        query.cancel()
        await finish_queries(60)
        assert await notes.find_one_and_delete(key) == key | {"done": True}
