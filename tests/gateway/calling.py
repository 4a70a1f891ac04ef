"""Calling a gateway over plain HTTP, and starting one beside a stack's own."""

import socket
from contextlib import contextmanager, suppress

import httpx

from tests.stacks import eventually


def http_client(url, token, **options):
    headers = {"Authorization": f"Bearer {token}"}
    return httpx.Client(
        base_url=f"{url}/api/v1", headers=headers, trust_env=False, timeout=60, **options
    )


def answer_to(http, method, url, **options):
    """As `http.request`. Server-sent events never end, so their body is left empty."""
    with http.stream(method, url, **options) as response:
        if response.headers.get("Content-Type") == "text/event-stream":
            return httpx.Response(response.status_code, headers=response.headers)
        response.read()
    return response


@contextmanager
def listening(process, port):
    def accepts():
        assert process.poll() is None, process.communicate()
        with suppress(ConnectionError), socket.create_connection(("127.0.0.1", port)):
            return True

    with process:
        try:
            eventually(accepts)
            yield process
        finally:
            process.terminate()
            process.communicate()
