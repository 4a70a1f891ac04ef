"""What the realtime filler has heard of and not yet written, and when to write it."""

from dataclasses import dataclass, field

from downrange.messages import TelemetryStored
from downrange_telemetry.archive.settings import ArchiveSettings


@dataclass(slots=True)
class Run:
    """The commits to one interval since it was last flushed."""

    first: int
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
            run.revisions.add(each.revision)
            run.rows += event.stored / len(event.channels) / len(event.intervals)
            run.is_late |= not jumped and event.lateness > self._filler.sorting_threshold * 1e3

    def due(self, now: int) -> list[tuple[int, int]]:
        """The vehicles and intervals whose run fills a segment, or has gone quiet."""
        return [
            key
            for key, run in self._runs.items()
            if run.is_urgent
            or run.rows >= self._settings.max_segment_size
            or now - run.heard_at >= self._filler.flush_after_s * 1e6
        ]

    def take(self, key: tuple[int, int]) -> Run:
        return self._runs.pop(key)
