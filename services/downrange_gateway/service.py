"""The gateway service, put together."""

import asyncio
import socket
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import urlsplit

import uvicorn

from downrange_gateway.app import build_app
from downrange_gateway.origins import readable_from
from downrange_gateway.settings import GatewaySettings, Tls
from downrange_runtime.errors import DownrangeError, RefusedError
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The runtime handles signals, as it does for every service."""
        yield


async def serve(service: Service) -> None:
    settings = service.settings.section(GatewaySettings)
    certificate, key = service.environment.tls_certificate, service.environment.tls_key
    if certificate and key and not settings.tls:
        settings = settings.model_copy(update={"tls": Tls(certificate=certificate, key=key)})
    tls = _tls_context(settings.tls) if settings.tls else None
    requester = Requester(service.bus)
    service.closing.push_async_callback(requester.close)
    config = uvicorn.Config(
        readable_from(settings.origins, await build_app(service, requester)),
        log_config=None,
        access_log=False,
        lifespan="off",
        timeout_graceful_shutdown=10,
    )
    config.load()
    config.ssl = tls
    server = _Server(config)
    serving = asyncio.create_task(server.serve([_listen(service, settings)]))
    try:
        await service.answer_commands()
    finally:
        server.should_exit = True
        await serving


def _tls_context(tls: Tls) -> ssl.SSLContext:
    def no_passphrase() -> str:
        # OpenSSL would ask for it on the terminal.
        raise RefusedError(f"The TLS key {tls.key} has a passphrase. Remove it.")

    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        for path in tls.certificate, tls.key:
            path.open("rb").close()
        context.load_cert_chain(tls.certificate, tls.key, no_passphrase)
    except ssl.SSLError:
        raise RefusedError(
            f"{tls.certificate} and {tls.key} are not a certificate and its key, in PEM."
        ) from None
    except OSError as error:
        raise RefusedError(f"Cannot read the TLS file {error.filename}: {error.strerror}") from None
    return context


def _listen(service: Service, settings: GatewaySettings) -> socket.socket:
    port = settings.port or urlsplit(service.environment.require("http_url")).port
    port = port or (443 if settings.tls else 80)
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        listener = socket.create_server((settings.host, port), family=family)
    except OSError as error:
        raise DownrangeError(f"Cannot listen on {settings.host}:{port}: {error}") from None
    # Accepted connections inherit it. Without it, a body waits 40 ms behind its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
