"""Deletes the pieces whose transfer is gone, and the deliveries whose transmission is gone.

MongoDB expires a transfer or a transmission that is untouched for `KEPT_FOR`. Pieces and deliveries
cannot expire in that way, because those of a slow transfer may be older and still needed.
"""

from collections.abc import AsyncIterator
from datetime import UTC, datetime, timedelta

from pymongo.errors import OperationFailure

from downrange_catalog.layout import expiry, under
from downrange_catalog.receiver.storage import Transfers
from downrange_runtime.database import Database

# Pieces are written a moment before the transfer that refers to them.
_UNCLAIMED_FOR = timedelta(days=1)
_INDEX_NOT_FOUND = 27


async def migrate(database: Database) -> None:
    """Up to release 0.2.0, pieces and deliveries expired by themselves, and streams never did."""
    for name in "pieces", "deliveries":
        try:
            await database[name].drop_index("expires_1")
        except OperationFailure as error:
            if error.code != _INDEX_NOT_FOUND:
                raise
    await Transfers(database).date_streams()


async def sweep(database: Database) -> None:
    """Any replica may do it at any time."""
    now, transmissions = datetime.now(UTC), database["transmissions"]
    # Renew running transmissions: one that waits for new products writes nothing, and would expire.
    async for each in database["vehicles"].find({"running": {"$type": "string"}}):
        running = {"_id": f"{each['_id']}/{each['running']}", "expires": {"$exists": True}}
        await transmissions.update_one(running, {"$set": expiry()})
    async for owner in _owners(database, "deliveries"):
        if not await transmissions.find_one({"_id": owner}, {"_id": 1}):
            await database["deliveries"].delete_many(under(owner))
    # Release 0.2.0 wrote `expires` in place of `written`.
    young = [{"written": {"$gt": now - _UNCLAIMED_FOR}}, {"expires": {"$gt": now}}]
    async for owner in _owners(database, "pieces"):
        if not await Transfers(database).exists(owner):
            await database["pieces"].delete_many(under(owner) | {"$nor": young})


async def _owners(database: Database, name: str) -> AsyncIterator[str]:
    """Each distinct OWNER among the ids `OWNER/NUMBER`, at the cost of one index lookup each."""
    start = ""
    while found := await database[name].find_one(
        {"_id": {"$gte": start}}, {"_id": 1}, sort=[("_id", 1)]
    ):
        owner = found["_id"].rpartition("/")[0]
        yield owner
        start = f"{owner}0"
