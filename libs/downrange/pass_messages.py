"""What joins a plan to the downlink, and a product to its telemetry."""

from bisect import bisect_right
from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import BaseModel, Field

from downrange.catalog_messages import FileName, ForVehicle, Product, Progress
from downrange.messages import Vehicle
from downrange.plan_messages import PlanName, RequestId
from downrange_runtime.validation import Strict

MOST_PASSES = 10_000
PassState = Literal["waiting", "sending", "paused", "closed"]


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


class ListPasses(PassQuery, ForVehicle):
    """The command `catalog.passes`."""


class BinVolume(BaseModel):
    bin: int
    name: str
    predicted: int
    actual: int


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
