"""A plan: bins, a link and activities. Volumes are bits, rates bit/s and times seconds."""

from collections.abc import Sequence
from dataclasses import dataclass

from downrange_buckets.exact import Number

MAX_ACTIVITIES = 2_000_000
MAX_BINS = 10_000
MAX_DEPTH = 64
MAX_SECONDS = 200 * 365 * 86_400
MAX_AMOUNT = 10**21
MIN_AMOUNT = 1e-12

CHANGE_RATE = "ChangeDataGenerationRate"
GENERATE = "GenerateData"
PLAYBACK = "PlaybackData"
DELETE = "DeleteData"
REPRIORITIZE = "ReprioritizeData"
SET_DATA_RATE = "SetDataRate"
SET_MAX_VOLUME = "SetMaxVolume"
TYPES = (CHANGE_RATE, GENERATE, PLAYBACK, DELETE, REPRIORITIZE, SET_DATA_RATE, SET_MAX_VOLUME)

DEFAULT_BINS = 2
DEFAULT_MAX_VOLUME = 10**10
DEFAULT_DATA_RATE = 10**4


@dataclass(frozen=True, slots=True)
class Bin:
    """A bin, or with `bins` a group of them. Bins are numbered in the order written, from 0."""

    name: str = ""
    maximum: Number | None = None
    bins: Sequence["Bin"] = ()
    initial: Number = 0
    """Unsent data that it holds when the plan starts."""


@dataclass(slots=True)
class Activity:
    id: int
    type: str
    offset: Number = 0
    anchor: int | None = None
    """The activity that `offset` counts from. None is the plan."""
    from_start: bool = True
    bin: int | str | None = None
    """A number or a name. None is bin 0, but for `SetMaxVolume` the whole recorder."""
    new_bin: int | str = 1
    rate: Number | None = None
    """Of a playback, the link's rate while it is open."""
    volume: Number | None = None
    duration: Number | None = None
    sent_only: bool = True
    enabled: bool = True
    name: str = ""
    spelling: str = ""
    """Its type as the file has it, for messages."""
    faults: Sequence[str] = ()
    """What its reader could not make sense of."""
    placed: bool = True
    """False if its reader could not tell when it starts."""
    station: str = ""
    left_out: str = ""
    """Why it is not `enabled`, if nobody switched it off."""


@dataclass(frozen=True, slots=True)
class Present:
    """An instant from which a run goes on with what is really on board."""

    t: float
    pending: Sequence[float] | None = None
    """Unsent bits by bin. None if nobody knows, so that the plan's own figures stand."""
    known_at: float | None = None
    """If `pending` is older than `t`, it lacks what the plan has generated since this time."""


@dataclass(frozen=True, slots=True)
class Plan:
    duration: Number
    activities: Sequence[Activity] = ()
    bins: Sequence[Bin] = (Bin(),) * DEFAULT_BINS
    max_volume: Number = DEFAULT_MAX_VOLUME
    data_rate: Number = DEFAULT_DATA_RATE
    name: str = ""
    start: int = 0
    """Microseconds since 1970."""
    free_sent: bool = False
    """Data leaves the recorder as it is sent, with no delete."""


@dataclass(frozen=True, slots=True)
class Problem:
    cause: str
    id: int | None = None
    type: str | None = None
    t: float | None = None
    """When the activity starts, if that can be told."""

    def __str__(self) -> str:
        if self.id is None:
            return self.cause
        when = "an unknown time" if self.t is None else f"{self.t:.15g} s"
        return f"activity {self.id} ({self.type}) at {when}: {self.cause}"


class PlanError(ValueError):
    """Everything that is wrong with a plan."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        super().__init__(problems)
        self.problems = list(problems)

    def __str__(self) -> str:
        return self.listing(len(self.problems))

    def listing(self, most: int) -> str:
        count = len(self.problems)
        lines = [f"the plan has {count:,} error{'s' * (count != 1)}:", *self.problems[:most]]
        lines += [f"and {count - most:,} more"] * (count > most)
        return "\n  ".join(map(str, lines))
