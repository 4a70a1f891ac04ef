"""The telemetry messages: what is sent to ingest, what it answers and what it announces."""

import re
import uuid
from datetime import datetime
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Self

from pydantic import (
    AfterValidator,
    Base64Bytes,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictBool,
    StrictInt,
    model_validator,
)

from downrange_formats.limits import MAX_VEHICLE, check_channel_name
from downrange_formats.times import format_time, is_moment, parse_duration, parse_time, to_datetime
from downrange_runtime.commands import Caller, Referring
from downrange_runtime.validation import Strict

if TYPE_CHECKING:
    from downrange.run_messages import Run

ARROW = "application/vnd.apache.arrow.stream"
CCSDS = "application/x-ccsds"
REALTIME, DUMP = "realtime", "dump"
WARNING, ANSWERS_LOG = "Downrange-Warning", "downrange.answers"
"""The header by which an answer says what it lacks, and the logger that the client gives that."""


def _checked_name(name: str) -> str:
    check_channel_name(name)
    return name


def _checked_run(name: str) -> str:
    # It is one step of a URL's path, and a browser resolves the steps `.` and `..` away.
    if "/" in name or not name.isprintable() or name != name.strip() or not name.strip("."):
        raise ValueError(
            "a run's name has no slash and no control character, does not begin or end with a "
            "space, and is more than dots"
        )
    return name


Vehicle = Annotated[int, Field(ge=0, le=MAX_VEHICLE)]
RunName = Annotated[str, Field(min_length=1, max_length=100), AfterValidator(_checked_run)]
Stream = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,64}$")]
ChannelName = Annotated[str, AfterValidator(_checked_name)]
Time = Annotated[StrictInt, BeforeValidator(parse_time, json_schema_input_type=int | str)]
Duration = Annotated[StrictInt, BeforeValidator(parse_duration, json_schema_input_type=int | str)]


class Sample(NamedTuple):
    """A value from `beg` up to `end`, in microseconds since 1970. Ingest infers a missing end."""

    beg: int
    val: Any
    end: int | None = None

    @property
    def time(self) -> datetime:
        """`beg` as a `datetime` in UTC. To publish, `beg` and `end` may be given as such too."""
        return to_datetime(self.beg)


class JsonSample(Strict):
    beg: int
    end: int | None = None
    val: Any
    type: Literal["bytes", "float"] | None = None
    """Marks a text that stands for bytes, in base64, or for NaN or an infinity."""


class JsonTelemetry(Strict):
    """Samples as JSON, by channel. It describes the form; the services read it by faster means."""

    channels: dict[ChannelName, list[JsonSample]]


class Times(Strict):
    begin: Time | None = None
    end: Time | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.begin is not None and self.end is not None and self.end < self.begin:
            raise ValueError("end is before begin")
        return self


class Span(Times, Referring):
    """Handlers and routes never see a `run`: it has become `begin` and `end` by then."""

    run: Annotated[RunName | None, Field(exclude_if=lambda given: given is None)] = None
    """The span of this run of the vehicle. `begin` and `end` may narrow it."""

    def within(self, run: "Run") -> Self:
        begin, end = run.narrowed(self.begin, self.end)
        return self.model_copy(update={"begin": begin, "end": end, "run": None})

    async def resolved(self, caller: Caller) -> Self:
        from downrange.commands import runs

        if self.run is None:
            return self
        return self.within(await caller.ask(runs.GET, vehicle=vars(self)["vehicle"], name=self.run))


class Replace(Strict):
    """Stored samples of the message's channels that begin in this range give way, once per id."""

    begin: Time
    end: Time
    id: Annotated[str, Field(min_length=1, max_length=200)] = Field(
        default_factory=lambda: uuid.uuid4().hex
    )
    apids: Annotated[
        str | None,
        Field(
            pattern=r"^[0-9]{1,4}(,[0-9]{1,4})*$",
            max_length=10_240,
            exclude_if=lambda given: not given,
        ),
    ] = None
    """As `1,5`. The message puts back what all other APIDs' packets gave, so those can still be
    reprocessed."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.end <= self.begin:
            raise ValueError("end must be after begin")
        return self


_LEADING_COUNT = re.compile(r"^\d[\d,]{0,24}(?= )")


class Receipt(BaseModel):
    """Ingest's answer, after the commit."""

    stored: int = 0
    duplicates: int = 0
    removed: int = 0
    packets: dict[str, Any] | None = None
    warnings: list[str] = []

    def __add__(self, other: "Receipt") -> "Receipt":
        return Receipt(
            stored=self.stored + other.stored,
            duplicates=self.duplicates + other.duplicates,
            removed=self.removed + other.removed,
            warnings=_summed([*self.warnings, *other.warnings]),
        )


def _summed(warnings: list[str]) -> list[str]:
    """One of each kind. Those that begin with a count add up, and of the others the first stays."""
    firsts: dict[str, str] = {}
    counts: dict[str, int] = {}
    for text in warnings:
        kind = re.sub(r"(APID \d+)|\d[\d,]*", r"\1", text)
        firsts.setdefault(kind, text)
        if match := _LEADING_COUNT.match(text):
            counts[kind] = counts.get(kind, 0) + int(match[0].replace(",", ""))
    return [_LEADING_COUNT.sub(f"{counts.get(kind, 0):,}", text) for kind, text in firsts.items()]


class ChannelSchema(BaseModel):
    """A value of `_schema`. Keys of the user's own are kept."""

    model_config = ConfigDict(extra="allow")

    channelName: ChannelName
    type: str | None = None
    units: str | None = None
    description: str | None = None
    merge: StrictBool | None = None
    period: Annotated[Duration, Field(gt=0)] | None = None


class Notification(BaseModel):
    """A value of `_notification`."""

    model_config = ConfigDict(extra="allow")

    severity: str = "info"
    source: str = "operator"
    text: str


def _as_text(time: Any) -> Any:
    return format_time(parse_time(time)) if is_moment(time) else time


class PacketOptions(Strict):
    """How to find a packet's time and where a packet starts; see `docs/packets.md`."""

    time: str | None = None
    epoch: Annotated[str | None, BeforeValidator(_as_text)] = None
    time_scale: Literal["utc", "tai", "gps"] | None = None
    root: str | None = None
    prefix_bytes: Annotated[int, Field(ge=0, le=65_536)] = 0
    reception_time: Annotated[bool, Field(exclude_if=lambda given: not given)] = False
    """A packet that has no clock takes the time of its reception."""
    raw_counts: Annotated[bool, Field(exclude_if=lambda given: not given)] = False
    """Store `NAME.raw` beside each calibrated `NAME`."""
    checksum: Annotated[
        Literal["crc16", "crc32"] | None, Field(exclude_if=lambda given: not given)
    ] = None
    """A packet whose last bytes are not this checksum of the others gives no samples."""
    ignore_sequence_flags: Annotated[bool, Field(exclude_if=lambda given: not given)] = False
    """Take no packet for a segment."""


class RegisterXtce(Strict):
    vehicle: Vehicle
    xtce: Base64Bytes
    """The file, plain or gzipped. It may also be a zip of XTCE files, or an F Prime dictionary."""
    options: PacketOptions = PacketOptions()


class NameVehicle(Strict):
    vehicle: Vehicle
    name: Annotated[str, Field(min_length=1, max_length=256)]


class Settle(Strict):
    vehicle: Vehicle


class PacketSamples(Span):
    channels: list[str]
    except_apids: list[Annotated[int, Field(ge=0, le=2047)]] = Field([])


class SpareSamples(PacketSamples):
    vehicle: Vehicle


class TrimJournal(Strict):
    positions: dict[Vehicle, Annotated[int, Field(ge=0, lt=2**63)]]
    """For each vehicle, the last commit whose samples have been checked against their limits."""


class IntervalRevision(BaseModel):
    index: int
    revision: int
    first: int
    """The earliest `beg` that changed in it."""


class TelemetryStored(BaseModel):
    """The data of `telemetry.stored`: what a reader that keeps copies must fetch again."""

    vehicle: int
    stream: str
    channels: list[str]
    beg: int
    end: int
    stored: int
    duplicates: int
    removed: int
    lateness: int
    """How far a sample lies before those that its channel got last, at most."""
    intervals: list[IntervalRevision]


class TelemetryRejected(BaseModel):
    """The data of `telemetry.rejected`."""

    vehicle: int | None
    routing_key: str
    message_id: str | None
    reason: str
    code: str
