"""The backfiller's commands, its answers and the data of its events."""

import uuid
from typing import Annotated, Literal

from pydantic import BaseModel, Field

from downrange.messages import ChannelName, Span, Vehicle
from downrange_runtime.validation import Strict

Id = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,64}$")]
REPLAY = "replay"


def new_id() -> str:
    return uuid.uuid4().hex[:12]


class Rebuild(Span):
    """`backfiller.rebuild`. Sent again with its id, it starts no second job."""

    vehicle: Vehicle
    job: Id = Field(default_factory=new_id)


class CancelJob(Strict):
    job: Id


class Purge(Strict):
    vehicle: Vehicle


class SetAutomatic(Strict):
    """`backfiller.set_automatic`. Null leaves it to the settings again."""

    enabled: bool | None


class ArchiveCorrupt(Strict):
    """`backfiller.report_corrupt`, and the data of `archive.corrupt`."""

    vehicle: Vehicle
    index: Annotated[int, Field(ge=-(2**31), le=2**31)]
    cause: str


class Job(BaseModel):
    """A rebuild, and the data of `archive.job_finished`."""

    job: str
    vehicle: int
    begin: int | None
    end: int | None
    reason: Literal["request", "policy", "schedule", "realtime", "merge", "corrupt"]
    state: Literal["queued", "running", "done", "failed", "cancelled"] = "queued"
    created: int
    intervals: int
    rebuilt: int = 0
    samples: int = 0
    bytes: int = 0
    error: str | None = None

    @property
    def is_active(self) -> bool:
        return self.state in ("queued", "running")


class ArchiveRebuilt(BaseModel):
    """The data of `archive.rebuilt`. `job` is null where the realtime filler added to it."""

    vehicle: int
    index: int
    beg: int
    end: int
    revision: int
    samples: int
    bytes: int
    job: str | None


class StartReplay(Span):
    """`backfiller.start_replay`. No channels is all, and speed 0 is as fast as it can."""

    vehicle: Vehicle
    channels: tuple[ChannelName, ...] = ()
    speed: Annotated[float, Field(ge=0, le=10**9)] = 1
    replay: Id = Field(default_factory=new_id)


class SteerReplay(Strict):
    replay: Id
    action: Literal["pause", "resume", "stop"]


class Replay(BaseModel):
    """A replay, and the data of `replay.started` and `replay.finished`."""

    replay: str
    vehicle: int
    channels: list[str]
    begin: int
    end: int
    speed: float
    state: Literal["playing", "paused", "finished", "stopped", "failed"] = "playing"
    position: int
    """Every sample that begins before this time has been published."""
    samples: int = 0
    created: int

    @property
    def is_active(self) -> bool:
        return self.state in ("playing", "paused")
