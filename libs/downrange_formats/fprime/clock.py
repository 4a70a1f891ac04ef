"""From an F Prime time, which need not count from 1970, to one that does."""

from fractions import Fraction

import numpy as np

from downrange_formats.limits import MAX_TIME_US
from downrange_formats.xtce.clock import parse_epoch, to_utc
from downrange_formats.xtce.model import TimeScale

_WORKSTATION = 2
# A board without a real-time clock calls the time since its boot workstation time too.
_START_OF_1980_S = 315_532_800


class Clock:
    def __init__(self, epoch: str | None, scale: TimeScale | None) -> None:
        """`epoch` is what those times count from that are not Unix time."""
        self._epoch = None if epoch is None else parse_epoch(epoch, scale)

    def read(self, base: int, seconds: int, useconds: int) -> int | None:
        """None if it is no Unix time, and there is no epoch that makes it one."""
        time = seconds * 1_000_000 + useconds
        if base == _WORKSTATION and seconds >= _START_OF_1980_S:
            return time
        if self._epoch is None:
            return None
        if self._epoch.scale == "utc":
            time += self._epoch.reading_us
        else:
            time = int(to_utc([(np.array([time]), Fraction(1))], Fraction(0), self._epoch)[0][0])
        return time if time <= MAX_TIME_US else None
