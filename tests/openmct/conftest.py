import threading
from contextlib import ExitStack
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from benchmarks.browser import chromium
from downrange_cli.stack.ports import free_port
from tests.conftest import SETTINGS
from tests.console.conftest import PATIENCE_MS
from tests.docs.test_examples import blocks
from tests.gateway.calling import http_client, listening
from tests.gateway.walking import new_token
from tests.openmct.package import node_modules
from tests.openmct.viewer import Viewer

PAGE = "docs/openmct.md"


class _Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


class Site:
    """The page of the docs on an origin of its own, and a second gateway that allows it."""

    def __init__(self, stack, folder, origin):
        self.stack, self.folder, self.origin, self._port = stack, folder, origin, free_port()
        self.gateway, self._running = f"http://127.0.0.1:{self._port}", ExitStack()
        [settings] = blocks(PAGE, "yaml")
        settings = settings.replace("http://127.0.0.1:8000", origin)
        (folder / "settings.yaml").write_text(SETTINGS.read_text() + settings)

    def start_gateway(self):
        options = "gateway", "--config", self.folder / "settings.yaml"
        process = self.stack.start("serve", *options, DOWNRANGE_HTTP_URL=self.gateway)
        self._running.enter_context(listening(process, self._port))

    def stop_gateway(self):
        self._running.close()

    def admin(self):
        return http_client(self.stack.connection("HTTP_URL"), self.stack.connection("TOKEN"))

    def write_page(self, vehicles):
        """With a token for only these vehicles, the other tests' are not in the tree."""
        with self.admin() as admin:
            self.token = new_token(admin, "read", vehicles)
        [page] = blocks(PAGE, "html")
        page = page.replace("http://127.0.0.1:8080", self.gateway)
        (self.folder / "index.html").write_text(page.replace("YOUR_TOKEN", self.token["token"]))


@pytest.fixture(scope="module")
def site(stack, tmp_path_factory):
    folder = tmp_path_factory.mktemp("displays")
    (folder / "node_modules").symlink_to(node_modules())
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(_Quiet, directory=folder))
    with server, ExitStack() as closing:
        threading.Thread(target=server.serve_forever).start()
        closing.callback(server.shutdown)
        made = Site(stack, folder, f"http://127.0.0.1:{server.server_port}")
        closing.callback(made.stop_gateway)
        made.start_gateway()
        yield made


@pytest.fixture
async def viewer(site):
    async with chromium() as browser:
        context = await browser.new_context(viewport={"width": 1400, "height": 800})
        context.set_default_timeout(PATIENCE_MS)
        viewing = Viewer(site, await context.new_page())
        yield viewing
    own = f"{site.origin}/", f"{site.gateway}/", "data:", "blob:"
    assert [url for url in viewing.requests if not url.startswith(own)] == []
    assert [url for url in viewing.requests if site.token["token"] in url] == []
    assert viewing.errors == []
