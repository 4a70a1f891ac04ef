"""The archive's database, and the manifest that says which segments make up an interval."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from bson import ObjectId
from pymongo import IndexModel

from downrange_runtime.database import Document
from downrange_telemetry.archive.policy import Arrivals

DATABASE = "archive"
FORMAT_VERSION = 1
_WEEK_S = 7 * 86_400

COLLECTIONS = {
    "manifests": [IndexModel(["veh", "idx"], unique=True)],
    "times": [IndexModel(["veh", "idx", "part"])],
    "columns": [IndexModel(["veh", "chn", "idx"]), IndexModel(["veh", "idx", "part"])],
    "jobs": [
        IndexModel(["state", "served"]),
        IndexModel(["vehicle", "created"]),
        IndexModel("key", unique=True, sparse=True),
        IndexModel("ended", expireAfterSeconds=_WEEK_S),
    ],
    "replays": [IndexModel("state"), IndexModel("ended", expireAfterSeconds=_WEEK_S)],
    "state": [],
}


class Basis(NamedTuple):
    """What an interval is built from. It is stale when this differs from what it was built from."""

    revision: int
    warmup_revision: int
    """Of the interval before, if there are derived channels."""
    recipe: int


class Part(NamedTuple):
    """A window of an interval's time, written at once. Its segments carry its id."""

    id: int
    first: int
    last: int
    samples: int
    bytes: int
    segments: int
    groups: int
    weight: int
    heaviest: int
    """The weight of its heaviest channel, by which a reader bounds its memory."""


@dataclass(frozen=True, slots=True)
class Manifest:
    generation: int = 0
    basis: Basis | None = None
    """None if it was never built, or was purged."""
    seen: Basis | None = None
    """As `basis`, but a purge leaves it, so that only newer data starts a rebuild."""
    parts: list[Part] = field(default_factory=list)
    filling: bool = False
    """Whether it has the realtime filler's short segments."""
    corrupt: bool = False
    arrivals: Arrivals | None = None
    building_until: int = 0
    stamp: ObjectId | None = None
    """New with each switch. A generation comes again after an older backup is restored."""
    pinned: Sequence[int] = ()
    """The parts that are the only copy of some samples. Ingest keeps this list."""

    @classmethod
    def of(cls, document: Document) -> Self:
        basis, seen, arrivals = (document.get(name) for name in ("basis", "seen", "arrivals"))
        return cls(
            document.get("generation", 0),
            basis and Basis(*basis),
            seen and Basis(*seen),
            [Part(*each) for each in document.get("parts", ())],
            document.get("filling", False),
            document.get("corrupt", False),
            arrivals and Arrivals(**arrivals),
            document.get("building_until", 0),
            document.get("stamp"),
            document.get("pinned", ()),
        )
