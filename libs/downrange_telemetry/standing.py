"""What a vehicle's document says of edits, retention and formulas. Each transaction has it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from bson import ObjectId

from downrange_formats.times import format_time
from downrange_runtime.database import Database, Document, Session
from downrange_telemetry.layout import INTERVAL_US, MINUTE_US, SHORT_US, Ints, Mask, whole_range

Span = tuple[int, int]


@dataclass(frozen=True, slots=True)
class Standing:
    edit: int = 0
    """The number of its last edit, which is the vehicle's revision then."""
    edited_at: int = 0
    """When its last delete or rename was asked for."""
    pending: Document | None = None
    """The `job`, `channels`, `begin` and `end` of that one, until it has been carried out."""
    deleted: bool = False
    """It was deleted whole, and has had nothing since. Its revision must never start again."""
    first_revision: int = 0
    """Of a new interval. A copy of one that was deleted must not pass for fresh."""
    expired: Sequence[Sequence[int]] = ()
    """The first and the last index of each run of intervals that have only means left."""
    formulas: ObjectId | None = None
    """New with each change of its derived channels, and None while it has none."""
    channels: int = 0
    """How many it has, before the transaction."""

    @classmethod
    def of(cls, document: Document) -> Self:
        return cls(**{name: document[name] for name in _FIELDS if name in document})

    @classmethod
    async def read(cls, database: Database, vehicle: int, session: Session | None = None) -> Self:
        with database.reporting_outages():
            found = await database["vehicles"].find_one({"veh": vehicle}, session=session)
        return cls.of(found or {})

    @property
    def expired_spans(self) -> list[Span]:
        return [(first * INTERVAL_US, (last + 1) * INTERVAL_US) for first, last in self.expired]

    @property
    def frozen_spans(self) -> list[Span]:
        """The minutes whose means have expired samples in them, and so cannot be made anew."""
        return [
            (begin // MINUTE_US * MINUTE_US, -(-(end + SHORT_US) // MINUTE_US) * MINUTE_US)
            for begin, end in self.expired_spans
        ]

    def warnings(self, begin: int | None, end: int | None) -> list[str]:
        """For an answer of single samples in this range."""
        begin, end = whole_range(begin, end)
        if not (
            spans := [each for each in self.expired_spans if each[0] < end and each[1] > begin]
        ):
            return []
        return [
            f"Retention has removed samples between {format_time(spans[0][0])} and "
            f"{format_time(spans[-1][1])}. Only means of a minute and longer, and samples of "
            "30 s and longer, are left of them."
        ]


_FIELDS = [each.name for each in fields(Standing)]


def meeting(spans: Sequence[Span], first: Ints, last: Ints) -> Mask:
    """Whether each range, with both its ends, meets one of the sorted spans."""
    if not spans:
        return np.zeros(len(first), bool)
    begins, ends = np.array(spans, np.int64).T
    place = np.minimum(np.searchsorted(ends, first, side="right"), len(ends) - 1)
    return np.asarray((ends[place] > first) & (begins[place] <= last))


def runs_of(indexes: set[int]) -> list[list[int]]:
    runs: list[list[int]] = []
    for index in sorted(indexes):
        if runs and runs[-1][1] == index - 1:
            runs[-1][1] = index
        else:
            runs.append([index, index])
    return runs


def indexes_in(runs: Sequence[Sequence[int]]) -> set[int]:
    return {index for first, last in runs for index in range(first, last + 1)}
