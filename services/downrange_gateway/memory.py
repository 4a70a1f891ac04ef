"""Giving back the memory that a heavy answer took.

The allocator would keep it, in holes that the next heavy answer can use only in part. So a few
different ones in a row would take far more than any of them alone.
"""

import psutil
from fastapi import FastAPI
from starlette.types import ASGIApp, Receive, Scope, Send

from downrange_runtime.memory import give_back_memory

# Ordinary reads leave less free memory than this, and are quicker when they can reuse it.
_GROWTH_BYTES = 80 * 2**20


class _GiveBack:
    def __init__(self, app: ASGIApp) -> None:
        self._app, self._process = app, psutil.Process()
        self._settled = self._process.memory_info().rss

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._app(scope, receive, send)
        resident = self._process.memory_info().rss
        self._settled = min(self._settled, resident)
        if resident > self._settled + _GROWTH_BYTES:
            give_back_memory()
            self._settled = self._process.memory_info().rss


def mount(app: FastAPI) -> None:
    app.add_middleware(_GiveBack)
