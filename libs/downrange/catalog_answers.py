"""The catalog's answers, which callers index as dicts.

Each `…Fields` has the keys of the model of that name in `catalog_messages` or `pass_messages`,
which explains them. A test holds the two equal.
"""

from typing import Any, NotRequired

from typing_extensions import TypedDict

from downrange.catalog_messages import Ending, State
from downrange.pass_messages import PassState


class ProductFields(TypedDict):
    vehicle: int
    file: str
    directory: str
    id: int
    priority: int
    time: int
    size: int
    state: State
    sent_bytes: int


class RejectedFields(TypedDict):
    vehicle: int
    file: str
    directory: str
    reason: str


class ProgressFields(TypedDict):
    vehicle: int
    transmission: str
    products: int
    bytes: int
    total_bytes: int
    file: str | None
    ending: Ending | None
    reason: str | None
    code: str | None


class SummaryFields(TypedDict):
    vehicle: int
    built: bool
    directories: list[str]
    products: int
    pending: int
    pending_bytes: int
    rejected: int
    sending: ProgressFields | None
    paused: str | None
    listed: int | None


class PassReportFields(TypedDict):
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
    predicted: int
    actual: int
    products: int
    bins: list["BinVolumeFields"]
    station: str
    live: bool
    files: int
    telemetry: dict[str, Any] | None
    commands: list[dict[str, Any]]


class UnplannedFields(TypedDict):
    file: str | None
    size: int | None
    bytes: int
    time: int
    stored: bool


class BinVolumeFields(TypedDict):
    bin: int
    name: str
    predicted: int
    actual: int


class IngestedFields(TypedDict):
    vehicle: int
    file: str
    channels: list[str]
    samples: int
    beg: int | None
    end: int | None
    revisions: dict[str, int]
    problem: str | None


class StoredFields(TypedDict):
    path: str
    size: int


class WhereaboutsFields(TypedDict):
    vehicle: int
    file: str
    on_board: ProductFields | None
    stored: StoredFields | None
    ingested: IngestedFields | None
    removed: bool


class Transmitted(ProgressFields):
    """A transmission's progress. Once it is followed, with the files that it has sent, in order."""

    sent: NotRequired[list[str]]


class Stopped(TypedDict):
    stopped: Transmitted | None


class ListedProduct(ProductFields):
    key: NotRequired[str]


class ProductPage(TypedDict):
    """`next` is the `after` of the next page, if there may be one."""

    products: list[ListedProduct]
    next: dict[str, int | str] | None


class RejectedPage(TypedDict):
    rejected: list[RejectedFields]
    next: list[str] | None


class ProductList(TypedDict):
    products: list[ListedProduct]
    rejected: list[RejectedFields]


class WrittenListing(TypedDict):
    entries: int
    products: list[ProductFields]


class Passes(TypedDict):
    """`unplanned` are the latest hundred files that came outside any pass, if any did."""

    passes: list[PassReportFields]
    unplanned: NotRequired[list[UnplannedFields]]


class BuiltVehicles(TypedDict):
    vehicles: list[int]


class Pong(TypedDict):
    key: int
