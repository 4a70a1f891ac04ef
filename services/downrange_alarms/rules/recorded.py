"""Which alarm each recorded excursion belongs to. The same excursion may be found many times."""

from collections.abc import Sequence

import numpy as np

from downrange.alarm_messages import Kind
from downrange_alarms.rules.alarm import MOST_SPANS, Alarm
from downrange_alarms.rules.board import Board
from downrange_alarms.rules.excursions import Excursions
from downrange_telemetry.layout import Mask

OPEN_PER_CHANNEL, OPEN_PER_VEHICLE = 20, 100
"""Of recorded alarms. Past either, a channel's excursions share an alarm."""


def report(
    board: Board, kind: Kind, name: str, found: Excursions, known: Sequence[Alarm], room: int
) -> int:
    """Say how many alarms were opened.

    `known` has the channel's alarms that are open or near in time, and `room` is the vehicle's.
    """
    for alarm in sorted(known, key=lambda each: (not each.open, each.id)):
        same = _overlapping(alarm, found)
        if not (alarm.open or alarm.recorded):
            # The channel may have another live alarm by now, so this one cannot open again.
            same &= found.level <= alarm.level
        if same.any():
            _extend(board, alarm, found[same])
            found = found[~same]
    if not len(found):
        return 0
    waiting = [each for each in known if each.open and each.recorded]
    room = min(room, OPEN_PER_CHANNEL - len(waiting))
    if room <= 0 and waiting:
        nearest = min(waiting, key=lambda e: max(e.beg - found.last[-1], found.first[0] - e.last))
        nearest.excursions += len(found)
        board.tell(nearest, "worse" if _add(nearest, found) else "again")
        return 0
    groups = [found[np.array([n])] for n in range(len(found))] if len(found) <= room else [found]
    for group in groups:
        alarm = board.new(kind, name, int(group.first[0]), recorded=True)
        alarm.excursions = len(group)
        _add(alarm, group)
        board.tell(alarm, "raised")
    return len(groups)


def take_over(board: Board, name: str, since: int, first: int, known: Sequence[Alarm]) -> None:
    """Make a recorded alarm the live one, if live data goes on with its excursion.

    The live violations begin at `first`, and `since` is the sample before, unless a gap parts them.
    """
    for alarm in known:
        if alarm.recorded and any(a <= first and b >= since for a, b in alarm.spans):
            if not alarm.open:
                alarm.demand_attention()
            alarm.recorded, alarm.active, alarm.end = False, True, None
            alarm.cover([[since, first]])
            board.live["limit", name] = alarm
            board.tell(alarm, "again")
            if streak := board.streaks.get(name):
                streak.count = 0
            return


def _overlapping(alarm: Alarm, found: Excursions) -> Mask:
    spans = alarm.spans
    if alarm.open and not alarm.has_all_spans:
        # Somebody has yet to look at all of that time anyway.
        spans = [[alarm.beg, spans[0][1]], *spans[1:]]
    first, last = np.array(spans, np.int64).T
    place = np.minimum(np.searchsorted(last, found.first), len(last) - 1)
    return np.asarray((last[place] >= found.first) & (first[place] <= found.last))


def _extend(board: Board, alarm: Alarm, found: Excursions) -> None:
    before = dict(vars(alarm))
    has_risen = _add(alarm, found)
    has_grown = (alarm.beg, alarm.last) != (before["beg"], before["last"])
    if alarm.recorded and not alarm.open and (has_grown or alarm.worst_at != before["worst_at"]):
        alarm.demand_attention()
    if vars(alarm) != before:
        is_news = has_grown or alarm.open != before["open"]
        board.tell(alarm, "worse" if has_risen else "extended" if is_news else None)


def _add(alarm: Alarm, found: Excursions) -> bool:
    """Say whether its level rose."""
    is_latest = found.last[-1] >= alarm.last
    alarm.beg = min(alarm.beg, int(found.first[0]))
    # One more than it keeps, so that it notices.
    alarm.cover(np.column_stack([found.first, found.last])[-MOST_SPANS - 1 :].tolist())
    if is_latest and not alarm.active:
        alarm.end = int(found.end[-1])
    return alarm.worsen(found.worst_of_all())
