"""What the routes that read samples share."""

from collections.abc import AsyncIterator, Sequence
from typing import Annotated, Any

import orjson
from fastapi import Path
from fastapi.responses import Response, StreamingResponse
from pydantic import BaseModel, model_validator

from downrange.messages import WARNING
from downrange_formats.limits import MAX_VEHICLE
from downrange_runtime.topology import JSON

VehicleInPath = Annotated[int, Path(ge=0, le=MAX_VEHICLE)]
_BYTES_AHEAD = 4 * 2**20


class BlankIsUnset(BaseModel):
    @model_validator(mode="before")
    @classmethod
    def _without_blanks(cls, query: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in query.items() if value != ""}


async def streamed(
    body: AsyncIterator[bytes], media_type: str, warnings: Sequence[str] = ()
) -> Response:
    """Warnings go in a header, and a JSON object gets them as its member `warnings` too."""
    if warnings and media_type == JSON:
        body = _with_warnings(body, warnings)
    response = await _streamed(body, media_type)
    if warnings:
        response.headers[WARNING] = " ".join(warnings)
    return response


async def _with_warnings(
    body: AsyncIterator[bytes], warnings: Sequence[str]
) -> AsyncIterator[bytes]:
    yield b'{"warnings":%b,' % orjson.dumps(warnings) + (await anext(body))[1:]
    async for part in body:
        yield part


async def _streamed(body: AsyncIterator[bytes], media_type: str) -> Response:
    """Reading ahead lets an early failure have its own status, and a short answer its length."""
    ahead, size = [], 0
    async for part in body:
        ahead.append(part)
        if (size := size + len(part)) > _BYTES_AHEAD:
            break
    else:
        return Response(b"".join(ahead), media_type=media_type)

    async def whole() -> AsyncIterator[bytes]:
        while ahead:
            yield ahead.pop(0)
        async for part in body:
            yield part

    return StreamingResponse(whole(), media_type=media_type)
