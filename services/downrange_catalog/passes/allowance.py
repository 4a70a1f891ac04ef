"""How many bytes a pass may have sent by a time of the wall clock. No I/O.

Each event of the planner gives the curve of the volume up to its next event. The curve starts when
the event is received, so the downlink is never ahead of the plan. It ends at the next event, so the
downlink cannot exceed the final volume even if the planner is late or dead.
"""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from math import inf
from typing import Self

from downrange.plan_messages import Playback
from downrange_buckets.passes import whole_bytes
from downrange_catalog.sender.pacing import PACKETS_PER_S


def bytes_after(earlier: float, volume: float) -> int:
    return whole_bytes(earlier + volume) - whole_bytes(earlier)


@dataclass(frozen=True, slots=True)
class Allowance:
    times_s: list[float]
    sizes: list[int]
    step: int
    """The fewest bytes that are worth a packet."""
    is_final: bool
    planned: int
    hold: tuple[float, float] = (inf, inf)
    """Between these two times the allowance does not grow."""

    @classmethod
    def of(cls, event: Playback, heard_s: float, planned: int) -> Self:
        curve = [(event.t, event.volume), *event.ahead]
        sizes = [bytes_after(event.earlier, volume) for _, volume in curve]
        return cls(
            [heard_s + (t - event.t) / event.speed for t, _ in curve],
            sizes,
            max(int(event.rate * event.speed / 8 / PACKETS_PER_S), 1),
            event.reason is not None,
            sizes[0] if event.reason else planned,
        )

    def at(self, now_s: float) -> int:
        now_s = self.hold[0] if self.hold[0] <= now_s < self.hold[1] else now_s
        after = bisect_right(self.times_s, now_s)
        if after in (0, len(self.sizes)):
            return self.sizes[after and -1]
        (t0, t1), (v0, v1) = self.times_s[after - 1 : after + 1], self.sizes[after - 1 : after + 1]
        return v0 + int((v1 - v0) * (now_s - t0) / (t1 - t0))

    def grant(self, sent: int, wanted: int, now_s: float) -> tuple[int, float]:
        """How many of the `wanted` bytes may leave now, or else how long to wait."""
        least = min(wanted, self.step, self.sizes[-1] - sent)
        if least <= 0:
            return 0, inf
        if (room := self.at(now_s) - sent) >= least:
            return min(room, wanted), 0
        if self.hold[0] <= now_s < self.hold[1]:
            return 0, self.hold[1] - now_s
        after = bisect_left(self.sizes, sent + least)
        (t0, t1), (v0, v1) = self.times_s[after - 1 : after + 1], self.sizes[after - 1 : after + 1]
        return 0, max(t0 + (t1 - t0) * (sent + least - v0) / (v1 - v0) - now_s, 0.001)
