"""The end of a sample that came without one."""

from collections.abc import Callable
from dataclasses import replace
from statistics import median_low

import numpy as np

from downrange_formats.limits import MAX_TIME_US
from downrange_telemetry.channels import REMEMBERED_STEPS, Channel
from downrange_telemetry.clocks import FUTURE_US
from downrange_telemetry.layout import SHORT_US, Ints, Mask
from downrange_telemetry.samples import NO_END, Samples, run_heads, run_starts

DEFAULT_PERIOD_US = 10**6
GAP_PERIODS = 10
# Don't infer a period from one long gap: it is more likely a loss of signal or a clock reset.
MAX_LONE_STEP_US = 3_600 * 10**6
MAX_PERIOD_US = 366 * 86_400 * 10**6
# A step is a jump if it is over so many usual periods, or over a month.
_JUMP_PERIODS, _MAX_UNEVEN_STEP_US = 100, 32 * 86_400 * 10**6


Steps = dict[str, list[int]]


def infer_ends(samples: Samples, channel_of: Callable[[str], Channel]) -> tuple[Samples, Steps]:
    """Sorted samples with every end filled in, and the steps that each channel should remember.

    A sample lasts until its channel's next later one. The last, and one before a gap, lasts one
    usual period, so that a loss of signal stays a gap.
    """
    return Spacing(samples).infer(channel_of)


class Spacing:
    """The steps between sorted samples: the part of `infer_ends` that needs no stored channel."""

    def __init__(self, samples: Samples) -> None:
        self.samples = self._ended = samples
        self._periods: list[int] = []
        # Each channel's name, first time and steps. The steps are as `summed_up` gives them.
        self._channels: list[tuple[str, int, list[int]]] = []
        if (samples.end == NO_END).any():
            instants = samples[run_heads(samples.chn, samples.beg)]
            step = np.diff(instants.beg)
            for name, span in instants.spans():
                own = summed_up(step[span.start : span.stop - 1])
                self._channels.append((name, int(instants.beg[span.start]), own))

    def infer(self, channel_of: Callable[[str], Channel]) -> tuple[Samples, Steps]:
        """Gives the very samples of the last call, if the usual periods are the same."""
        periods, learned = [], {}
        for name, first, own in self._channels:
            learned[name], period = learn(channel_of(name), first, own)
            periods.append(period)
        if periods != self._periods:
            self._periods, self._ended = periods, _fill(self.samples, np.array(periods))
        return self._ended, learned


def _fill(samples: Samples, periods: Ints) -> Samples:
    heads = run_heads(samples.chn, samples.beg)
    instants = samples[heads]
    starts = run_starts(instants.chn)
    counts = np.diff(starts, append=len(instants))
    lasts = np.empty_like(instants.beg)
    np.subtract(instants.beg[1:], instants.beg[:-1], out=lasts[:-1])
    lasts[starts + counts - 1] = periods
    gaps = np.flatnonzero(lasts > np.repeat(GAP_PERIODS * periods, counts))
    lasts[gaps] = periods[np.searchsorted(starts, gaps, side="right") - 1]
    lasts += instants.beg
    end = np.minimum(lasts, MAX_TIME_US, out=lasts)
    if instants is not samples:
        end = end[np.cumsum(heads) - 1]
    np.copyto(end, samples.end, where=samples.end != NO_END)
    return replace(samples, end=end)


def summed_up(steps: list[int] | Ints) -> list[int]:
    """Enough steps are summed up by their median. Long ones must also show whether they agree."""
    if (count := len(steps)) < REMEMBERED_STEPS:
        return list(map(int, steps))
    middle = (count - 1) // 2
    if (median := int(np.partition(steps, middle)[middle])) <= MAX_LONE_STEP_US:
        return [median] * REMEMBERED_STEPS
    places = (2 * np.arange(REMEMBERED_STEPS) + 1) * count // (2 * REMEMBERED_STEPS)
    return list(np.sort(steps)[places].tolist())


def learn(channel: Channel, first: int, own: list[int]) -> tuple[list[int], int]:
    """The steps to remember, and the usual period, after samples from `first` on."""
    # One sample far ahead of the others must not end all learning.
    before = channel.latest if channel.last - first > FUTURE_US else channel.last
    new = [first - before, *own] if channel.count and first > before else own
    steps = [*channel.steps, *new]
    if max(new, default=0) > MAX_LONE_STEP_US:
        steps = _without_jumps(channel.steps, new)
    steps = steps[-REMEMBERED_STEPS:]
    period = median_low(steps) if steps else DEFAULT_PERIOD_US
    if period > (MAX_LONE_STEP_US if len(steps) == 1 else MAX_PERIOD_US):
        period = DEFAULT_PERIOD_US
    return steps, channel.period or period


def _without_jumps(known: list[int], new: list[int]) -> list[int]:
    """A broken clock's steps are long and all differ, so long ones add up only if they agree."""
    usual = _JUMP_PERIODS * median_low(known) if known else _MAX_UNEVEN_STEP_US
    longest, steps = min(max(usual, MAX_LONE_STEP_US), _MAX_UNEVEN_STEP_US), list(known)
    for step in new:
        if step > longest:
            steps = [each for each in steps if each <= longest or abs(each - step) <= step // 50]
        steps.append(step)
    return steps


def may_span_stored(samples: Samples, channel_of: Callable[[str], Channel]) -> Mask:
    """Of sorted samples, those that lie among their channel's and are long enough to hide any."""
    channels = [channel_of(name) for name in samples.names]
    bounds = [(c.first, -MAX_TIME_US if c.merge else c.last) for c in channels]
    first, last = np.array(bounds, np.int64).reshape(-1, 2).T
    starts = run_starts(samples.chn)
    if not (samples.beg[starts] < last[samples.chn[starts]]).any():
        return np.zeros(len(samples), bool)
    longest = np.array(list(map(longest_unchecked, channels)), np.int64)
    chn, beg, end = samples.chn, samples.beg, samples.end
    return np.asarray((beg < last[chn]) & (end > first[chn]) & (end - beg > longest[chn]))


def longest_unchecked(channel: Channel) -> int:
    """A sample as short as its neighbours is in the same means as they are, and hides none."""
    return min(2 * median_low(channel.steps), SHORT_US - 1) if channel.steps else 0
