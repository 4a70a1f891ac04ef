"""Reprocessing, deleting, renaming and retention: the requests, and their jobs."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, Field, model_validator

from downrange.archive_messages import Id, new_id
from downrange.messages import ChannelName, Span, Time, Vehicle
from downrange_formats.limits import INTERNAL, SCHEMA
from downrange_runtime.validation import Strict

MAX_NAMED_CHANNELS, MAX_LISTED_CHANNELS = 1_000, 5_000
Kind = Literal["reprocess", "delete", "rename", "delete_vehicle", "retention"]


class OfVehicle(Strict):
    vehicle: Vehicle


class OfDefinition(OfVehicle):
    version: Annotated[str, Field(pattern=r"^[0-9a-f]{1,64}$")]


class OfJob(OfVehicle):
    job: Id


class Start(OfVehicle):
    """Sent again with its id, it starts no second job."""

    job: Id = Field(default_factory=new_id)
    dry_run: bool = False
    """Only say what would change."""
    by: Annotated[str, Field(max_length=200)] | None = None
    """Who asks. Through a gateway, the token's name counts instead."""


class Reprocess(Start, Span):
    """The range is in packet time, or in reception time for packets that have none."""


class DeleteSamples(Start, Span):
    """Those that begin in the range. Without channels: of all, with the log and the packets."""

    channels: Annotated[list[ChannelName], Field(max_length=MAX_NAMED_CHANNELS)] = Field([])

    @model_validator(mode="after")
    def _names_something(self) -> Self:
        if not self.channels and self.begin is None and self.end is None and not self.run:
            raise ValueError("name channels or a range; `vehicles delete` deletes a whole vehicle")
        if SCHEMA in self.channels:
            raise ValueError(f"{SCHEMA} goes with the channels that it describes")
        return self


class RenameChannel(Start):
    channel: ChannelName
    to: ChannelName
    merge: bool = False
    """Allow `to` to be a channel that exists. It then has the samples of both."""

    @model_validator(mode="after")
    def _are_two_channels(self) -> Self:
        if self.channel == self.to:
            raise ValueError("the new name is the old one")
        if INTERNAL & {self.channel, self.to}:
            raise ValueError("names that start with '_' are reserved")
        return self


class ApplyRetention(Strict):
    vehicle: Vehicle | None = None
    """Unset, all vehicles."""


class AmendAlarms(OfVehicle):
    """Samples of these channels, or of any, were removed or changed in the range."""

    channels: list[str] = Field([])
    begin: Time
    end: Time
    is_deleted: bool = False
    """Only then do live alarms go too. They record what operators were told at the time."""
    gone: list[str] = Field([])
    """Channels that were deleted whole. Their limits go."""
    to: str | None = None
    """The one channel's new name."""


class Change(BaseModel):
    name: str
    removed: int = 0
    added: int = 0


class Mending(BaseModel):
    """A job of ingest's. It goes on after a kill, on any replica."""

    job: str
    vehicle: int
    kind: Kind
    state: Literal["running", "done", "failed", "cancelled"] = "running"
    dry_run: bool = False
    by: str | None = None
    """The token that asked for it, or else the user whom the request named."""
    created: int
    ended: int | None = None
    channels: list[str] = []
    to: str | None = None
    begin: int | None = None
    end: int | None = None
    definition: str | None = None
    progress: float = 0
    """From 0 to 1."""
    removed: int = 0
    added: int = 0
    packets: int = 0
    """Those that were decoded again, or else removed."""
    retired: int = 0
    """Samples whose rows went, and that lie in the archive alone."""
    changed: list[Change] = []
    """The first 5,000 channels."""
    warnings: list[str] = []
    waiting_for: str | None = None
    """A service that has yet to follow, and does not answer."""
    error: str | None = None

    @property
    def is_active(self) -> bool:
        return self.state == "running"


class Mendings(BaseModel):
    jobs: list[Mending]


class Stage(BaseModel):
    bytes: int
    """Of its documents, before MongoDB compresses them, and without indexes."""
    freed: int = 0
    """What applying the settings now would free of that."""


class Usage(BaseModel):
    vehicle: int
    settings: dict[str, int | None]
    """After how many µs `packets`, `rows` and `samples` go. Null is never."""
    packets: Stage
    rows: Stage
    archive: Stage
    means: Stage
    """Those of a minute and longer, and long samples. They always stay."""
    intervals: dict[str, int]
    """How many are in `rows`, `retired` to the archive, and `expired`."""


class Usages(BaseModel):
    vehicles: list[Usage]


class Definition(BaseModel):
    version: str
    at: int
    """When the vehicle first had it."""
    current: bool
    options: dict[str, Any]


class Definitions(BaseModel):
    definitions: list[Definition]


class DefinitionFile(Definition):
    xtce: str
    """The file, gzipped and in base64."""
