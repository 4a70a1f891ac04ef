"""Which intervals the retention settings make due."""

from dataclasses import dataclass
from typing import Literal

from downrange_ingest.settings import Ages

Stage = Literal["rows", "partly retired", "retired", "expiring", "expired"]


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
