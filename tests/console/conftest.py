import httpx
import pytest
from playwright.async_api import expect

from benchmarks.browser import chromium
from tests.console.visitor import Visitor

# These limits only keep a failure from hanging.
PATIENCE_MS = 90_000
expect.set_options(timeout=PATIENCE_MS)


@pytest.fixture
async def visitor(stack):
    """A browser whose clock is far from UTC. No request of its page may leave the gateway."""
    async with chromium() as browser:
        context = await browser.new_context(timezone_id="Asia/Kolkata", color_scheme="light")
        context.set_default_timeout(PATIENCE_MS)
        visiting = Visitor(stack, await context.new_page())
        yield visiting
    own = visiting.origin + "/", f"blob:{visiting.origin}/"
    assert [url for url in visiting.requests if not url.startswith(own)] == []
    assert visiting.errors == []


@pytest.fixture
async def http(stack):
    headers = {"Authorization": f"Bearer {stack.connection('TOKEN')}"}
    base = stack.connection("HTTP_URL") + "/api/v1"
    async with httpx.AsyncClient(base_url=base, headers=headers, timeout=120) as session:
        yield session
