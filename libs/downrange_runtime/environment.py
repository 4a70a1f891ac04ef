"""Where Downrange is: the `DOWNRANGE_*` variables, or else the local stack's addresses."""

import json
import re
from pathlib import Path
from typing import Literal
from urllib.parse import quote

from platformdirs import user_data_path
from pydantic import Field, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from downrange_runtime.errors import DownrangeError, RefusedError, UnavailableError

Connection = Literal["amqp_url", "mongo_url", "http_url", "token"]
CONNECTIONS: tuple[Connection, ...] = ("amqp_url", "mongo_url", "http_url", "token")

# For each server, the URLs that mean TLS and its driver's option for the certificates to trust.
_CA_OPTIONS = {
    r"^amqps://": "cafile",
    r"^mongodb://.*[?&](tls|ssl)=true|^mongodb\+srv://(?!.*[?&](tls|ssl)=false)": "tlsCAFile",
}


def variable(name: str) -> str:
    return f"DOWNRANGE_{name.upper()}"


class Environment(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="DOWNRANGE_", env_ignore_empty=True)

    amqp_url: str | None = Field(default=None, repr=False)
    mongo_url: str | None = Field(default=None, repr=False)
    http_url: str | None = None
    token: str | None = Field(default=None, repr=False)
    home: Path = Field(default_factory=lambda: user_data_path("downrange"))
    config: Path | None = None
    read_token: str | None = Field(default=None, repr=False)
    """A second token for the gateway, which can change nothing."""
    monitor: str | None = None
    """`HOST:PORT` on which a service serves `/healthz`, `/readyz` and `/metrics`."""
    ca_file: Path | None = None
    """The certificates to trust for TLS, in place of the system's."""
    tls_certificate: Path | None = None
    """With `tls_key`, what the gateway serves HTTPS with unless its settings name a pair."""
    tls_key: Path | None = None

    @field_validator("home")
    @classmethod
    def _absolute(cls, home: Path) -> Path:
        return home.expanduser().resolve()

    def model_post_init(self, _: object) -> None:
        if bool(self.tls_certificate) != bool(self.tls_key):
            raise RefusedError("Set both DOWNRANGE_TLS_CERTIFICATE and DOWNRANGE_TLS_KEY, or none.")

    @property
    def connections_file(self) -> Path:
        """The four variables as `downrange up` last set them."""
        return self.home / "connections.json"

    def require(self, name: Connection) -> str:
        given: str | None = getattr(self, name)
        if given:
            return _trusting(given, self.ca_file) if name.endswith("_url") else given
        try:
            return str(json.loads(self.connections_file.read_bytes())[variable(name)])
        except FileNotFoundError:
            raise UnavailableError(
                f"{variable(name)} is not set and there is no local stack in {self.home}. "
                "Start one with `downrange up --detach`."
            ) from None
        except (OSError, ValueError, KeyError) as error:
            raise DownrangeError(f"Cannot read {self.connections_file}: {error}") from None


def _trusting(url: str, ca_file: Path | None) -> str:
    for is_tls, option in _CA_OPTIONS.items():
        if ca_file and re.search(is_tls, url) and not re.search(f"(?i)[?&]{option}=", url):
            if not ca_file.is_file():
                raise RefusedError(f"DOWNRANGE_CA_FILE names {ca_file}, which is not a file.")
            joint = "&" if "?" in url else "?" if url.count("/") > 2 else "/?"
            return f"{url}{joint}{option}={quote(str(ca_file.resolve()))}"
    return url
