"""What the routes that read samples share."""

from collections.abc import AsyncIterator
from typing import Annotated, Any

from fastapi import Path
from fastapi.responses import Response, StreamingResponse
from pydantic import BaseModel, model_validator

from downrange_formats.limits import MAX_VEHICLE

VehicleInPath = Annotated[int, Path(ge=0, le=MAX_VEHICLE)]
_BYTES_AHEAD = 4 * 2**20


class BlankIsUnset(BaseModel):
    @model_validator(mode="before")
    @classmethod
    def _without_blanks(cls, query: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in query.items() if value != ""}


async def streamed(body: AsyncIterator[bytes], media_type: str) -> Response:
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
