"""The `gateway:` section of the settings."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, AnyHttpUrl, Field, ValidationError

from downrange_runtime.validation import Strict


def _as_browsers_send_it(origin: str) -> str:
    """They are compared as text, so case, a default port and a last slash must not matter."""
    with suppress(ValidationError):
        whole = str(AnyHttpUrl(origin)).removesuffix("/")
        if re.fullmatch(r"https?://[\w.:\[\]-]+", whole):
            return whole
    raise ValueError(
        "an origin is a scheme, a host and perhaps a port, as in https://mct.example.org:8443, "
        "with no path and no wildcard"
    )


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
    origins: tuple[Annotated[str, AfterValidator(_as_browsers_send_it)], ...] = ()
    """Where the pages may come from that read the API in a browser, as Open MCT does."""
    audit: AuditSettings = AuditSettings()
