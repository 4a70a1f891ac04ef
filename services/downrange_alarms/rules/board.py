"""A vehicle's live alarms, and all that changes them: samples, conditions and people."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from downrange.alarm_messages import Change, Kind
from downrange_alarms.rules.alarm import Alarm, Worst, shown
from downrange_formats.monitoring import LEVELS
from downrange_runtime.errors import RefusedError
from downrange_telemetry.alarms.judging import Verdicts
from downrange_telemetry.samples import Samples

_GAP_PERIODS, _LEAST_PERIOD_US = 10, 10**6


def gap_from(beg: Any, end: Any) -> Any:
    """If a sample's successor begins later than this, nothing is known of the time between."""
    return end + _GAP_PERIODS * np.maximum(end - beg, _LEAST_PERIOD_US)


@dataclass(slots=True)
class Streak:
    """A channel's violations, from the first one until it has recovered. They may raise nothing."""

    first: int
    """The first violating sample since the last gap in the data."""
    last: int
    gap_from: int
    count: int = 0
    """The violations in a row until the alarm is active, and then the good values in a row."""
    since: int = 0
    """When those began."""
    worst: Worst | None = None
    """Until the alarm is active."""


class News(NamedTuple):
    type: str
    change: Change
    alarm: dict[str, Any]
    """Its fields just then."""


@dataclass
class Board:
    live: dict[tuple[Kind, str], Alarm] = field(default_factory=dict)
    """The open ones that are not recorded."""
    streaks: dict[str, Streak] = field(default_factory=dict)
    last_id: int = 0
    now_us: int = 0
    changed: dict[int, Alarm] = field(default_factory=dict)
    news: dict[tuple[int, str, Change], News] = field(default_factory=dict)
    """In order. Of an alarm that flaps within one step, only the last of each kind is told."""

    def new(self, kind: Kind, channel: str, beg: int, *, recorded: bool = False) -> Alarm:
        self.last_id += 1
        alarm = Alarm(self.last_id, kind, channel, recorded, self.now_us, beg, beg)
        if not recorded:
            self.live[kind, channel] = alarm
        return alarm

    def tell(self, alarm: Alarm, change: Change | None) -> None:
        """After any change. Without a name, it is stored and makes no event."""
        was_open = alarm.open
        alarm.close_if_done(self.now_us)
        self.changed[alarm.id] = alarm
        kind = "alarm.raised" if change == "raised" else "alarm.changed"
        if was_open and not alarm.open:
            kind = "alarm.closed"
            if not alarm.recorded:
                del self.live[alarm.kind, alarm.channel]
        if change:
            self.news.pop((alarm.id, kind, change), None)
            self.news[alarm.id, kind, change] = News(kind, change, dict(vars(alarm)))

    def follow(self, samples: Samples, verdicts: Verdicts) -> None:
        """Sorted live samples. Only channels that violate, or have a streak, cost anything."""
        names = {samples.names[n] for n in np.unique(samples.chn[verdicts.level > 0]).tolist()}
        if not (at := np.flatnonzero(samples.among(names | self.streaks.keys()))).size:
            return
        own = samples[at]
        columns = own.chn, own.beg, gap_from(own.beg, own.end), *(each[at] for each in verdicts)
        rows = zip(own.values(), *(each.tolist() for each in columns), strict=True)
        for value, chn, beg, gap, level, excess, persistence, recovery in rows:
            if level > 0:
                self._violate(own.names[chn], Worst(level, excess, beg, value), gap, persistence)
            elif own.names[chn] in self.streaks:
                self._conform(own.names[chn], beg, recovery)

    def _violate(self, name: str, sample: Worst, gap: int, persistence: int) -> None:
        beg, alarm = sample.at, self.live.get(("limit", name))
        streak = self.streaks.get(name) or Streak(beg, beg, gap, since=beg)
        self.streaks[name] = streak
        if not streak.last <= beg <= streak.gap_from:
            self.settle_span(name)
            streak.first = beg
        streak.last, streak.gap_from = beg, gap
        if alarm and alarm.active:
            streak.count = 0
            if sample[:2] > (alarm.level, alarm.excess):
                has_risen = alarm.worsen(sample._replace(value=shown(sample.value)))
                self.tell(alarm, "worse" if has_risen else None)
            return
        streak.count += 1
        if not streak.worst or sample[:2] > streak.worst[:2]:
            streak.worst = sample._replace(value=shown(sample.value))
        if streak.count >= persistence:
            self._activate("limit", name, streak.since, [streak.first, beg], streak.worst)
            streak.count, streak.worst = 0, None

    def forget(self, name: str) -> None:
        """The limits that the channel violated are gone."""
        self.streaks[name].count = 0
        self._conform(name, self.streaks[name].last, 1)

    def _conform(self, name: str, beg: int, recovery: int) -> None:
        streak, alarm = self.streaks[name], self.live.get(("limit", name))
        if alarm and alarm.active:
            streak.count += 1
            streak.since = beg if streak.count == 1 else streak.since
            if streak.count < recovery:
                return
            self.settle_span(name)
            self._recover(alarm, streak.since)
        del self.streaks[name]

    def settle_span(self, name: str) -> None:
        """An active alarm's last span grows with each sample, and so is kept in its streak."""
        alarm, streak = self.live.get(("limit", name)), self.streaks.get(name)
        if alarm and alarm.active and streak:
            alarm.cover([[streak.first, streak.last]])
            self.tell(alarm, None)

    def _activate(self, kind: Kind, name: str, beg: int, span: list[int], worst: Worst) -> None:
        known = self.live.get((kind, name))
        alarm = known or self.new(kind, name, beg)
        has_risen = alarm.worsen(worst)
        alarm.active, alarm.end, alarm.excursions = True, None, alarm.excursions + 1
        alarm.cover([span])
        self.tell(alarm, "raised" if not known else "worse" if has_risen else "again")

    def _recover(self, alarm: Alarm, end: int) -> None:
        alarm.active, alarm.end = False, max(end, alarm.last)
        self.tell(alarm, "recovered")

    def hold(self, kind: Kind, troubles: dict[str, Worst]) -> None:
        """All of one kind of condition that hold now, each since `at`. The others have ended."""
        for (own, name), alarm in list(self.live.items()):
            if own == kind and alarm.active and name not in troubles:
                alarm.cover([[alarm.last, self.now_us]])
                self._recover(alarm, self.now_us)
        for name, worst in troubles.items():
            known = self.live.get((kind, name))
            if not known or not known.active:
                self._activate(kind, name, worst.at, [worst.at, worst.at], worst)
            elif known.worsen(worst):
                self.tell(known, "worse")

    def happen(self, kind: Kind, name: str, worst: Worst, beg: int | None = None) -> None:
        """Something that is over at once. It stays open until it is acknowledged."""
        known, beg = self.live.get((kind, name)), worst.at if beg is None else beg
        alarm = known or self.new(kind, name, beg)
        has_risen = alarm.worsen(worst)
        alarm.cover([[beg, worst.at]])
        alarm.end, alarm.excursions = alarm.last, alarm.excursions + 1
        self.tell(alarm, "raised" if not known else "worse" if has_risen else "again")

    def acknowledge(self, alarm: Alarm, by: str, comment: str | None, seen: str | None) -> None:
        if seen and alarm.level > LEVELS.index(seen):
            cause = (
                f"Alarm {alarm.id} has become {LEVELS[alarm.level]}, which is worse than {seen}."
            )
            raise RefusedError(cause, code="conflict")
        # A request may be delivered twice.
        if alarm.acknowledged_at is not None and comment in (None, alarm.comment):
            return
        alarm.acknowledged_by, alarm.acknowledged_at, alarm.comment = by, self.now_us, comment
        alarm.record("acknowledged", by, comment, self.now_us)
        self.tell(alarm, "acknowledged")

    def shelve(self, alarm: Alarm, duration_us: int, by: str, comment: str | None) -> None:
        if not alarm.open:
            raise RefusedError(f"Alarm {alarm.id} is closed already.", code="conflict")
        alarm.shelved_until = self.now_us + duration_us
        alarm.record("shelved", by, comment, self.now_us)
        self.tell(alarm, "shelved")

    def unshelve(self, alarm: Alarm, by: str | None = None, comment: str | None = None) -> None:
        if alarm.shelved_until is not None:
            alarm.shelved_until = None
            if by:
                alarm.record("unshelved", by, comment, self.now_us)
            self.tell(alarm, "unshelved")
