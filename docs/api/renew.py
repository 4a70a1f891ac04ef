"""Writes asyncapi.json and openapi.json: `.venv/bin/python -m docs.api.renew [FOLDER]`.

Commands and events come from the services' specs. For the routes, it builds the gateway's
application with no server behind it.
"""

import asyncio
import json
import logging
import sys
import tempfile
from pathlib import Path
from typing import Any
from urllib.parse import quote

from fastapi import FastAPI

from docs.api.asyncapi import asyncapi
from downrange_gateway.app import build_app
from downrange_runtime.database import Database
from downrange_runtime.environment import Environment
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service
from downrange_runtime.settings import load_settings


class _OfflineGateway(Service):
    def __init__(self, home: Path) -> None:
        nowhere = Environment(
            amqp_url="amqp://unused",
            mongo_url=f"mongodb://{quote(str(home / 'none.sock'), safe='')}",
            token="unused",
            read_token=None,
            home=home,
        )
        super().__init__("gateway", nowhere, load_settings(None))

    def database(self, name: str) -> Database:
        return Database(self.environment.require("mongo_url"), name, timeout_s=0.001)

    async def wait_for(self, step: Any) -> Any:
        pass


async def offline_app(home: Path) -> FastAPI:
    service = _OfflineGateway(home)
    async with asyncio.timeout(60), service.closing:
        return await build_app(service, Requester(service.bus))


async def documents(home: Path) -> dict[str, Any]:
    app = await offline_app(home)
    return {"asyncapi.json": asyncapi(), "openapi.json": app.openapi()}


if __name__ == "__main__":
    logging.disable()
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent
    with tempfile.TemporaryDirectory() as home:
        for name, document in asyncio.run(documents(Path(home))).items():
            (folder / name).write_text(json.dumps(document, indent=1, ensure_ascii=False) + "\n")
