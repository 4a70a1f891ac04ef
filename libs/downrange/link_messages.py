"""A link's settings, what it tells ingest of itself, and what it is told in return."""

import ipaddress
from typing import Annotated, Any, Literal, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, BeforeValidator, Field, RootModel, model_validator

from downrange.messages import REALTIME, Stream, Vehicle
from downrange_formats.errors import quote
from downrange_formats.framing_options import Framing, FramingKind
from downrange_formats.sizes import parse_size
from downrange_runtime.validation import Strict

SILENT_US = 15 * 10**6
"""A link reports every few seconds. One that has not for so long is taken to be gone."""

LinkName = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$")]
Count = Annotated[int, Field(ge=0, lt=2**63)]
Rate = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Text = Annotated[str, Field(max_length=1_000)]


class Address(NamedTuple):
    scheme: str
    host: str
    port: int

    @classmethod
    def parse(cls, url: str) -> Self:
        """Without a host, it is this machine's loopback."""
        try:
            parts = urlsplit(url)
            is_bare = parts.path in ("", "/") and not (parts.query or parts.username)
            if parts.scheme in ("tcp", "udp") and parts.port is not None and is_bare:
                (parts.hostname or "").encode("idna")
                return cls(parts.scheme, parts.hostname or "127.0.0.1", parts.port)
        except ValueError:
            pass
        raise ValueError(f"{quote(url)} is not tcp://HOST:PORT or udp://HOST:PORT")

    def __str__(self) -> str:
        return f"{self.scheme}://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"


def _network(text: str) -> str:
    try:
        return str(ipaddress.ip_network(text.strip(), strict=False))
    except ValueError:
        raise ValueError(f"{quote(text)} is no IP address or network, as 192.0.2.0/24") from None


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | int) else value


Url = Annotated[str, AfterValidator(lambda url: str(Address.parse(url)))]
Network = Annotated[str, AfterValidator(_network)]
Size = Annotated[int, BeforeValidator(parse_size, json_schema_input_type=int | str)]


class LinkSettings(Strict):
    """The options of `link run`, which describes each of them."""

    vehicle: Vehicle
    listen: Url | None = None
    connect: Url | None = None
    framing: FramingKind
    stream: Stream = REALTIME
    uplink: bool = False
    allow: Annotated[tuple[Network, ...], BeforeValidator(_as_list)] = ()
    spool: Annotated[Size, Field(ge=2**20)] = 10**9
    frame_bytes: int | None = None
    sync_marker: bool = False
    derandomize: bool = False
    parity_bytes: int = 0
    no_crc: bool = False
    insert_bytes: int = 0
    control_field: bool | None = None
    virtual_channel: Annotated[tuple[int, ...], BeforeValidator(_as_list)] = ()

    @model_validator(mode="before")
    @classmethod
    def _spelled_as_options(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return {str(key).replace("-", "_"): value for key, value in given.items()}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.listen is None) == (self.connect is None):
            raise ValueError("give either `listen` or `connect`")
        if self.connect and self.allow:
            raise ValueError("`allow` is for a link that listens")
        if self.connect and not self.address.port:
            raise ValueError("`connect` needs a port other than 0")
        self.to_framing()
        return self

    @property
    def address(self) -> Address:
        return Address.parse(self.listen or self.connect or "")

    def to_framing(self) -> Framing:
        same = "frame_bytes sync_marker derandomize parity_bytes insert_bytes control_field"
        return Framing(
            kind=self.framing,
            crc=not self.no_crc,
            virtual_channels=self.virtual_channel,
            **self.model_dump(include=set(same.split())),
        )


class LinksSettings(RootModel[dict[LinkName, LinkSettings]]):
    """The `links:` section of the settings."""

    root: dict[LinkName, LinkSettings] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _ports_differ(self) -> Self:
        names: dict[str, str] = {}
        for name, each in self.root.items():
            if each.listen and each.address.port and names.setdefault(each.listen, name) != name:
                raise ValueError(f"{names[each.listen]} and {name} both listen on {each.listen}")
        return self


class LinkStatus(BaseModel):
    """What a link reports. Its counts run from `started`, and its times are of its own clock."""

    name: LinkName
    vehicle: Vehicle
    connected: bool
    running: bool = True
    """False once it has stopped, or has not been heard from for 15 s."""
    since: Count
    """When it last connected or lost its connection."""
    address: Text
    """Where it listens, or what it connects to."""
    peer: Text | None = None
    framing: FramingKind
    stream: Stream
    uplink: bool = False
    """Whether it takes commands."""
    problem: Text | None = None
    bytes: Count = 0
    frames: Count = 0
    bad_frames: Count = 0
    lost_frames: Count = 0
    """Those that the frame counts show to be missing. The bad ones are among them."""
    packets: Count = 0
    cut_packets: Count = 0
    skipped_bytes: Count = 0
    bytes_per_s: Rate = 0
    frames_per_s: Rate = 0
    packets_per_s: Rate = 0
    spooled_bytes: Count = 0
    """What it has received, and the broker has not confirmed yet."""
    dropped_bytes: Count = 0
    """What came by UDP while the spool was full."""
    connections: Count = 0
    refused_peers: Count = 0
    commands: Count = 0
    last_data: Count | None = None
    started: Count
    time: Count
    instance: Annotated[str, Field(pattern=r"^[0-9a-f]{1,32}$")]
    """New with each start. Commands are addressed to it."""


class LinkProfile(BaseModel):
    """Ingest's answer to a status: what the link needs to know of the vehicle's definition."""

    definition: Literal["xtce", "fprime"] | None = None
    frame_bytes: int | None = None
    spacecraft: int | None = None
    file_apid: int | None = 3
    """The APID of F Prime's file packets, or None if the vehicle has an XTCE."""
    descriptor_bytes: int | None = None


class Uplink(BaseModel):
    """A command on its way from ingest to one link."""

    id: str
    packet: str
    """The F Prime packet, in hex."""
    apid: int
    spacecraft: int
    deadline: int
    """By the link's clock. After it, the command must not go out."""


class Uplinked(BaseModel):
    """What a link did with a command."""

    id: Annotated[str, Field(max_length=200)]
    refusal: Text | None = None


class LinkReport(BaseModel):
    """A message of `downrange.links`. Its routing key is the vehicle."""

    status: LinkStatus | None = None
    command: Uplinked | None = None


class ForgetLink(Strict):
    vehicle: Vehicle
    name: LinkName
