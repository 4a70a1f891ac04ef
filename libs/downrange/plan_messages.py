"""The planner's commands and events."""

import re
import uuid
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Base64Bytes, BaseModel, BeforeValidator, Field, model_validator

from downrange.messages import Vehicle
from downrange_buckets.plan import MAX_AMOUNT, MAX_BINS
from downrange_formats.plans.packing import MAX_PLAN_BYTES
from downrange_formats.plans.units import parse_rate, parse_volume
from downrange_runtime.validation import Strict

PART_BYTES = 4 * 2**20
MAX_PARTS = MAX_PLAN_BYTES // PART_BYTES + 1

_NAME = re.compile(r"(?!\.\.?$)[^/\x00-\x1f\x7f]{1,200}")


def _checked_name(name: str) -> str:
    if not _NAME.fullmatch(name) or not name.strip():
        raise ValueError("a plan's name has 1 to 200 characters, no slash and no control character")
    return name


def _with_unit(parse: Callable[[str], Any]) -> BeforeValidator:
    return BeforeValidator(lambda value: float(parse(value)) if isinstance(value, str) else value)


def _id_if_it_is(given: Any) -> Any:
    return int(given) if isinstance(given, str) and re.fullmatch("-?[0-9]{1,18}", given) else given


_Id = Annotated[int, Field(gt=-(2**63), lt=2**63)]
_Label = Annotated[str, Field(min_length=1, max_length=200)]
PlanName = Annotated[str, AfterValidator(_checked_name)]
Revision = Annotated[int, Field(ge=1, le=2**31)]
RequestId = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,64}$")]
Speed = Annotated[float, Field(ge=1e-6, le=1e12)]
_Amount = Annotated[float, Field(ge=0, le=MAX_AMOUNT)]


class PlanOptions(Strict):
    """Settings that beat the plan's own."""

    bins: Annotated[int, Field(ge=1, le=MAX_BINS)] | None = None
    max_volume: Annotated[_Amount, _with_unit(parse_volume)] | None = None
    data_rate: Annotated[_Amount, _with_unit(parse_rate)] | None = None
    off: list[Annotated[_Id | _Label, BeforeValidator(_id_if_it_is)]] = []  # noqa: RUF012
    """The ids, names or stations of activities to switch off."""
    free_sent: bool | None = None
    """Whether data leaves the recorder as it is sent."""
    skip_unknown: bool = False
    """List an Aerie plan's activities of other subsystems under `not_run`, and do not refuse it."""
    pending: Annotated[list[_Amount], Field(max_length=MAX_BINS)] | None = None
    """Bits on board at the start, by bin. A submit takes the catalog's, unless they are given."""

    def stored(self) -> dict[str, Any]:
        unused = {
            "pending": not any(self.pending or ()),
            "free_sent": self.free_sent is None,
            "skip_unknown": not self.skip_unknown,
        }
        return self.model_dump(exclude={name for name, is_so in unused.items() if is_so})


class PlanRef(Strict):
    vehicle: Vehicle
    name: PlanName


class _Once(Strict):
    id: RequestId = Field(default_factory=lambda: uuid.uuid4().hex)
    """A command takes effect once for each id, however often it is delivered."""


class UploadPart(Strict):
    """The command `planner.upload`: a part of a file that is too large for one message."""

    id: RequestId
    index: Annotated[int, Field(ge=0, lt=MAX_PARTS)]
    data: Annotated[Base64Bytes, Field(max_length=PART_BYTES)]


class SubmitPlan(PlanRef, _Once):
    """The command `planner.submit`. The file, plain or gzipped, is `file` or has been uploaded."""

    file: Base64Bytes | None = None
    parts: Annotated[int, Field(ge=0, le=MAX_PARTS)] = 0
    options: PlanOptions = PlanOptions()

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.file is None) == (self.parts == 0):
            raise ValueError("give either `file` or `parts`")
        return self


class DeletePlan(PlanRef, _Once):
    """The command `planner.delete`: the plan and all its revisions."""


class PlayOptions(Strict):
    speed: Speed = 1
    revision: Revision | None = None
    live: bool = False
    """Follow the calendar: wait for a plan that starts later, and join one that has begun."""

    @model_validator(mode="after")
    def _at_the_clocks_speed(self) -> Self:
        if self.live and self.speed != 1:
            raise ValueError("a live play follows the calendar, and has no other speed")
        return self


class Replan(_Once):
    """The command `planner.replan`: a revision takes over the vehicle's live play."""

    vehicle: Vehicle
    name: PlanName | None = None
    """By default the plan that is playing."""
    revision: Revision | None = None


class PlayPlan(PlanRef, PlayOptions, _Once):
    """The command `planner.play`."""


class StopPlay(_Once):
    vehicle: Vehicle
    name: PlanName | None = None
    """Stop only if it is this plan that plays."""


class BinShare(BaseModel):
    bin: int
    rate: float
    volume: float


class Playback(BaseModel):
    """The data of the `playback.*` events."""

    vehicle: int
    plan: str
    revision: int
    play: str
    speed: float
    activity: int
    t: float
    """Seconds from the plan's start."""
    plan_time: int
    """The same instant in microseconds since 1970."""
    rate: float
    """The link's rate in bits a second of plan time."""
    bin: int | None
    bin_name: str | None
    volume: float
    """Bits that have gone down in this pass so far."""
    bins: list[BinShare]
    reason: Literal["goal", "plan_ended", "stopped"] | None = None
    live: bool = False
    """Whether the play follows the calendar. If not, it is a rehearsal."""
    wall_time: int | None = None
    """When this was due by the wall clock. After an outage it is told later."""
    replanned: bool = False
    """It was stopped because another play takes over."""
    continued: bool = False
    """That play goes on with this pass."""
    earlier: float = 0
    """Bits that went down in the play's earlier passes."""
    ahead: list[tuple[float, float]] = []
    """`t` and `volume` at each bend up to the pass's next event, and at that event."""
    name: str = ""
    """The pass's own name. This and the rest are only in `playback.started`."""
    planned: dict[int, float] = {}
    """Bits that the whole pass is to bring down, by bin."""
    bin_names: dict[int, str] = {}
    bin_count: int | None = None
    station: str = ""
    lasts: float | None = None
    """Seconds of the plan until the pass is to close."""
    joined: float | None = None
    """For how many seconds it had been open, if the play began in the middle of it."""
