"""The `retention:` section of the settings, and which intervals it makes due."""

from dataclasses import dataclass
from typing import Literal

from pydantic import Field

from downrange.messages import Duration, Vehicle
from downrange_runtime.validation import Strict

Stage = Literal["rows", "partly retired", "retired", "expiring", "expired"]


class Ages(Strict):
    """Unset is for ever. Age counts from the later of the data's time and its last change."""

    packets: Duration | None = None
    """After so long the raw packets go."""
    rows: Duration | None = None
    """After so long the samples lie in the archive alone, and no answer changes."""
    samples: Duration | None = None
    """After so long only means of a minute and longer are left."""


class RetentionSettings(Ages):
    vehicles: dict[Vehicle, Ages] = Field({})
    """What is not given for a vehicle is as for all. Null keeps its data for ever."""

    def of(self, vehicle: int) -> Ages:
        own = self.vehicles.get(vehicle, Ages()).model_dump(exclude_unset=True)
        return Ages(**self.model_dump(exclude={"vehicles"}) | own)


@dataclass(frozen=True, slots=True)
class Aging:
    """An interval, as retention sees it."""

    index: int
    revision: int
    end: int
    last: int
    """The time of its latest data."""
    changed: int
    stage: Stage
    is_fresh: bool

    def due(self, ages: Ages, now: int) -> Literal["retire", "expire"] | None:
        if self.stage == "expired":
            return None
        # Writes to it will be refused, so the whole of it must be past.
        if self.stage == "expiring" or _is_over(ages.samples, now - max(self.end, self.changed)):
            return "expire"
        if self.stage == "retired":
            return None
        # Once it has been built anew, the archive holds the old copy and the new.
        is_doubled = self.stage == "partly retired" and self.is_fresh
        return (
            "retire"
            if is_doubled or _is_over(ages.rows, now - max(self.last, self.changed))
            else None
        )


def _is_over(limit: int | None, age: int) -> bool:
    return limit is not None and age >= limit
