"""Lets pages from the origins in the settings read the API, which browsers otherwise forbid."""

from collections.abc import Sequence

from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp

from downrange.messages import WARNING
from downrange_gateway.operations import REQUEST_ID


def readable_from(origins: Sequence[str], app: ASGIApp) -> ASGIApp:
    """Around the whole application, so that a page can also read a refusal or a failure."""
    if not origins:
        return app
    return CORSMiddleware(
        app,
        allow_origins=origins,
        allow_methods=("GET", "HEAD"),
        allow_headers=("Authorization", REQUEST_ID),
        expose_headers=(REQUEST_ID, WARNING, "Downrange-Next"),
    )
