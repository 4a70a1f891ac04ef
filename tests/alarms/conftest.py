import pytest

from tests.alarms.rig import Rig


@pytest.fixture
async def rig(stack, vehicle):
    async with Rig(stack, vehicle) as opened:
        yield opened
