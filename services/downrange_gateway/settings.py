"""The `gateway:` section of the settings."""

from pathlib import Path
from typing import Annotated

from pydantic import Field

from downrange_runtime.validation import Strict


class Tls(Strict):
    certificate: Path
    """PEM, with any intermediate certificates after the gateway's own."""
    key: Path
    """PEM, with no passphrase."""


class AuditSettings(Strict):
    entries: Annotated[int, Field(ge=1, le=10_000_000)] = 100_000
    """How many entries of each of the five kinds the audit log keeps."""


class GatewaySettings(Strict):
    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=1, le=65_535)] | None = None
    """Unset: the port of `DOWNRANGE_HTTP_URL`."""
    tls: Tls | None = None
    audit: AuditSettings = AuditSettings()
