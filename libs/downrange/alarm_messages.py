"""Limits, alarms and current values: the requests, the answers and the events."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, Field, FiniteFloat, model_validator
from typing_extensions import TypedDict

from downrange.messages import ChannelName, Duration, Vehicle
from downrange_formats.limits import INTERNAL, MAX_PERSISTENCE
from downrange_runtime.validation import Strict

Level = Literal["watch", "warning", "distress", "critical", "severe"]
Kind = Literal["limit", "event", "stale", "link", "unchecked", "pass"]
Change = Literal[
    "raised", "worse", "recovered", "again", "extended", "acknowledged", "shelved", "unshelved"
]
_YEAR_US = 366 * 86_400 * 10**6


def _not_reserved(name: str) -> str:
    if name in INTERNAL:
        raise ValueError(f"{name} is reserved, and can have no limits")
    return name


LimitedChannel = Annotated[ChannelName, AfterValidator(_not_reserved)]
Name = Annotated[str, Field(min_length=1, max_length=256)]
Count = Annotated[int, Field(ge=1, le=MAX_PERSISTENCE)]
Wait = Annotated[Duration, Field(gt=0, le=_YEAR_US)]


class Bounds(Strict):
    """The values that do not raise a level. Both bounds are among them, and one may be open."""

    low: FiniteFloat | None = None
    high: FiniteFloat | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.low is None and self.high is None:
            raise ValueError("give low, high or both")
        if self.low is not None and self.high is not None and self.low > self.high:
            raise ValueError(f"low ({self.low:g}) is above high ({self.high:g})")
        return self


class _Signed(Strict):
    vehicle: Vehicle
    by: Name | None = None
    """Who asks, over the bus. Through the gateway it is always the token's name."""


class ChannelLimits(Strict):
    """Ranges or states replace all of the definition's. Without either, those stay."""

    channel: LimitedChannel
    ranges: dict[Level, Bounds] = Field(default_factory=dict)
    states: dict[Name, Level] = Field(default_factory=dict, max_length=1_000)
    """The level of each text, or of `true` or `false`. Every other one is normal."""
    persistence: Count | None = None
    """So many violations in a row raise the alarm."""
    recovery: Count | None = None
    """So many good values in a row end it."""
    stale: Level | None = None
    """Raise an alarm of this level while the channel is stale."""
    stale_after: Wait | None = None

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if not any(value for name, value in self if name != "channel"):
            raise ValueError("give a range, a state, a persistence or a level for staleness")
        return self


class SetLimits(_Signed):
    limits: Annotated[list[ChannelLimits], Field(min_length=1, max_length=10_000)]


class ClearLimits(_Signed):
    channel: LimitedChannel


class ClearLinkLimit(_Signed):
    link: Name


class SetLinkLimit(ClearLinkLimit):
    level: Level = "warning"
    after: Annotated[Duration, Field(ge=0, le=_YEAR_US)] = 0
    """How long the link may be down."""


class OnAlarm(_Signed):
    id: Annotated[int, Field(ge=1, lt=2**53)]
    comment: Annotated[str, Field(max_length=2_000)] | None = None


class Acknowledge(OnAlarm):
    level: Level | None = None
    """The level that you saw. The request is refused if the alarm has become worse since."""


class Shelve(OnAlarm):
    duration: Wait


class CatchUp(Strict):
    vehicles: list[Vehicle]


class Action(BaseModel):
    at: int
    action: Literal["acknowledged", "shelved", "unshelved"]
    by: str
    comment: str | None


class Alarm(BaseModel):
    id: int
    """It counts the vehicle's alarms."""
    vehicle: int
    kind: Kind
    channel: str
    """For an event, its name. For a link, the link's."""
    level: Level
    """The worst so far."""
    active: bool
    acknowledged: bool
    recorded: bool
    open: bool
    beg: int
    end: int | None
    """When it last recovered. None while it is active."""
    worst: Any
    worst_at: int
    excursions: int
    spans: list[tuple[int, int]]
    """The first and the last violating sample of each of the latest excursions."""
    raised_at: int
    closed_at: int | None
    acknowledged_by: str | None
    acknowledged_at: int | None
    comment: str | None
    shelved: bool
    shelved_until: int | None
    actions: list[Action]
    """The latest things that people did, also those that a worse level has undone."""


class AlarmEvent(Alarm):
    """The data of `alarm.raised`, `alarm.changed` and `alarm.closed`."""

    change: Change


class Alarms(BaseModel):
    alarms: list[Alarm]
    more: bool
    """Whether the limit left some out."""
    checked: bool
    """False if some stored data has not been checked yet, so that alarms may be missing."""


class Range(TypedDict):
    """A value outside it raises the level, or with `inside`, a value inside it."""

    level: str
    low: float | None
    high: float | None
    low_inclusive: bool
    high_inclusive: bool
    inside: bool


class Limits(TypedDict):
    channel: str
    source: Literal["definition", "user"]
    ranges: list[Range]
    """Those that hold now, in the context that the current values make."""
    states: dict[str, str]
    other_states: str | None
    """The level of a text that is not among `states`."""
    simple: bool
    """Whether `ranges` and `states` alone give the level of any value."""
    rules: list[str]
    """All of it in words, with contexts, conditions and rates of change."""
    persistence: int
    recovery: int
    stale: Level | None
    stale_after: int | None
    set_by: str | None
    set_at: int | None


class LinkLimit(TypedDict):
    link: str
    level: Level
    after: int
    set_by: str
    set_at: int


class AllLimits(TypedDict):
    limits: list[Limits]
    links: list[LinkLimit]
    warnings: list[str]
    """The definition's alarms that cannot be evaluated."""


class LimitsChanged(TypedDict):
    warnings: list[str]


class Current(TypedDict):
    """Bytes, NaN and infinities are text, and the entry then also has a `type`, as a sample has."""

    name: str
    beg: int
    end: int
    val: Any
    units: str | None
    level: Level | Literal["normal"] | None
    valid: bool
    stale: bool
    stale_after: int
    """It is stale once it has been silent for so long."""
    silent: int
    """How long it has been silent."""


class Latest(TypedDict):
    channels: list[Current]
