"""What the realtime filler has heard of and not yet written, and when to write it."""

from collections import Counter
from dataclasses import dataclass, field

from downrange.messages import TelemetryStored
from downrange_formats.limits import MAX_TIME_US
from downrange_telemetry.archive.settings import ArchiveSettings

# At a time. A broken clock can make thousands of runs, and other vehicles' must pass them.
_FLUSHES_PER_VEHICLE = 10


@dataclass(slots=True)
class Run:
    """The commits to one interval since it was last flushed."""

    first: int
    newest: int = -MAX_TIME_US
    """Where the last of them began."""
    revisions: set[int] = field(default_factory=set)
    rows: float = 0
    """About how many samples each channel got."""
    heard_at: int = 0
    is_late: bool = False
    is_urgent: bool = False


class Runs:
    def __init__(self, settings: ArchiveSettings) -> None:
        self._settings, self._filler = settings, settings.realtime_filler
        self._runs: dict[tuple[int, int], Run] = {}

    def hear(self, event: TelemetryStored, now: int) -> None:
        if not self._filler.enabled or event.stream != self._filler.processor_name:
            return
        jumped = event.lateness > self._filler.past_jump_threshold * 1e6
        for (vehicle, _), run in self._runs.items() if jumped else ():
            run.is_urgent |= vehicle == event.vehicle
        for each in event.intervals:
            run = self._runs.setdefault((event.vehicle, each.index), Run(each.first))
            run.first, run.heard_at = min(run.first, each.first), now
            run.newest = each.first
            run.revisions.add(each.revision)
            run.rows += event.stored / len(event.channels) / len(event.intervals)
            run.is_late |= not jumped and event.lateness > self._filler.sorting_threshold * 1e3

    def due(self, now: int) -> list[tuple[int, int]]:
        """The vehicles and intervals whose run fills a segment, or has gone quiet."""
        due, counts = [], Counter[int]()
        for (vehicle, index), run in self._runs.items():
            is_quiet = now - run.heard_at >= self._filler.flush_after_s * 1e6
            if run.is_urgent or is_quiet or run.rows >= self._settings.max_segment_size:
                counts[vehicle] += 1
                due += [(vehicle, index)] if counts[vehicle] <= _FLUSHES_PER_VEHICLE else []
        return due

    def take(self, key: tuple[int, int]) -> Run:
        return self._runs.pop(key)
