"""A path of the ground store, as a part of a route: `{path:store}`."""

from typing import Annotated
from urllib.parse import unquote_to_bytes

from fastapi import Depends, Request
from starlette.convertors import PathConvertor, register_url_convertor

from downrange.store_paths import clean
from downrange_runtime.errors import RefusedError


class _AnyPath(PathConvertor):
    # Starlette's own stops at a line break and drops a final one. Such a path must reach us whole.
    regex = r"[\s\S]*"


register_url_convertor("store", _AnyPath())


async def _file_path(request: Request, path: str) -> str:
    try:
        # In `path`, the server has quietly replaced the bytes that are not UTF-8.
        unquote_to_bytes(request.scope["raw_path"]).decode()
    except UnicodeDecodeError:
        raise RefusedError("The path is not valid UTF-8.", code="invalid") from None
    return clean(f"/{path}")


async def _node_path(request: Request, path: str) -> str:
    return await _file_path(request, path.removesuffix("/") or path)


FilePath = Annotated[str, Depends(_file_path)]
NodePath = Annotated[str, Depends(_node_path)]
