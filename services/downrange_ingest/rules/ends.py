"""The end of a sample that came without one."""

from collections.abc import Callable
from dataclasses import replace
from statistics import median_low

import numpy as np

from downrange_formats.limits import MAX_TIME_US
from downrange_telemetry.channels import Channel
from downrange_telemetry.samples import NO_END, Samples, run_heads

DEFAULT_PERIOD_US = 10**6
GAP_PERIODS = 10
REMEMBERED_STEPS = 5
# One step alone is no habit: a longer one is more likely a gap, or a clock that was reset.
MAX_LONE_STEP_US = 3_600 * 10**6


def infer_ends(
    samples: Samples, channel_of: Callable[[str], Channel]
) -> tuple[Samples, dict[str, list[int]]]:
    """Sorted samples with every end filled in, and the steps that each channel should remember.

    A sample lasts until its channel's next later one. The last, and one before a gap, lasts one
    usual period, so that a loss of signal stays a gap.
    """
    missing = samples.end == NO_END
    if not missing.any():
        return samples, {}
    heads = run_heads(samples.chn, samples.beg)
    instants = samples[heads]
    step = np.diff(instants.beg, append=0)
    usual, learned = np.empty_like(step), {}
    for name, span in instants.spans():
        channel, own = channel_of(name), step[span][:-1]
        if len(own) >= REMEMBERED_STEPS:
            middle = (len(own) - 1) // 2
            steps = [int(np.partition(own, middle)[middle])] * REMEMBERED_STEPS
        else:
            since_last = int(instants.beg[span.start]) - channel.last
            link = [since_last] if channel.count and since_last > 0 else []
            steps = [*channel.steps, *link, *own.tolist()][-REMEMBERED_STEPS:]
        learned[name] = steps
        usual[span] = step[span.stop - 1] = channel.period or _learned_period(steps)
    lasts = np.where(step > GAP_PERIODS * usual, usual, step)
    inferred = np.minimum(instants.beg + lasts, MAX_TIME_US)[np.cumsum(heads) - 1]
    return replace(samples, end=np.where(missing, inferred, samples.end)), learned


def _learned_period(steps: list[int]) -> int:
    if not steps or (len(steps) == 1 and steps[0] > MAX_LONE_STEP_US):
        return DEFAULT_PERIOD_US
    return median_low(steps)
