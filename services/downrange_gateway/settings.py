"""The `gateway:` section of the settings."""

from typing import Annotated

from pydantic import Field

from downrange_runtime.validation import Strict


class GatewaySettings(Strict):
    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=1, le=65_535)] | None = None
    """Unset: the port of `DOWNRANGE_HTTP_URL`."""
