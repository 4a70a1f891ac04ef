"""The end of a sample that came without one."""

from collections.abc import Callable
from dataclasses import replace
from statistics import median_low

import numpy as np

from downrange_formats.limits import MAX_TIME_US
from downrange_telemetry.channels import REMEMBERED_STEPS, Channel
from downrange_telemetry.layout import Ints
from downrange_telemetry.samples import NO_END, Samples, run_heads, run_starts

DEFAULT_PERIOD_US = 10**6
GAP_PERIODS = 10
# Don't infer a period from one long gap: it is more likely a loss of signal or a clock reset.
MAX_LONE_STEP_US = 3_600 * 10**6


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
                own = step[span.start : span.stop - 1]
                if len(own) >= REMEMBERED_STEPS:
                    middle = (len(own) - 1) // 2
                    own.partition(middle)
                    own = own[middle].repeat(REMEMBERED_STEPS)
                self._channels.append((name, int(instants.beg[span.start]), own.tolist()))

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


def summed_up(steps: list[int]) -> list[int]:
    """Enough steps are summed up by their median."""
    return steps if len(steps) < REMEMBERED_STEPS else [median_low(steps)] * REMEMBERED_STEPS


def learn(channel: Channel, first: int, own: list[int]) -> tuple[list[int], int]:
    """The steps to remember, and the usual period, after samples from `first` on."""
    link = [first - channel.last] if channel.count and first > channel.last else []
    steps = [*channel.steps, *link, *own][-REMEMBERED_STEPS:]
    if not steps or (len(steps) == 1 and steps[0] > MAX_LONE_STEP_US):
        return steps, channel.period or DEFAULT_PERIOD_US
    return steps, channel.period or median_low(steps)
