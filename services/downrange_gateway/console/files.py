"""The console's static files. They hold no data, and so need no token."""

import zlib
from importlib.metadata import distribution
from pathlib import Path
from urllib.parse import quote

from fastapi import FastAPI, Request
from fastapi.responses import RedirectResponse, Response

from downrange_runtime.errors import RefusedError

_STATIC = Path(__file__).with_name("static")
_MEDIA_TYPES = {
    ".html": "text/html",
    ".js": "text/javascript",
    ".css": "text/css",
    ".svg": "image/svg+xml",
}
_POLICY = (
    "default-src 'none'",
    *(f"{each}-src 'self'" for each in ("script", "style", "img", "connect")),
    *(f"{each} 'none'" for each in ("base-uri", "form-action", "frame-ancestors")),
    # With these two, the browser refuses every call that would parse a string as markup.
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


def listed_files() -> dict[str, Path]:
    """By their address under /console/. No path is ever made from a request."""
    own = (each for each in _STATIC.rglob("*") if each.suffix in _MEDIA_TYPES)
    # Importing the package would import IPython.
    charts = Path(str(distribution("uplot-python").locate_file("uplot/static")))
    return {each.relative_to(_STATIC).as_posix(): each for each in own} | {
        "": _STATIC / "index.html",
        "uplot.js": charts / "uPlot.iife.js",
        "uplot.css": charts / "uPlot.min.css",
    }


def mount(app: FastAPI) -> None:
    files = listed_files()

    async def enter(request: Request) -> Response:
        # A fragment is sent to no server. The address is relative, for the sake of proxies.
        token = request.query_params.get("token")
        fragment = f"#token={quote(token, safe='')}" if token else ""
        return RedirectResponse(f"console/{fragment}", headers={"Cache-Control": "no-store"})

    async def send(request: Request) -> Response:
        if not (path := files.get(request.path_params["name"])):
            raise RefusedError("The console has no such file.", code="not_found")
        content = path.read_bytes()
        headers = _HEADERS | {"ETag": f'"{zlib.crc32(content):08x}"'}
        if request.headers.get("if-none-match") == headers["ETag"]:
            return Response(status_code=304, headers=headers)
        return Response(content, headers=headers, media_type=_MEDIA_TYPES[path.suffix])

    for address, answer in ("/", enter), ("/console", enter), ("/console/{name:path}", send):
        app.add_route(address, answer, methods=["GET"], include_in_schema=False)
