"""The gateway service, put together."""

import asyncio
import inspect
import pkgutil
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.metadata import version
from types import ModuleType
from urllib.parse import urlsplit

import uvicorn
from fastapi import FastAPI
from fastapi.responses import JSONResponse

import downrange_gateway
from downrange_gateway.auth import LIVENESS, RequireToken
from downrange_gateway.problems import answer_with_problems
from downrange_gateway.settings import GatewaySettings
from downrange_runtime.errors import DownrangeError, UnavailableError
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service

API = "/api/v1"


def _parts() -> list[ModuleType]:
    """The gateway's modules. Each may have `async def routes(...)` and `def mount(app)`."""
    listed = pkgutil.iter_modules(downrange_gateway.__path__, "downrange_gateway.")
    return [import_module(each.name) for each in listed]


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The runtime handles signals, as it does for every service."""
        yield


async def serve(service: Service) -> None:
    requester = Requester(service.bus)
    service.closing.push_async_callback(requester.close)

    # The interactive pages would load their scripts from the internet.
    app = FastAPI(
        title="Downrange",
        version=version("downrange"),
        openapi_url=f"{API}/openapi.json",
        docs_url=None,
        redoc_url=None,
    )
    app.add_middleware(RequireToken, token=service.environment.require("token"))
    answer_with_problems(app)
    for part in _parts():
        if inspect.iscoroutinefunction(routes := getattr(part, "routes", None)):
            app.include_router(await routes(service, requester), prefix=API)
        if mount := getattr(part, "mount", None):
            mount(app)

    @app.get(LIVENESS)
    async def liveness() -> dict[str, bool]:
        return {"ok": True}

    @app.get(f"{API}/health")
    async def health() -> JSONResponse:
        report = await service.health()
        if not report["ok"]:
            raise UnavailableError("; ".join(report["problems"]))
        return JSONResponse(report)

    listener = _listen(service)
    config = uvicorn.Config(
        app, log_config=None, access_log=False, lifespan="off", timeout_graceful_shutdown=10
    )
    server = _Server(config)
    serving = asyncio.create_task(server.serve([listener]))
    try:
        await service.answer_commands()
    finally:
        server.should_exit = True
        await serving


def _listen(service: Service) -> socket.socket:
    settings = service.settings.section(GatewaySettings)
    port = settings.port or urlsplit(service.environment.require("http_url")).port or 80
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        listener = socket.create_server((settings.host, port), family=family)
    except OSError as error:
        raise DownrangeError(f"Cannot listen on {settings.host}:{port}: {error}") from None
    # Accepted connections inherit it. Without it, a body waits 40 ms behind its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
