"""What a live commit changes, if it only carries on channels that are known as they are.

This is the fast path of a vehicle in flight. A commit then has a few samples of each channel, and
plain Python is quicker over those than numpy's many small steps. Tests hold it equal to the general
path, which takes whatever this one declines.
"""

from collections.abc import Mapping
from dataclasses import fields, replace
from functools import reduce
from itertools import compress, count, groupby, repeat
from operator import attrgetter, ne, or_, sub
from typing import NamedTuple

import numpy as np

from downrange_formats.limits import INTERNAL, MAX_TIME_US
from downrange_ingest.rules.descriptions import ERA_US, fingerprint
from downrange_ingest.rules.duplicates import is_append
from downrange_ingest.rules.ends import GAP_PERIODS, learn, summed_up
from downrange_telemetry.channels import NEGATIVE, WIDE, Channel
from downrange_telemetry.layout import INTERVAL_US, real_level
from downrange_telemetry.samples import NO_END, Samples
from downrange_telemetry.values import INT


class Append(NamedTuple):
    samples: Samples
    """With their ends."""
    states: dict[str, list[int]]
    """Each channel's `Channel.state` afterwards."""
    first: int
    last: int
    end: int


# All of a channel that decides its next state. The channels of a packet mostly agree in it.
_BASIS = attrgetter(*(f.name for f in fields(Channel) if f.name not in ("name", "described")))


def plan_append(
    samples: Samples, hints: Mapping[str, bytes], channels: Mapping[str, Channel]
) -> Append | None:
    """Of sorted samples. None if anything would have to be looked up or described anew."""
    begs, given = samples.beg.tolist(), samples.end.tolist()
    first, last, infers = min(begs), max(begs), NO_END in given
    if first // INTERVAL_US != last // INTERVAL_US or first // ERA_US != last // ERA_US:
        return None
    # All that is done for each channel is left to `map` and `zip`, which loop in C.
    numbers = samples.chn.tolist()
    starts = [0, *compress(count(1), map(ne, numbers, numbers[1:]))]
    names = list(map(samples.names.__getitem__, map(numbers.__getitem__, starts)))
    known = list(filter(None, map(channels.get, names)))
    said = map(fingerprint, map(hints.get, names, repeat(b"")), map(attrgetter("kinds"), known))
    if not INTERNAL.isdisjoint(names):
        return None
    if len(known) < len(names) or any(map(ne, said, map(attrgetter("described"), known))):
        return None
    spans = list(map(slice, starts, [*starts[1:], len(begs)]))
    columns = (map(each.__getitem__, spans) for each in (begs, given, _kinds(samples)))
    ends, after = list[int](), list[list[int]]()
    for (_, *own), run in groupby(zip(map(_BASIS, known), *columns, strict=True)):
        if not (found := _after(known[len(after)], own[0], own[1], own[2], infers)):
            return None
        alike = len(list(run))
        ends += found[0] * alike
        after += [found[1]] * alike
    states = dict(zip(names, after, strict=True))
    return Append(replace(samples, end=np.array(ends, np.int64)), states, first, last, max(ends))


def _kinds(samples: Samples) -> list[int]:
    """`Channel.kinds` of each sample."""
    return [
        1 << kind if kind != INT else 1 << INT | (bits < 0) * NEGATIVE | (abs(bits) > 2**53) * WIDE
        for kind, bits in zip(samples.kind.tolist(), samples.bits.tolist(), strict=True)
    ]


def _after(
    channel: Channel, begs: list[int], ends: list[int], kinds: list[int], infers: bool
) -> tuple[list[int], list[int]] | None:
    """The samples' ends, as `infer_ends` gives them, and the channel's state afterwards."""
    between, steps = list(map(sub, begs[1:], begs)), channel.steps
    is_described = begs[0] // ERA_US in channel.eras and not reduce(or_, kinds) & ~channel.kinds
    if 0 in between or not is_described or not is_append(channel, begs[0], begs[-1]):
        return None
    if infers:
        steps, period = learn(channel, begs[0], summed_up(between))
        lasts = [step if step <= GAP_PERIODS * period else period for step in [*between, period]]
        ends = [
            min(beg + step, MAX_TIME_US) if end == NO_END else end
            for beg, step, end in zip(begs, lasts, ends, strict=True)
        ]
        if begs[0] < channel.last and max(ends) > channel.ahead:
            return None
    levels = sum(1 << level for level in set(map(real_level, map(sub, ends, begs))))
    return ends, channel.state_after(begs, max(ends), levels, steps)
