"""Runs: named spans of one vehicle, each with a zero time and notes."""

import uuid
from typing import Annotated, Any, NotRequired, Self

from pydantic import BaseModel, Field, model_validator
from typing_extensions import TypedDict

from downrange.messages import RunName, Time, Vehicle
from downrange_formats.errors import quote
from downrange_formats.times import format_time
from downrange_runtime.errors import RefusedError
from downrange_runtime.validation import Strict

MAX_RUNS, MAX_NOTES_CHARS = 10_000, 4_000
Notes = Annotated[str, Field(max_length=MAX_NOTES_CHARS)]


class Run(BaseModel):
    vehicle: int
    name: str
    begin: int
    end: int
    zero: int
    """The time that elapsed time counts from. It may lie outside the span."""
    notes: str

    def narrowed(self, begin: int | None, end: int | None) -> tuple[int, int]:
        """Its span, or a part of it. So nothing that names a run can reach outside it."""
        for edge, time in ("begin", begin), ("end", end):
            if time is not None and not self.begin <= time <= self.end:
                raise RefusedError(
                    f"The {edge} {format_time(time)} lies outside the run {quote(self.name, 100)}, "
                    f"which lasts from {format_time(self.begin)} to {format_time(self.end)}.",
                    code="invalid",
                )
        return self.begin if begin is None else begin, self.end if end is None else end


class Runs(BaseModel):
    runs: list[Run]


class OfRun(Strict):
    vehicle: Vehicle
    name: RunName


class AddRun(OfRun):
    """Adding the very same run again changes nothing."""

    begin: Time
    end: Time
    zero: Time | None = None
    """By default its begin."""
    notes: Notes = ""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.end <= self.begin:
            raise ValueError("end must be after begin")
        return self


class EditRun(OfRun):
    """Sent again with its id, it gets the same answer."""

    id: Annotated[str, Field(pattern=r"^[\w-]{1,64}$")] = Field(
        default_factory=lambda: uuid.uuid4().hex
    )


class ChangeRun(EditRun):
    """What is left out stays as it is."""

    new_name: RunName | None = None
    begin: Time | None = None
    end: Time | None = None
    zero: Time | None = None
    notes: Notes | None = None

    @property
    def changes(self) -> dict[str, Any]:
        given = self.model_dump(include={"begin", "end", "zero", "notes"}, exclude_none=True)
        return given | {"name": self.new_name or self.name}


class ChannelStats(TypedDict):
    name: str
    units: Any
    count: int | None
    """Of the samples that begin in the run. Null if retention has removed some."""
    numbers: int | None
    """How many of them are finite numbers. `min`, `max` and `mean` are of those alone."""
    min: int | float | None
    max: int | float | None
    mean: float | None
    exact: bool
    """False if the figures come from the means of minutes, which is all that retention left."""


class RunStats(TypedDict):
    run: dict[str, Any]
    begin: int
    end: int
    channels: list[ChannelStats]
    warnings: NotRequired[list[str]]
