import pytest

from tests.mending.rig import Bench


@pytest.fixture
async def bench(stack, vehicle):
    async with Bench(stack, vehicle) as opened:
        yield opened
