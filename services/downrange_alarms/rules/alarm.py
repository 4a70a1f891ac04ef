"""An alarm as it is stored, and what can happen to it."""

import base64
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from downrange.alarm_messages import Kind

MOST_SPANS, MOST_ACTIONS = 100, 20
_SHOWN_CHARS = 500


class Worst(NamedTuple):
    level: int
    excess: float
    at: int
    value: Any


def shown(value: Any) -> Any:
    """A value as JSON and BSON both hold it, and short."""
    if isinstance(value, bytes):
        value = base64.b64encode(value[:_SHOWN_CHARS]).decode()
    elif isinstance(value, float) and not math.isfinite(value):
        return "NaN" if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    elif isinstance(value, int | float):
        return value if value < 2**63 else float(value)
    text = str(value)
    return text if len(text) <= _SHOWN_CHARS else text[:_SHOWN_CHARS] + "…"


@dataclass
class Alarm:
    id: int
    kind: Kind
    channel: str
    recorded: bool
    raised_at: int
    beg: int
    last: int
    """The time of its last violating sample."""
    end: int | None = None
    level: int = 0
    excess: float = 0
    worst: Any = None
    worst_at: int = 0
    active: bool = False
    open: bool = True
    excursions: int = 0
    spans: list[list[int]] = field(default_factory=list)
    """Where it is known to have violated. A gap in the data divides an excursion's span."""
    has_all_spans: bool = True
    closed_at: int | None = None
    acknowledged_by: str | None = None
    acknowledged_at: int | None = None
    comment: str | None = None
    shelved_until: int | None = None
    actions: list[dict[str, Any]] = field(default_factory=list)

    def worsen(self, worst: Worst) -> bool:
        """Take a sample that is worse than all before, and say whether the level rose."""
        has_risen = worst.level > self.level
        if (worst.level, worst.excess) > (self.level, self.excess):
            self.level, self.excess, self.worst_at, self.worst = worst
        if has_risen:
            self.demand_attention()
        return has_risen

    def demand_attention(self) -> None:
        self.acknowledged_by = self.acknowledged_at = self.comment = self.shelved_until = None
        self.open, self.closed_at = True, None

    def cover(self, spans: list[list[int]]) -> None:
        """Add spans, and join those that overlap. The latest are kept."""
        joined: list[list[int]] = []
        for first, last in sorted([*self.spans, *spans]):
            if joined and first <= joined[-1][1]:
                joined[-1][1] = max(joined[-1][1], last)
            else:
                joined.append([first, last])
        self.beg, self.last = min(self.beg, joined[0][0]), max(self.last, joined[-1][1])
        self.has_all_spans &= len(joined) <= MOST_SPANS
        self.spans = joined[-MOST_SPANS:]

    def close_if_done(self, now_us: int) -> None:
        if self.open and not self.active and self.acknowledged_at is not None:
            self.open, self.closed_at, self.shelved_until = False, now_us, None

    def record(self, action: str, by: str, comment: str | None, now_us: int) -> None:
        entry = {"at": now_us, "action": action, "by": by, "comment": comment}
        self.actions = [*self.actions, entry][-MOST_ACTIONS:]
