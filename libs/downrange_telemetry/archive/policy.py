"""When a stale interval is due, and what a schedule rebuilds. Times are µs, and passed in."""

from collections.abc import Sequence
from dataclasses import dataclass

from downrange_telemetry.archive.settings import PolicyEntry, ScheduleEntry
from downrange_telemetry.layout import INTERVAL_US

_S, _HOUR = 10**6, 3_600 * 10**6


@dataclass(frozen=True, slots=True)
class Arrivals:
    """The data that has come for an interval since it was built. Age is taken on arrival."""

    since: int
    latest: int
    youngest: int
    oldest: int

    def __or__(self, other: "Arrivals | None") -> "Arrivals":
        other = other or self
        return Arrivals(
            min(self.since, other.since),
            max(self.latest, other.latest),
            min(self.youngest, other.youngest),
            max(self.oldest, other.oldest),
        )


def entries_for(policy: Sequence[PolicyEntry], arrivals: Arrivals) -> list[PolicyEntry]:
    """Those of a sorted policy that some of the data falls under."""
    return [
        entry
        for entry, following in zip(policy, [*policy[1:], None], strict=False)
        if entry.data_age * _HOUR <= arrivals.oldest
        and (following is None or following.data_age * _HOUR > arrivals.youngest)
    ]


def decide(
    policy: Sequence[PolicyEntry], arrivals: Arrivals
) -> tuple[PolicyEntry | None, int | None]:
    """The entry of a sorted policy that applies, and when it rebuilds. None is no entry, or never.

    An interval's data can fall under several entries, and then the most eager one counts.
    """
    choices = []
    for entry in entries_for(policy, arrivals):
        timers = (entry.fill_frequency, arrivals.since), (entry.quiet_threshold, arrivals.latest)
        dues = [start + round(seconds * _S) for seconds, start in timers if seconds >= 0]
        choices.append((entry, min(dues, default=None)))
    return min(choices, key=lambda each: (each[1] is None, each[1]), default=(None, None))


def scheduled(entry: ScheduleEntry, last_run: int | None, now: int) -> tuple[int, int] | None:
    """The range to rebuild, if the entry is due. Without a frequency it runs once an interval."""
    if last_run is not None:
        if entry.frequency > 0 and now - last_run < entry.frequency * _S:
            return None
        if entry.frequency <= 0 and now // INTERVAL_US == last_run // INTERVAL_US:
            return None
    begin = now - entry.start_interval * INTERVAL_US
    return begin, begin + entry.num_intervals * INTERVAL_US
