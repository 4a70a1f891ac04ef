"""The sample store's rules in the plainest form: lists, loops and exact fractions."""

import math
from collections import defaultdict
from fractions import Fraction

S = 10**6
THRESHOLDS = [0, 500, 5_000, 50_000, 500_000, 5 * S, 30 * S, 300 * S, 1_800 * S, 21_600 * S]
DURATIONS = [1_000, 10_000, 100_000, S, 10 * S, 60 * S, 600 * S, 3_600 * S, 86_400 * S]


def same(a, b):
    return isinstance(a, bool) == isinstance(b, bool) and (a == b or (a != a and b != b))


def is_number(value):
    return type(value) in (int, float) and math.isfinite(value)


class Reference:
    def __init__(self, merged=()):
        self.channels, self.merged = defaultdict(list), merged
        self.cleared, self.replaced = set(), set()

    def write(self, channels, replace=None):
        """How many samples were new."""
        if replace:
            if (replace.id, repr(channels)) in self.replaced:
                return 0
            self.replaced.add((replace.id, repr(channels)))
            for name in channels:
                if (replace.id, name) not in self.cleared:
                    self.cleared.add((replace.id, name))
                    kept = [
                        s for s in self.channels[name] if not replace.begin <= s[0] < replace.end
                    ]
                    self.channels[name] = kept
        stored = 0
        for name, samples in channels.items():
            if name in self.merged:
                ordered = sorted(samples, key=lambda sample: (sample[0], -sample[1]))
                stored += sum(self._merge(name, *sample) for sample in ordered)
            else:
                stored += sum(self._add(name, *sample) for sample in samples)
        return stored

    def _add(self, name, beg, end, val):
        if any(b == beg and same(v, val) for b, _, v in self.channels[name]):
            return False
        self.channels[name].append((beg, end, val))
        return True

    def _merge(self, name, beg, end, val):
        touching = [
            s for s in self.channels[name] if same(s[2], val) and s[0] <= end and beg <= s[1]
        ]
        if any(b <= beg and end <= e for b, e, _ in touching):
            return False
        others = [s for s in self.channels[name] if not any(s is each for each in touching)]
        span = min([beg] + [s[0] for s in touching]), max([end] + [s[1] for s in touching])
        self.channels[name] = [*others, (*span, val)]
        return True

    def cells(self, name, duration):
        """{index: [(value, overlap)]} of the samples that are short enough for this duration."""
        threshold, cells = max(t for t in THRESHOLDS if t < duration), defaultdict(list)
        for beg, end, val in self.channels[name]:
            if 0 < end - beg < threshold and is_number(val):
                for index in range(beg // duration, (end - 1) // duration + 1):
                    overlap = min(end, (index + 1) * duration) - max(beg, index * duration)
                    cells[index].append((val, overlap))
        return cells

    def fetch(self, name, begin, end, min_duration):
        found = list(self.channels[name])
        if duration := max((d for d in DURATIONS if d <= min_duration), default=None):
            threshold = max(t for t in THRESHOLDS if t < duration)
            real = [sample for sample in found if sample[1] - sample[0] >= threshold]
            found = list(real)
            for index, parts in self.cells(name, duration).items():
                mean = sum(Fraction(v) * o for v, o in parts) / sum(o for _, o in parts)
                summary = float(mean), min(v for v, _ in parts), max(v for v, _ in parts)
                pieces = [(index * duration, (index + 1) * duration)]
                for b, e, _ in real:
                    halves = [h for x, y in pieces for h in ((x, min(y, b)), (max(x, e), y))]
                    pieces = [(x, y) for x, y in halves if x < y]
                found += [(*piece, *summary) for piece in pieces]
        begin, end = -math.inf if begin is None else begin, math.inf if end is None else end
        return [s for s in found if begin < end and s[0] < end and max(s[1], s[0] + 1) > begin]
