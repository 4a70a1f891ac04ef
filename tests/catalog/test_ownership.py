"""Which replica may write a vehicle's downlink state."""

import pytest

from downrange_catalog.sender.state import DeposedError, VehicleState
from downrange_runtime.database import Database


async def test_a_vehicle_that_release_0_2_0_held_is_taken_over_at_once(stack, vehicle):
    stored = {"built": True, "generation": "0" * 32, "running": "t", "owner": "old", "writes": 3}
    async with Database(stack.connection("MONGO_URL"), "test-ownership") as database:
        await database["vehicles"].replace_one({"_id": vehicle}, stored, upsert=True)
        old, new = (VehicleState(database, vehicle, owner) for owner in ("old", "new"))
        assert (await new.claim()).running == "t"
        await new.save({})
        with pytest.raises(DeposedError):
            await old.save({})
        assert (await new.is_mine(), await old.is_mine()) == (True, False)
