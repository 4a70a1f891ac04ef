"""Every route of the gateway's application, including those that the API document leaves out."""

import asyncio
import re
import uuid
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from fastapi.routing import iter_route_contexts

from docs.api.renew import offline_app
from downrange_gateway.rights import Right, right_of
from tests.gateway.calling import http_client


class Route(NamedTuple):
    method: str
    path: str
    right: Right | None

    def __str__(self):
        return f"{self.method} {self.path}"

    def filled(self, default, **values):
        return re.sub(r"{(\w+)}", lambda at: str(values.get(at[1], default)), self.path)


@cache
def all_routes():
    with TemporaryDirectory() as home:
        app = asyncio.run(offline_app(Path(home)))
    return [
        Route(method, each.path_format.removeprefix("/api/v1"), right_of(each))
        for each in iter_route_contexts(app.routes)
        for method in sorted(each.methods or ["WEBSOCKET"])
    ]


def ask(http, method, path, **request):
    """An answer, of which a stream of events gives only its status and headers."""
    with http.stream(method, path, **request) as response:
        if "event-stream" in response.headers.get("Content-Type", ""):
            return response.status_code, ""
        return response.status_code, response.read().decode(errors="replace")


def new_token(admin, role, vehicles=None, **more):
    wanted = {"name": f"{role}-{uuid.uuid4().hex[:8]}", "role": role, "vehicles": vehicles} | more
    return admin.post("/tokens", json=wanted).raise_for_status().json()


def holding(stack, created):
    return http_client(stack.connection("HTTP_URL"), created["token"])
