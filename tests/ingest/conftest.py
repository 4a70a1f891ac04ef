import pytest

from tests.ingest.store import Store


@pytest.fixture
async def store(stack, vehicle):
    async with Store(stack, vehicle) as opened:
        yield opened
