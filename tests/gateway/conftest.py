import pytest

from tests.gateway.calling import http_client


@pytest.fixture
def http(stack):
    with http_client(stack.connection("HTTP_URL"), stack.connection("TOKEN")) as opened:
        yield opened
