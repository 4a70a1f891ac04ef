"""The catalog's commands, its answers and its events."""

import uuid
from typing import Annotated, Literal

from pydantic import BaseModel, BeforeValidator, Field

from downrange.messages import Span, Time, Vehicle
from downrange_formats.link_rates import parse_rate
from downrange_formats.sizes import parse_size
from downrange_runtime.validation import Strict

MAX_UNSIGNED = 2**64 - 1
PAGE = 5_000
# With it a sender says that its packets may be lost or doubled, but never overtake each other.
IN_ORDER_HEADER = "in_order"
TRANSFER_HEADER = "transfer"

Unsigned = Annotated[int, Field(ge=0, le=MAX_UNSIGNED)]
State = Literal["pending", "partial", "sent"]
Ending = Literal["complete", "max_bytes", "stopped", "cleared", "refused", "failed"]
FileName = Annotated[str, Field(min_length=1, max_length=4096, pattern=r"^[^\x00]*$")]
TransmissionId = Annotated[str, Field(pattern=r"^[A-Za-z0-9_.:-]{1,100}$")]


def _new_id() -> str:
    return uuid.uuid4().hex


class ForVehicle(Strict):
    vehicle: Vehicle


class Ping(Strict):
    key: Unsigned = 0


class Filter(Span):
    ids: Annotated[tuple[Unsigned, ...], Field(max_length=1000)] = ()
    """Container ids. None means all."""
    max_priority: Unsigned | None = None

    def admits(self, container: int, priority: int, time: int) -> bool:
        return (
            (not self.ids or container in self.ids)
            and (self.max_priority is None or priority <= self.max_priority)
            and (self.begin is None or time >= self.begin)
            and (self.end is None or time < self.end)
        )


class StartOptions(Filter):
    max_bytes: Annotated[int, BeforeValidator(parse_size)] | None = None
    rate: Annotated[float, BeforeValidator(parse_rate)] | None = None
    remain_active: bool = False
    """With nothing left to send, wait for new products until a stop."""
    resume: bool = False
    """After a full quota has ended it, go on once there is room."""
    transmission: TransmissionId = Field(default_factory=_new_id)
    """A start that repeats an earlier one's id starts nothing."""


class Start(StartOptions, ForVehicle):
    pass


class Stop(ForVehicle):
    now: bool = False


class Follow(ForVehicle):
    """Answered when the transmission ends, or else after a moment."""

    transmission: TransmissionId
    skip: Annotated[int, Field(ge=0, lt=2**63)] = 0
    """How many of the sent files the asker has already."""


class Position(Strict):
    """A place in the downlink order."""

    priority: int
    time: int
    id: int
    file: str
    directory: str


class ListProducts(Filter, ForVehicle):
    after: Position | None = None
    limit: Annotated[int, Field(ge=1, le=PAGE)] = PAGE
    contains: Annotated[str, Field(max_length=256)] = ""
    """Text in the file's name, in any case."""
    states: tuple[State, ...] = ()
    """None means all."""
    keys: bool = False
    """Give each its `key`, which copies of a product share."""


class ListRejected(ForVehicle):
    after: tuple[str, str] | None = None
    """A directory and a file."""


class ListingOptions(Filter):
    priority: Annotated[int, Field(ge=0, lt=2**32)] = 0
    """Of the listing itself."""


class WriteListing(ListingOptions, ForVehicle):
    time: Annotated[Time, Field(ge=0, lt=(2**32 - 1) * 10**6)] | None = None
    """The listing's own time, by default now. Given, it makes the command safe to repeat."""


class ForFile(ForVehicle):
    file: FileName
    """A name, or a whole path where two directories hold that name."""


class SetPriority(ForFile):
    priority: Unsigned


class Product(BaseModel):
    """Also the data of the events about one product on board."""

    vehicle: int
    file: str
    directory: str
    id: int
    priority: int
    time: int
    size: int
    state: State
    sent_bytes: int


class Rejected(BaseModel):
    vehicle: int
    file: str
    directory: str
    reason: str


class Progress(BaseModel):
    """Also the data of `catalog.started`, `catalog.stopping` and `catalog.finished`."""

    vehicle: int
    transmission: str
    products: int = 0
    """Stored on the ground so far."""
    bytes: int = 0
    total_bytes: int = 0
    """What it will have sent if it runs to its end."""
    file: str | None = None
    ending: Ending | None = None
    reason: str | None = None
    """Why it ended as `refused` or `failed`."""
    code: str | None = None


class Summary(BaseModel):
    """Also the data of `catalog.built` and `catalog.cleared`."""

    vehicle: int
    built: bool = False
    directories: list[str] = []
    products: int = 0
    pending: int = 0
    pending_bytes: int = 0
    rejected: int = 0
    sending: Progress | None = None
    paused: str | None = None
    """Why the downlink waits for room in the store."""


class DirectoryRead(BaseModel):
    vehicle: int
    directory: str
    added: int
    removed: int
    rejected: int


class LimitReached(BaseModel):
    vehicle: int
    limit: Literal["max_directories", "max_files"]
    value: int
    left_out: int


class Trouble(BaseModel):
    """The data of `catalog.command_refused` and `catalog.state_unreadable`."""

    vehicle: int
    code: str
    reason: str


class Reception(BaseModel):
    """What the receiver has of a file: its answer to a packet, and the data of its events."""

    vehicle: int
    file: str | None
    size: int | None
    state: Literal["incomplete", "stored", "corrupt", "refused"]
    received: int = 0
    missing: list[tuple[int, int]] = []
    """The first thousand holes, each from an offset up to another."""
    path: str | None = None
    sha256: str | None = None
    id: int | None = None
    priority: int | None = None
    time: int | None = None
    reason: str | None = None
    code: str | None = None
    source: str | None = None
    """Its path on board, as `SendPartial` needs it."""
    destination: str | None = None


class PartialFiles(BaseModel):
    files: list[Reception]
