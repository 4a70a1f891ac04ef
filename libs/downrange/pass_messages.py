"""What joins a plan to the downlink, and a product to its telemetry."""

from bisect import bisect_right
from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import BaseModel, Field, model_validator

from downrange.catalog_messages import (
    FileName,
    ForVehicle,
    Product,
    Progress,
    State,
    TransmissionId,
    Unsigned,
)
from downrange.messages import Duration, Time, Vehicle
from downrange.plan_messages import PlanName, RequestId
from downrange_runtime.validation import Strict

MOST_PASSES = 10_000
MOST_LISTED, MOST_TABLE_BYTES = 50_000, 8 * 2**20
MOST_GAPS = MOST_UNPLANNED = 100
PassState = Literal["waiting", "sending", "paused", "open", "closed", "stopped", "missed"]
ENDED: tuple[PassState, ...] = "closed", "stopped", "missed"
_Count = Annotated[int, Field(ge=0, lt=2**53)]


def bin_of(priority: int, bins: Mapping[int, int]) -> int:
    """`bins` has the bin from each priority on, in rising order."""
    firsts = list(bins)
    place = bisect_right(firsts, priority)
    return bins[firsts[place - 1]] if place else 0


class Backlog(BaseModel):
    """The answer to `catalog.backlog`."""

    built: bool = False
    follows_plans: bool = True
    bins: dict[int, int] = {}
    """The bin from each priority on."""
    pending: list[int] = []
    """Bits that are still to be sent, by bin."""
    sending: Progress | None = None
    """Of the same instant."""
    listed: int | None = None
    """When the vehicle's list was loaded, if its directories are not here."""


class ListEntry(Strict):
    file: Annotated[str, Field(min_length=1, max_length=255, pattern=r"^[^\x00/]*$")]
    size: Annotated[int, Field(ge=0, lt=2**32)]
    priority: Unsigned = 0
    id: Unsigned = 0
    time: Time = 0
    state: State = "pending"


class LoadList(ForVehicle):
    """The command `catalog.load`: what a distant vehicle has on board. Give one of the two."""

    table: Annotated[str, Field(max_length=MOST_TABLE_BYTES)] | None = None
    """A CSV with the columns `file` and `size`, and perhaps `priority`, `id`, `time`, `state`."""
    products: Annotated[list[ListEntry], Field(max_length=MOST_LISTED)] | None = None
    listing_time: Time | None = None
    """The time of the downlinked listing that these are a part of."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.table is None) == (self.products is None):
            raise ValueError("give either `table` or `products`")
        return self


class Advance(Strict):
    """The command `catalog.advance`: a vehicle has news of a pass, or any may have room again."""

    vehicle: Vehicle | None = None


class HoldPlay(ForVehicle):
    """The command `catalog.hold`: the play is about to stop, so its pass must not run ahead."""

    play: RequestId


class PassQuery(Strict):
    plan: PlanName | None = None
    play: RequestId | None = None
    limit: Annotated[int, Field(ge=1, le=MOST_PASSES)] = 100
    """The newest so many."""
    skip: Annotated[int, Field(ge=0, lt=2**31)] = 0
    """Leave out so many of the newest, for the next page."""
    activity: Annotated[list[int], Field(max_length=1_000)] = []  # noqa: RUF012
    """Only the passes with these ids."""
    unplanned: bool | None = None
    """Whether to list what came outside any pass. By default, unless a plan or a play is named."""


class ListPasses(PassQuery, ForVehicle):
    """The command `catalog.passes`."""


class BinVolume(BaseModel):
    bin: int
    name: str
    predicted: int
    actual: int


class Gap(BaseModel):
    """Packets that the sequence counts of an APID show to be missing."""

    apid: int
    beg: Time
    end: Time
    """The times of the packets on either side."""
    first: int | None = None
    """The first missing count, if it is known."""
    missing: int
    recovered: int | None = 0
    """How many have come since. None for packets without a time, which cannot be told apart."""
    filled: bool = False


class Signal(BaseModel):
    """The telemetry of a pass."""

    first: Time | None = None
    last: Time | None = None
    """When the first and the last packet were received."""
    packets: _Count = 0
    lost_frames: _Count | None = None
    """None if no link counted them."""
    gap_count: _Count = 0
    gaps: Annotated[list[Gap], Field(max_length=MOST_GAPS)] = []
    """The first hundred."""


class CreditPass(ForVehicle):
    """The command `catalog.credit`: a recording that has just been imported is of this pass."""

    transmission: TransmissionId
    recording: RequestId
    """A recording counts once for each of these, such as a hash of its content."""
    took: Duration
    """How long ago the import began."""
    files: Annotated[list[FileName], Field(max_length=MOST_LISTED)] = []  # noqa: RUF012
    telemetry: Signal = Signal()


class Unplanned(BaseModel):
    """What came of a file outside any pass."""

    file: str | None
    size: int | None
    bytes: int
    time: int
    """When the last of it was received."""
    stored: bool


class CommandOutcome(BaseModel):
    moment: Literal["open", "close"]
    name: str
    state: str
    """That of the command's history, or `not_sent`."""
    detail: str | None = None


class PassReport(BaseModel):
    """Also the data of `catalog.pass_closed`. Volumes are bytes, and times are the plan's."""

    vehicle: int
    plan: str
    revision: int
    play: str
    activity: int
    name: str
    transmission: str
    beg: int
    end: int | None
    state: PassState
    reason: str | None
    """Why it is paused, or was ended early."""
    predicted: int
    actual: int
    products: int
    bins: list[BinVolume]
    station: str = ""
    live: bool = False
    files: int = 0
    """Those that are no products."""
    telemetry: Signal | None = None
    commands: list[CommandOutcome] = []


class Paused(BaseModel):
    """The data of `catalog.paused` and `catalog.unpaused`."""

    vehicle: int
    transmission: str
    time: int
    """When it paused: on the plan's clock in a pass."""
    reason: str


class Ingested(BaseModel):
    """What became of a product's records. Also the data of `catalog.product_ingested`."""

    vehicle: int
    file: str
    channels: list[str] = []
    samples: int = 0
    beg: int | None = None
    end: int | None = None
    revisions: dict[int, int] = {}
    """For each interval of the archive that has some of them, a revision that holds them."""
    problem: str | None = None
    """Why they are not telemetry."""


class Locate(Strict):
    """The command `catalog.locate`. Without a vehicle, all are searched."""

    file: FileName
    vehicle: Vehicle | None = None


class Stored(BaseModel):
    path: str
    size: int


class Whereabouts(BaseModel):
    """The answer to `catalog.locate`."""

    vehicle: int
    file: str
    on_board: Product | None = None
    stored: Stored | None = None
    ingested: Ingested | None = None
    removed: bool = False
    """It was stored, and has since been moved, replaced or deleted."""


class TracedInterval(BaseModel):
    index: int
    beg: int
    end: int
    stale: bool
    archived: bool
    """It was built with the product's samples, whatever has come since."""


class Trace(Whereabouts):
    stage: Literal["pending", "partial", "sent", "stored", "ingested", "archived"]
    intervals: list[TracedInterval] = []
