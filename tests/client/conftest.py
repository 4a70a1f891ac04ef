import pytest

from downrange import Client


@pytest.fixture
async def http_only(stack, monkeypatch, tmp_path):
    """A client that knows of no broker."""
    monkeypatch.delenv("DOWNRANGE_AMQP_URL", raising=False)
    monkeypatch.setenv("DOWNRANGE_HOME", str(tmp_path))
    url, token = stack.connection("HTTP_URL"), stack.connection("TOKEN")
    async with Client(http_url=url, token=token) as connected:
        yield connected
